import base64
import hashlib
import hmac

import pytest

from tests.server.servers import SECRET, eventually, serve_command, serving_site, tokens_of
from tests.services.git_server import Repository

BODY = b'{"ref": "refs/heads/trunk"}'


def from_github(secret=SECRET, event="push", body=BODY):
    signature = hmac.new(secret.encode(), body, hashlib.sha256).hexdigest()
    return {"X-GitHub-Event": event, "X-Hub-Signature-256": f"sha256={signature}"}


def from_gitlab(key, body=BODY):
    signature = base64.b64encode(hmac.digest(key, b"id.1700000000." + body, "sha256")).decode()
    signed = {"webhook-id": "id", "webhook-timestamp": "1700000000", "webhook-signature": f"v1,{signature}"}
    return {"X-Gitlab-Event": "Push Hook"} | signed


def pushed(api):
    return [build for build in api.get("builds") if build["cause"] == "push"]


def test_only_a_genuine_push_counts(api):
    def post(where, headers, status):
        return api.ask("POST", f"webhooks/{where}", status, headers, data=BODY).json()

    for headers in ({}, from_github("another"), from_github(body=b"{}"), {"X-Hub-Signature-256": "é"}):
        post("github", headers, 403)
    for headers in ({}, {"X-Gitlab-Token": "another"}, from_gitlab(b"x"), from_gitlab(SECRET.encode(), b"")):
        post("gitlab", headers, 403)
    assert post("github", from_github(event="ping"), 202) == {"is_push": False}
    assert api.service.history.note("pushes heard") is None
    post("github", from_github(), 202)
    post("gitlab", {"X-Gitlab-Token": SECRET, "X-Gitlab-Event": "Push Hook"}, 202)
    post("gitlab", from_gitlab(SECRET.encode()), 202)
    assert api.service.history.note("pushes heard") == 3


def test_a_gitlab_signing_token_is_base64(site):
    with serving_site(site, webhook_secret=b"whsec_" + base64.b64encode(b"\xff key")) as api:
        assert api.ask("POST", "webhooks/gitlab", 202, from_gitlab(b"\xff key"), data=BODY).json()["is_push"]


def test_without_a_secret_no_webhook_is_taken(site):
    with serving_site(site, webhook_secret=b"") as api:
        for where, headers in (("github", from_github("")), ("gitlab", {"X-Gitlab-Token": ""})):
            assert "takes no webhooks" in api.ask("POST", f"webhooks/{where}", 403, headers, data=BODY).text


def test_a_push_during_a_pause_is_built_after_it(site, api):
    api.ask("PUT", "pauses/automatic", json={"seconds": 3600})
    site.edit("app", {"files/etc/motd": "two"})
    api.ask("POST", "webhooks/github", 202, from_github(), data=BODY)
    api.service.cycles.do_what_is_due()
    assert not pushed(api)
    api.ask("DELETE", "pauses/automatic")
    [build] = eventually(lambda: pushed(api))
    assert api.finished(build)["wish"]["streams"] == ["app"]
    assert site.image("app").text("/etc/motd") == "two"


@pytest.mark.extended
def test_a_commit_and_its_webhook_end_in_an_image_on_a_replica(site, make_site):
    for name, source in (("base", "bootstrap/tiny"), ("app", "base"), ("other", "bootstrap/tiny")):
        site.stream(name, {"files/etc/motd": name}, source)
    repository, replica = Repository(site.project), make_site("replica")
    repository.commit()
    token = tokens_of(site).create("replica")
    url = f"file://{site.project}"
    with (
        serve_command(site, "--interval", "0", project=url, IMAGINATOR_WEBHOOK_SECRET=SECRET) as api,
        serve_command(replica, "--follow", api.url, "--follow-interval", "1s", IMAGINATOR_TOKEN=token),
    ):
        commit = repository.commit({"manifests/base/files/etc/issue": "pushed"})
        site.edit("base", {"files/etc/issue": "not committed"})
        api.ask("POST", "webhooks/github", 202, from_github(), data=BODY)
        eventually(lambda: replica.store.newest("app"))
        image = replica.image("app")
        assert (image.text("/etc/issue"), image.record.origin.commit) == ("pushed", commit)
        [build] = pushed(api.holding(token))
        assert sorted(build["wish"]["streams"]) == ["app", "base"]
