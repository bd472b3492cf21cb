from http.cookies import SimpleCookie

import pytest

from imaginator.server.access.guard import COOKIE
from imaginator.server.pages.rendering import local
from tests.server.access.test_listening import make_certificate
from tests.server.pages.documents import document_of, press, visit
from tests.server.servers import serve_command, serving_site, tokens_of
from tests.sites import Site

PAGES = [
    "/",
    "/streams/app",
    "/builds",
    "/builds/1",
    "/images/app",
    "/files/app",
    "/downloads/app",
    "/packages",
    "/server",
    "/docs",
]
BUTTONS = ["/builds", "/server/cycle", "/server/reload", "/server/pauses/automatic"]


@pytest.fixture(scope="module")
def api(tmp_path_factory):
    site = Site(tmp_path_factory.mktemp("login"))
    site.stream("app")
    secret = tokens_of(site).create("reader")
    with site.store, serving_site(site) as api:
        api.secret, api.admin = secret, api.holding(tokens_of(site).create("operator", is_admin=True))
        yield api


def cookie_of(answer):
    return SimpleCookie(answer.headers["Set-Cookie"])[COOKIE]


@pytest.mark.parametrize("token", [None, "wrong"])
def test_strangers_see_only_the_login_page(api, token):
    stranger = api.holding(token)
    for path in PAGES:
        assert visit(stranger, path).values("input", "value") == [path]
        stranger.ask("GET", path, 401)
    for path in (*BUTTONS, "/builds/1/cancel"):
        press(stranger, path, 401)


def test_a_token_becomes_a_cookie_that_scripts_cannot_read(api):
    answer = press(api, "/login", token=f" {api.secret}\n", next="/builds?state=failed")
    cookie = cookie_of(answer)
    assert answer.headers["Location"] == "/builds?state=failed"
    assert (cookie["httponly"], cookie["samesite"], cookie["secure"]) == (True, "lax", "")
    held = {"Cookie": f"{COOKIE}={cookie.value}"}
    assert "reader Log out" in document_of(api.ask("GET", "/", 200, held)).text
    ended = cookie_of(press(api, "/logout", headers=held))
    assert (ended.value, ended["max-age"]) == ("", "0")


def test_the_cookie_is_secure_behind_a_proxy_that_speaks_tls(api):
    origin = {"Origin": api.url.replace("http:", "https:")}
    assert cookie_of(press(api, "/login", headers=origin, token=api.secret))["secure"]


def test_the_cookie_is_secure_under_tls(site, tmp_path):
    certificate, key = make_certificate(tmp_path)
    form = {"token": tokens_of(site).create("reader")}
    with serve_command(site, "--interval", "0", "--tls-certificate", certificate, "--tls-key", key) as api:
        answer = api.ask("POST", "/login", 303, data=form, allow_redirects=False, verify=certificate)
    assert cookie_of(answer)["secure"]


def test_a_wrong_token_gets_no_cookie_and_is_not_repeated(api):
    answer = press(api, "/login", 403, token="mistyped")
    assert "wrong, revoked or expired" in document_of(answer).text
    assert "Set-Cookie" not in answer.headers
    assert "mistyped" not in answer.text


@pytest.mark.parametrize(
    "target",
    ["//example.org", "/\\example.org", "/\t/example.org", "https://example.org", "builds", "/\r\nA: b"],
)
def test_only_a_local_page_can_come_next(api, target):
    assert local(target) == "/"
    assert press(api, "/login", token=api.secret, next=target).headers["Location"] == "/"


def test_buttons_need_the_right(api):
    reader = api.holding(api.secret)
    for path in BUTTONS:
        assert "reader" in document_of(press(reader, path, 403, stream="app", duration="1h")).text
    for path, disabled in {"/": 1, "/streams/app": 1, "/server": 4}.items():
        assert len(visit(reader, path).values("button", "disabled")) == disabled
        assert not visit(api.admin, path).values("button", "disabled")
    press(api.admin, "/server/reload")
    cycle = press(api.admin, "/server/cycle").headers["Location"]
    press(reader, f"{cycle}/cancel", 403)
    assert press(api.admin, f"{cycle}/cancel").headers["Location"] == cycle
