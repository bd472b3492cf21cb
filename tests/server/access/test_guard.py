"""What is refused before any route sees it."""

import http.client
import json
import time

import pytest

from imaginator.errors import UsageError
from imaginator.server.access.guard import COOKIE, MAX_BODY_SIZE
from imaginator.store.remotes.backends.http import MAX_UPLOAD_SIZE
from tests.server.servers import serving_site, tokens_of
from tests.sites import Site

PAUSE = "pauses/requests"


@pytest.fixture(scope="module")
def api(tmp_path_factory):
    """Without tokens, so only the guard stands between a web page and the server."""
    site = Site(tmp_path_factory.mktemp("guarded"))
    with site.store, serving_site(site, hosts=("Images.Example.org",)) as api:
        yield api


def status_for(api, method, path, *headers):
    """With just these headers, and no body whatever they say."""
    connection = http.client.HTTPConnection(api.url.removeprefix("http://"), timeout=120)
    connection.putrequest(method, path, skip_host=True)
    for header in headers:
        connection.putheader(*header)
    connection.endheaders()
    with connection.getresponse() as answer:
        connection.close()
        return answer.status


@pytest.mark.parametrize(
    ("host", "status"),
    [
        *((host, 200) for host in ("localhost:1", "127.0.0.1", "[::1]:6975", "IMAGES.example.org.:443")),
        ("other.example", 421),
        ("localhost.other.example", 421),
        ("127.0.0.1.other.example", 421),
        ("other.images.example.org", 421),
        ("localhost@other.example", 421),
        ("localhost:80.other.example", 421),
        ("", 421),
    ],
)
def test_it_answers_only_to_its_own_names(api, host, status):
    for path in ("/api/v1/status", "/healthz"):
        assert status_for(api, "GET", path, ("Host", host)) == status


def test_a_name_that_no_host_has_is_refused_at_the_start(site):
    with (
        pytest.raises(UsageError, match="is not the name of a host"),
        serving_site(site, hosts=("http://a",)),
    ):
        pass


@pytest.mark.parametrize(
    "headers",
    [
        {"Origin": "https://other.example"},
        {"Origin": "null"},
        {"Origin": "http://127.0.0.1:1"},
        {"Sec-Fetch-Site": "cross-site"},
        {"Sec-Fetch-Site": "same-site"},
        {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "iframe"},
    ],
)
def test_a_foreign_page_can_neither_act_nor_read(api, headers):
    api.ask("PUT", PAUSE, 403, headers, json={"seconds": 60})
    for method in ("GET", "OPTIONS"):
        assert "Access-Control-Allow-Origin" not in api.ask(method, "status", 403, headers).headers
    assert api.get("status")["pauses"] == {}


def test_its_own_pages_and_links_to_them_work(api):
    api.ask("DELETE", PAUSE, 200, {"Origin": api.url, "Sec-Fetch-Site": "same-origin"})
    api.ask("DELETE", PAUSE, 200, {"Host": "images.example.org", "Origin": "https://images.example.org"})
    link = {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "document"}
    api.ask("GET", "status", 200, link)
    api.ask("POST", "reload", 403, link)


def test_every_answer_forbids_frames_and_foreign_scripts(api):
    answers = [api.ask("GET", "status"), api.ask("GET", "x", 404), api.ask("GET", "x", 421, {"Host": "x"})]
    for answer in answers:
        policy = answer.headers["Content-Security-Policy"]
        assert "default-src 'self'" in policy
        assert "frame-ancestors 'none'" in policy
        assert answer.headers["X-Content-Type-Options"] == "nosniff"


def test_a_proxy_does_not_make_an_open_server_public(api):
    api.ask("GET", "status", 401, {"X-Forwarded-For": "192.0.2.1"})


@pytest.mark.parametrize(
    ("method", "path", "limit"),
    [
        ("POST", "builds", MAX_BODY_SIZE),
        ("POST", "webhooks/github", 25 << 20),
        ("POST", "remote/images", 24 << 20),
        ("PUT", f"remote/packs/{'0' * 64}?stream=app", MAX_UPLOAD_SIZE),
    ],
)
def test_a_body_that_is_declared_too_large_is_not_waited_for(api, method, path, limit):
    headers = [("Host", "localhost"), ("Content-Length", str(limit + 1))]
    assert status_for(api, method, f"/api/v1/{path}", *headers) == 413


def test_a_body_without_a_length_is_counted(api):
    body, headers = json.dumps({"seconds": 0}).encode(), {"Content-Type": "application/json"}
    api.ask("PUT", PAUSE, 200, headers, data=iter([body.ljust(MAX_BODY_SIZE)]))
    answer = api.ask("PUT", PAUSE, 413, headers, data=iter([body.ljust(MAX_BODY_SIZE), b" "]))
    assert "body is larger than" in answer.json()["message"]


def test_changes_to_the_tokens_hold_from_the_next_request(site):
    tokens = tokens_of(site)
    with serving_site(site) as api:
        api.ask("GET", "status", 200)
        secret, expired = tokens.create("ann"), tokens.create("bob", expires=time.time() - 1)
        assert api.ask("GET", "status", 401).headers["WWW-Authenticate"] == "Bearer"
        api.holding(expired).ask("GET", "status", 401)
        api.ask("GET", "status", 401, params={"token": secret})
        api.ask("GET", "status", 200, cookies={COOKIE: secret})
        api.holding(secret).ask("GET", "status", 200)
        tokens.revoke(secret, expired)
        assert "revoked" in api.holding(secret).ask("GET", "status", 401).json()["message"]
        api.ask("GET", "status", 401)
        tokens.path.write_text("{")
        api.ask("GET", "status", 503)


def test_losing_the_tokens_does_not_open_a_running_server(site):
    tokens_of(site).create("ann")
    with serving_site(site) as api:
        tokens_of(site).path.unlink()
        api.ask("GET", "status", 401)
        for path in ("/static/../api/v1/status", "/static/%2e%2e/api/v1/status", "/healthz/", "//metrics"):
            assert status_for(api, "GET", path, ("Host", "localhost")) == 401
