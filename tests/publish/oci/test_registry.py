import json
import os
from urllib.parse import parse_qs

import pytest

from imaginator.deadline import Deadline
from imaginator.publish.oci import transport
from imaginator.publish.oci.logins import Login, login_for
from imaginator.publish.request import PublishError, ReleaseStatus
from tests.chains import image_of
from tests.services.registries import LOGIN, PASSWORD, USER, answering
from tests.trees import tree_of

IMAGE = image_of(tree_of({"/page": b"one"}))


def ask_for_password(request):
    if request.headers["Authorization"] != f"Basic {LOGIN}":
        return 401, {"WWW-Authenticate": 'Basic realm="test"'}, b""
    return None


@pytest.fixture
def logged_in(docker_config, registry):
    docker_config({"auths": {f"https://{registry.host}/v2/": {"auth": LOGIN}}})


@pytest.fixture
def helpers(tmp_path, monkeypatch):
    scripts = {
        "good": """read -r host; printf '{"Username": "%s", "Secret": "of the helper"}' "$host" """,
        "token": """echo '{"Username": "<token>", "Secret": "refresh"}'""",
        "empty": "echo credentials not found in native keychain; exit 1",
        "locked": "echo the keyring is locked; exit 1",
        "garbled": "echo secret",
    }
    for name, script in scripts.items():
        (tmp_path / f"docker-credential-{name}").write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / f"docker-credential-{name}").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")


@pytest.mark.usefixtures("helpers")
@pytest.mark.parametrize(
    ("config", "login"),
    [
        ({"auths": {"other": {"auth": LOGIN}, "host": {}}, "psFormat": "x"}, None),
        ({"auths": {"host": {"auth": LOGIN, "identitytoken": ""}}}, Login(USER, PASSWORD)),
        ({"auths": {"host": {"username": "u", "password": "p"}}}, Login("u", "p")),
        ({"auths": {"host": {"identitytoken": "t"}}}, Login("", "t", is_token=True)),
        ({"credsStore": "good"}, Login("host", "of the helper")),
        ({"credsStore": "locked", "credHelpers": {"host": "token"}}, Login("", "refresh", is_token=True)),
        ({"credsStore": "empty", "auths": {"host": {"auth": LOGIN}}}, Login(USER, PASSWORD)),
    ],
)
def test_logins_come_from_dockers_configuration(docker_config, config, login):
    docker_config(config)

    assert (login_for("host", "app") or [None])[-1] == login


@pytest.mark.usefixtures("helpers")
@pytest.mark.parametrize(
    ("config", "message"),
    [
        ([], "not a valid Docker configuration"),
        ({"auths": {"host": {"auth": "secret"}}}, "not a valid Docker configuration"),
        ({"credsStore": "locked"}, "the keyring is locked"),
        ({"credsStore": "absent"}, "docker-credential-absent not installed"),
        ({"credsStore": "garbled"}, "malformed"),
    ],
)
def test_a_broken_configuration_is_explained_without_its_secrets(docker_config, config, message):
    docker_config(config)

    with pytest.raises(PublishError, match=message) as caught:
        login_for("host", "app")

    assert "secret" not in caught.value.message


def test_a_refusal_says_whether_there_was_a_login(publish, registry, docker_config):
    registry.intercept = ask_for_password

    with pytest.raises(PublishError, match=r"(?s)HTTP 401.*no login.*docker login"):
        publish(IMAGE)
    docker_config({"auths": {registry.host: {"username": USER, "password": "wrong"}}})
    with pytest.raises(PublishError, match="gives the login"):
        publish(IMAGE)


@pytest.mark.parametrize("entry", [{"auth": LOGIN}, {"identitytoken": "refresh"}])
def test_a_token_is_fetched_again_when_it_expires(publish, registry, docker_config, entry):
    docker_config({"auths": {registry.host: entry}})
    asked, uses = [], []

    def give_token(request):
        asked.append(request)
        uses[:] = range(3)
        return 200, {}, json.dumps({"access_token": f"t{len(asked)}"}).encode()

    def ask_for_token(request):
        if uses and request.headers["Authorization"] == f"Bearer t{len(asked)}":
            uses.pop()
            return None
        challenge = f'Bearer realm="http://{realm}/token?own=1",service="a, b",scope="repository:x:pull"'
        return 401, {"WWW-Authenticate": challenge}, b""

    registry.intercept = ask_for_token
    with answering(give_token) as realm:
        [release] = publish(IMAGE)

    assert release.status is ReleaseStatus.PUBLISHED
    assert len(asked) > 2
    fields = asked[0].query | parse_qs(asked[0].body.decode())
    assert " ".join(fields["scope"]) == "repository:team/app:pull,push repository:x:pull"
    assert (fields["service"], fields["own"]) == (["a, b"], ["1"])
    proof = asked[0].headers["Authorization"], fields.get("refresh_token")
    assert proof == ((f"Basic {LOGIN}", None) if "auth" in entry else (None, ["refresh"]))


@pytest.mark.usefixtures("logged_in")
@pytest.mark.parametrize("how", ["redirect", "location"])
def test_another_host_gets_the_blobs_and_no_login(publish, registry, how):
    seen = []

    def storage(request):
        seen.append(request)
        return registry.answer(request)

    def send_elsewhere(request):
        if how == "location" and request.method == "POST":
            return 202, {"Location": f"http://{other}{request.path}one?state=a%2Bb%3D"}, b""
        if how == "redirect" and "digest" in request.query:
            query = f"state=a%2Bb%3D&digest={request.query['digest'][0]}"
            return 307, {"Location": f"//{other}{request.path}?{query}"}, b""
        return None

    registry.intercept = lambda request: ask_for_password(request) or send_elsewhere(request)
    with answering(storage) as other:
        publish(IMAGE)

    assert [(request.method, request.headers["Authorization"]) for request in seen] == [("PUT", None)] * 2


