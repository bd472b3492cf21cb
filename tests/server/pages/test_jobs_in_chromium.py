"""What only a browser shows: selections, the focus, refused forms and narrow screens."""

import tarfile

import pytest
from playwright.sync_api import expect

from tests.server.pages.browsers import tab
from tests.server.servers import serving_site, tokens_of
from tests.sites import TINY, Site, sh

pytestmark = pytest.mark.extended
expect.set_options(timeout=120_000)

CHAIN = [f"platform/observability/{it}-with-a-long-name" for it in ("base", "runtime", "collector")]
PHONE, LAPTOP = {"width": 390, "height": 844}, {"width": 1280, "height": 800}
CLIPPED = """[document.documentElement, ...document.querySelectorAll(".card, nav")]
    .filter((it) => it.scrollWidth > it.clientWidth + 1).map((it) => it.outerHTML.slice(0, 80))"""


@pytest.fixture(scope="module")
def api(tmp_path_factory):
    site = Site(tmp_path_factory.mktemp("jobs"))
    for source, name in zip([TINY, *CHAIN], CHAIN, strict=False):
        site.stream(name, {"package-list": "openssl\n"}, source=source)
    site.stream("app/database", {"scripts/10-init": sh("echo invalid locale", "false")})
    site.stream("app/typo", source="no/" + "such-" * 30 + "stream")
    with site.store, serving_site(site) as api:
        api.finished(api.request(CHAIN[-1], "app/database"))
        yield api


def push(page, name):
    page.get_by_role("button", name=name).click()


def stop_refreshing(page):
    """So that what the test does always comes before the page's own timers."""
    page.add_init_script("window.setTimeout = () => 0")


def test_a_selection_holds_the_page_and_the_page_says_so(browser, api):
    with tab(browser, api.url) as page:
        page.goto("/builds")
        page.locator("h1").select_text()
        number = api.build(TINY)["id"]
        expect(page.locator("#connection")).to_have_text("Not up to date while text is selected")
        expect(page.locator("#connection")).to_be_in_viewport()
        assert page.locator(f"#build-{number}").count() == 0
        page.evaluate("getSelection().removeAllRanges()")
        expect(page.locator(f"#build-{number}")).to_be_visible()
        expect(page.locator("#connection")).to_be_empty()


def test_a_command_is_copied_and_an_archive_downloaded(browser, api):
    with tab(browser, api.url, permissions=["clipboard-read", "clipboard-write"]) as page:
        page.goto(f"/streams/{TINY}")
        page.get_by_role("button", name="Copy").first.click()
        expect(page.get_by_role("button", name="Copied")).to_be_visible()
        assert page.evaluate("navigator.clipboard.readText()") == f"imaginator pull {api.url} {TINY}"
        with page.expect_download() as download:
            page.get_by_text("Download an archive").click()
        assert download.value.suggested_filename.endswith(".tar.gz")
        with tarfile.open(download.value.path()) as archive:
            assert any(name.endswith("bin/sh") for name in archive.getnames())


def test_a_refused_form_keeps_its_page_its_values_and_its_error(browser, api):
    with tab(browser, api.url) as page:
        page.goto("/server")
        form = page.locator("#pause-requests")
        form.get_by_label("for").fill("2 hours")
        form.get_by_label("because").fill("a move")
        push(page, "Pause requests")
        expect(form.get_by_role("alert")).to_contain_text('"2 hours" is not a duration')
        expect(page).to_have_url("/server")
        api.ask("PUT", "pauses/automatic", json={"seconds": "1h"})
        expect(page.locator("#paused-automatic")).to_be_visible()
        expect(form.get_by_role("alert")).to_be_visible()
        expect(form.get_by_label("for")).to_have_value("2 hours")
        form.get_by_label("for").fill("2h")
        push(page, "Pause requests")
        expect(page.locator("#paused-requests")).to_contain_text("a move")

        page.goto(f"/streams/{TINY}")
        push(page, "Rebuild")
        expect(page.locator("#rebuild").get_by_role("alert")).to_contain_text("has paused requests")
    for what in ("automatic", "requests"):
        api.ask("DELETE", f"pauses/{what}")


@pytest.mark.parametrize(("button", "afterwards"), [("Log out", "Streams"), ("Reload the project", "Server")])
def test_a_revoked_token_leads_to_the_login_page(browser, site, button, afterwards):
    tokens = tokens_of(site)
    first, second = (tokens.create("ann", is_admin=True) for _ in range(2))
    with serving_site(site) as api, tab(browser, api.url) as page:
        stop_refreshing(page)
        page.goto("/server")
        for secret, title in ((first, "Server"), (second, afterwards)):
            page.get_by_label("Token").fill(secret)
            push(page, "Log in")
            expect(page.locator("h1")).to_have_text(title)
            tokens.revoke(secret)
            push(page, button)
            expect(page.locator("h1")).to_have_text("Log in")


@pytest.mark.parametrize("screen", [PHONE, LAPTOP], ids=["phone", "laptop"])
def test_the_arrow_after_typing_goes_to_a_match_that_can_be_seen(browser, api, screen):
    with tab(browser, api.url, viewport=screen) as page:
        stop_refreshing(page)
        page.goto("/")
        page.get_by_label("Filter by name").fill("collector")
        page.keyboard.press("ArrowDown")
        expect(page.locator(":focus")).to_have_attribute("href", f"/streams/{CHAIN[-1]}")
        expect(page.locator(":focus")).to_be_in_viewport(ratio=1)


@pytest.mark.parametrize("screen", [PHONE, LAPTOP], ids=["phone", "laptop"])
def test_no_page_is_clipped(browser, api, screen):
    tabs = (f"/images/{CHAIN[0]}?tab={it}" for it in ("packages", "files", "size", "checks", "get"))
    paths = ["/", "/?view=table", "/builds", "/builds/1", "/packages?name=openssl", "/server", "/docs"]
    paths += [f"/streams/{CHAIN[1]}", "/streams/app/database", f"/images/{CHAIN[0]}?tab=changes&since={TINY}"]
    with tab(browser, api.url, viewport=screen) as page:
        for path in (*paths, *tabs):
            assert page.goto(path).ok
            assert page.evaluate(CLIPPED) == [], path
        page.goto("/?view=table")
        for name in page.locator("td:first-child .name").all():
            assert name.bounding_box()["width"] >= min(7 * len(name.inner_text()), 250)


def test_the_banner_has_the_whole_message_once_and_the_scripts_error_is_one_click_away(browser, api):
    with tab(browser, api.url, viewport=PHONE) as page:
        page.goto("/")
        banner = page.locator("#troubles")
        assert banner.inner_text().count("manifests/app/typo/manifest") == 1
        for line in banner.locator("li").all():
            assert line.evaluate("(it) => it.scrollWidth <= it.clientWidth")
        banner.get_by_role("link", name="app/database").click()
        expect(page.locator("#reasons .output")).to_have_text("invalid locale")
        expect(page.locator("#reasons .output")).to_be_in_viewport()
