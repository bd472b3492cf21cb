import re

import pytest
from playwright.sync_api import expect

from tests.server.pages.browsers import tab
from tests.server.pages.documents import MARKUP
from tests.server.servers import Gate, serving_site, tokens_of
from tests.sites import sh

pytestmark = pytest.mark.extended
expect.set_options(timeout=120_000)


def follow(page, name):
    page.get_by_role("link", name=name).first.click()


def push(page, name):
    page.get_by_role("button", name=name).click()


def test_a_user_logs_in_rebuilds_watches_the_log_and_walks_the_pages(browser, site):
    gate, name = Gate(site.path / "gate"), f"app/{MARKUP}"
    site.settings(BindMounts=gate.mounts)
    site.stream(name, {"files/etc/words": MARKUP, "package-list": "openssl\n"})
    site.build(name)
    site.edit(name, gate.script | {"scripts/20-up": sh("cat /etc/words", "echo 2.0 > /var/db/openssl")})
    secret = tokens_of(site).create("operator", is_admin=True)
    with serving_site(site) as api, tab(browser, api.url) as page:
        page.goto("/builds")
        page.get_by_label("Token").fill(secret)
        page.keyboard.press("Enter")
        expect(page.get_by_text("No builds.")).to_be_visible()
        assert page.evaluate("document.cookie") == ""

        follow(page, "Streams")
        follow(page, f"{name}: current")
        expect(page.locator("h1")).to_have_text(name)
        push(page, "Rebuild")
        waiting = page.locator(".step", has_text="scripts/10-wait")
        expect(waiting.locator(".output")).to_have_text("waiting")
        expect(waiting).to_contain_text(re.compile(r"running\s+run scripts/10-wait\s+it has not run before"))
        waiting.locator(".output").focus()
        graph = page.context.new_page()
        graph.goto("/")
        expect(graph.locator(".box[data-activity=building]")).to_have_count(1)

        gate.open()
        expect(page.locator("#state")).to_contain_text("succeeded")
        expect(waiting.locator(".output")).to_have_text("waiting through")
        expect(waiting.locator(".output")).to_be_focused()
        expect(graph.locator(".box.current")).to_have_count(2)
        page.get_by_text("run scripts/20-up").click()
        expect(page.locator(".output:visible").last).to_have_text(MARKUP)

        follow(page, "1 package changed")
        follow(page, "/var/db/openssl")
        expect(page.locator(".hunk")).to_have_text(["@@ -1 +1 @@", "-1.0", "+2.0"])
        for link in ("Files", "etc/", "words"):
            follow(page, link)
        expect(page.locator("pre")).to_have_text(MARKUP)
        page.locator("main").get_by_role("link", name="Packages").click()
        follow(page, "openssl")
        page.get_by_label("below version").fill("2.0")
        push(page, "Search")
        expect(page.locator("h2").first).to_have_text("0 newest images")

        follow(page, "Server")
        push(page, "Pause requests")
        push(page, "Resume")
        expect(page.get_by_role("button", name="Pause requests")).to_be_visible()
        follow(page, "API")
        page.get_by_text("Request build").click()
        expect(page.get_by_text("Make streams current.")).to_be_visible()
        follow(page, "Builds")
        expect(page.locator("#build-1")).to_contain_text("succeeded")

        push(page, "Log out")
        expect(page.locator("h1")).to_have_text("Log in")
        expect(graph.locator("h1")).to_have_text("Log in")


def test_a_build_is_cancelled_and_a_lost_server_is_noticed(browser, site):
    gate = Gate(site.path / "gate")
    site.settings(BindMounts=gate.mounts)
    site.stream("app", gate.script)
    with serving_site(site) as api, tab(browser, api.url) as page:
        page.goto("/streams/app")
        page.get_by_label("without the cache").check()
        push(page, "Rebuild")
        expect(page.locator("[id='part-app'] .output")).to_have_text("waiting")
        push(page, "Cancel")
        expect(page.locator("#state")).to_contain_text("cancelled")
        expect(page.locator(".step").last).to_contain_text("stopped")
        assert api.get("builds/1")["wish"]["no_cache"]
        page.goto("/builds")
        page.context.set_offline(True)
        expect(page.locator("#connection")).to_have_text("Not up to date: no connection")
        page.context.set_offline(False)
        expect(page.locator("#connection")).to_be_empty()


def test_500_streams_by_keyboard_in_the_dark(browser, site):
    for number in range(500):
        site.stream(f"app/service-{number:03}")
    with serving_site(site) as api, tab(browser, api.url, color_scheme="dark") as page:
        page.goto("/")
        expect(page.locator(".box")).to_have_count(501)
        expect(page.locator("body")).to_have_css("background-color", "rgb(15, 18, 24)")
        page.keyboard.press("/")
        page.keyboard.type("service-42")
        expect(page.locator(".box")).to_have_count(11)
        expect(page.get_by_label("Filter by name")).to_be_focused()
        for key in ("ArrowDown", "ArrowRight", "ArrowRight", "ArrowLeft"):
            page.keyboard.press(key)

        api.ask("PUT", "pauses/requests", json={"seconds": 3600})
        expect(page.get_by_text("has paused requests")).to_be_visible()
        page.keyboard.press("Enter")
        expect(page.locator("h1")).to_have_text("app/service-421")
