"""What the pages say while streams fail."""

import re

import pytest

from tests.server.pages.documents import document_of, press, visit
from tests.server.servers import Gate, serving_site, state_of, tokens_of
from tests.sites import Site, sh

BROWSER = {"Accept": "text/html"}


@pytest.fixture(scope="module")
def api(tmp_path_factory):
    """After a cycle that failed, and with a build that holds up the queue."""
    site = Site(tmp_path_factory.mktemp("failing"))
    gate = Gate(site.path / "gate")
    site.stream("slow", gate.script)
    site.stream("app/a")
    site.stream("app/z", {"scripts/10-init": sh(r"printf '\033[31minvalid locale\033[0m\n'", "false")})
    site.stream("app/z-child", source="app/z")
    site.settings(BindMounts=gate.mounts, ImageStreamsToAutoRebuild=["app/a", "app/z-child"])
    token = tokens_of(site).create("ann", is_admin=True)
    with site.store, serving_site(site, builds=1) as server:
        api = server.holding(token)
        api.site = site
        api.cycle()
        api.wait_for_line(api.request("slow"), "waiting")
        api.request("app/z")
        yield api


def test_a_failed_stream_that_is_queued_is_counted_and_found_as_both(api):
    assert re.search(r"all 5 ▸ building 1 … queued 1 ✕ failed 1 ", visit(api, "/").text)
    for state in ("failed", "queued"):
        assert visit(api, "/", state=state, view="table").values("tr", "id") == ["row-app/z"]
    page = visit(api, "/streams/app/z")
    assert "✕ failed … queued" in page.text
    assert "/builds/1?stream=app/z" in page.values("a", "href")


def test_a_blocked_stream_names_the_one_that_failed(api):
    assert "It cannot be built until app/z builds again" in visit(api, "/streams/app/z-child").text


def test_a_builds_failures_come_first_with_a_tally(api):
    page = visit(api, "/builds/1")
    assert "✕ 1 failed ⊘ 1 skipped ✓ 2 built" in page.text
    assert page.values("section", "id")[0] == "part-app/z"
    assert api.get("streams/app/z")["history"][0]["output"] == ["invalid locale"]


def test_a_build_whose_log_is_gone_still_shows_its_failure(site):
    site.stream("app", {"scripts/10-init": sh("echo invalid locale", "false")})
    with serving_site(site) as api:
        api.finished(api.request("app"))
    (state_of(site) / "logs/1.jsonl").unlink()
    with serving_site(site) as api:
        for path in ("/builds/1", "/streams/app"):
            assert "exited with status 1 invalid locale" in visit(api, path).text
        assert "The log has been removed" in visit(api, "/builds/1").text


def test_a_cancelled_build_says_by_whom(api):
    number = api.request("app/a")["id"]
    press(api, f"/builds/{number}/cancel")
    for path in ("/builds", f"/builds/{number}"):
        assert "cancelled by ann" in visit(api, path).text


def test_a_refusal_is_shown_even_if_its_form_has_left_the_page(api):
    answer = press(api, "/builds", 422, stream="gone", form="rebuild", page="/builds")
    assert re.search('"gone" is not a stream.* Builds', document_of(answer).text)


def test_a_form_leads_a_stranger_to_no_page_but_the_login(api):
    stranger = api.holding(None)
    headers = BROWSER | {"Referer": f"{api.url}/streams/app/a?x=1"}
    answer = press(stranger, "/builds", headers=headers, stream="app/a", page="/api/v1/streams")
    assert answer.headers["Location"] == "/login?next=%2Fstreams%2Fapp%2Fa%3Fx%3D1"


def test_the_guard_answers_a_browser_with_a_page(api):
    machine = api.holding(tokens_of(api.site).create("web-1", is_machine=True))
    assert "may only read and report" in document_of(press(machine, "/builds/2/cancel", 403, BROWSER)).text


def test_no_error_names_a_folder_of_the_server(api):
    page = visit(api, "/images/app/a", 404, tab="changes", since="app/nothing")
    assert "app/nothing" in page.values("input", "value")
    for text in (
        page.text,
        visit(api, "/images/app/nothing", 404).text,
        api.send("GET", "images/app/nothing").text,
    ):
        assert re.search(r'no image \\?"app/nothing\\?" in the server\'s store', text)
        assert str(api.site.path) not in text