@pytest.mark.usefixtures("logged_in")
def test_the_challenge_of_another_host_is_not_answered(publish, registry):
    seen = []

    def greedy(request):
        seen.append(request.headers["Authorization"])
        return 401, {"WWW-Authenticate": f'Bearer realm="http://{other}/token"'}, b""

    registry.intercept = lambda request: request.method == "HEAD" and (307, {"Location": f"//{other}/"}, b"")
    with answering(greedy) as other, pytest.raises(PublishError, match="401"):
        publish(IMAGE)

    assert seen == [None]


@pytest.mark.parametrize("status", [0, 429, 503])
def test_each_request_may_fail_once(publish, registry, events, status):
    failed = set()

    def fail_once(request):
        key = request.method, request.path, str(request.query)
        return None if key in failed else failed.add(key) or (status, {}, b"")

    registry.intercept = fail_once

    assert publish(IMAGE)[0].status is ReleaseStatus.PUBLISHED
    assert sum("trying again" in str(event) for event in events) == len(failed)


def test_retries_wait_as_told_and_end_with_the_registrys_words(publish, registry, monkeypatch):
    waits = []
    monkeypatch.setattr(Deadline, "sleep", lambda self, seconds: waits.append(seconds))
    registry.intercept = lambda request: (
        429,
        {"Retry-After": "7"},
        b'{"errors": [{"message": "slow down"}]}',
    )

    with pytest.raises(PublishError, match=r"HTTP 429 \(slow down\)"):
        publish(IMAGE)

    assert waits == [7] * 4


@pytest.mark.parametrize(
    ("method", "answer", "message"),
    [
        ("GET", (404, {}, b"<html>"), "not a container registry"),
        ("GET", (302, {"Location": "/v2/"}, b""), "redirects without end"),
        ("GET", (200, {}, bytes(5 << 20)), "too long"),
        ("POST", (202, {}, b""), "no valid Location"),
        ("POST", (202, {"Location": "http://127.0.0.1:x/"}, b""), "malformed"),
        ("POST", (202, {"Location": "file:///upload"}, b""), "not HTTPS"),
        ("POST", (401, {"WWW-Authenticate": "Bearer service=x"}, b""), "does not say where"),
        ("PUT", (302, {"Location": "/v2/"}, b""), "HTTP 302"),
    ],
    ids=range(8),
)
def test_odd_answers_are_explained(publish, registry, method, answer, message):
    registry.intercept = lambda request: request.method == method and answer

    with pytest.raises(PublishError, match=message):
        publish(IMAGE)


def test_beyond_loopback_plain_http_must_be_asked_for(publish, registry, monkeypatch):
    monkeypatch.setenv("no_proxy", "*")
    for module in (transport.__name__, "imaginator.publish.oci.registry"):
        monkeypatch.setattr(f"{module}.is_loopback", lambda url: False)

    with pytest.raises(PublishError, match=r"(?s)does not speak HTTPS.*--plain-http"):
        publish(IMAGE, Url=registry.host)
    assert registry.requests == []
    assert publish(IMAGE, Url=registry.host, PlainHttp=True)[0].status is ReleaseStatus.PUBLISHED


def test_what_counts_as_loopback():
    hosts = ["localhost:5000", "127.8.0.1", "[::1]:80", "localhost.example", "127.0.0.1.example", "10.0.0.1"]

    assert [host for host in hosts if transport.is_loopback(f"//{host}")] == hosts[:3]


def test_skopeos_logins_count_for_their_own_part_of_a_registry(tmp_path, docker_config, monkeypatch):
    def write(path, *keys):
        path.parent.mkdir(exist_ok=True)
        path.write_text(json.dumps({"auths": {key: {"username": key, "password": "p"} for key in keys}}))

    def users():
        found = (login_for("host", repository) for repository in ("team/app", "team/web", "teams/app"))
        return [each and each[1].user for each in found]

    write(tmp_path / "containers/auth.json", "host/team", "host/team/web", "other")
    assert users() == ["host/team", "host/team/web", None]
    write(tmp_path / "named.json", "host/teams")
    monkeypatch.setenv("REGISTRY_AUTH_FILE", str(tmp_path / "named.json"))
    assert users() == ["host/team", "host/team/web", "host/teams"]
    write(tmp_path / "config.json", "host")
    assert users() == ["host"] * 3


def forbid_what_is_missing(registry):
    """As Artifactory does for a virtual repository."""

    def intercept(request):
        is_missing = request.method in ("GET", "HEAD") and registry.answer(request)[0] == 404
        return (403, {}, b"") if is_missing else None

    registry.intercept = intercept


def test_a_403_for_what_does_not_exist_yet_ends_nothing(publish, registry, events, keys):
    forbid_what_is_missing(registry)
    assert publish(IMAGE, dry_run=True)[0].status is ReleaseStatus.PUBLISHED
    assert "answers HTTP 403" in events[-1].message
    publish(IMAGE)
    assert list(registry.tags("team/app").values()) == [IMAGE.record.name] * 2
    statuses = [publish(IMAGE, SigningKey=str(keys()[0]))[0].status for _ in range(2)]
    assert statuses == [ReleaseStatus.PUBLISHED, ReleaseStatus.UNCHANGED]


def test_a_login_that_may_only_write_overwrites_no_tag(publish, registry):
    publish(newer := image_of(tree_of({"/page": b"two"}), second=1))
    registry.intercept = lambda request: (403, {}, b"") if request.method in ("GET", "HEAD") else None
    with pytest.raises(PublishError, match="refuses to read team/app"):
        publish(IMAGE)
    assert set(registry.tags("team/app").values()) == {newer.record.name}
