"""Every page, on one real server whose names, tags, files and logs all hold markup."""

import re
import tomllib
from pathlib import Path
from urllib.parse import quote

import pytest

from imaginator.server import pages
from tests.server.pages.documents import MARKUP, document_of, press, visit
from tests.server.servers import eventually, serving_site
from tests.sites import Site, sh

ODD = f"app/{MARKUP}"


@pytest.fixture(scope="module")
def api(tmp_path_factory):
    site = Site(tmp_path_factory.mktemp("pages"))
    links = {MARKUP: "/?q=child", "A script": "javascript:alert(1)"}
    site.settings(RelationshipsQuickLinks=[{"Name": name, "URL": url} for name, url in links.items()])
    files = {f"files/etc/{MARKUP}": MARKUP, "files/etc/words": MARKUP, "package-list": "openssl\n"}
    site.stream(ODD, files | {"tags.json": {MARKUP: MARKUP}, "scripts/10-say": sh("cat /etc/words")})
    site.stream("app/child", {"scripts/10-fail": sh("cat /etc/words", "exit 7")}, source=ODD)
    site.stream("app/grandchild", source="app/child")
    site.stream("app/broken", source=f"no/{MARKUP}")
    with site.store, serving_site(site) as api:
        api.build(ODD)
        site.edit(ODD, {"scripts/20-upgrade": sh("echo 3.0.18 > /var/db/openssl", "echo more >> /etc/words")})
        api.finished(api.request("app/grandchild"))
        eventually(lambda: api.states()["app/grandchild"] == "blocked")
        yield api


def test_every_link_leads_to_a_page_and_markup_stays_text(api):
    pending, seen, with_markup = ["/"], {"/"}, set()
    while pending:
        path = pending.pop()
        answer = api.ask("GET", path, 200)
        if not path.startswith(("/api/", "/files/", "/downloads/", "/static/")):
            page = document_of(answer)
            if MARKUP in page.text:
                with_markup.add(path.partition("?")[0].split("/")[1])
            links = {*page.values("a", "href"), *page.values("link", "href"), *page.values("script", "src")}
            links = {link.partition("#")[0] or link for link in links}
            links = {link for link in links - seen if not re.match("#|.*path=/(?!etc)", link)}
            pending += links
            seen |= links
    assert with_markup == {"", "streams", "builds", "images", "packages", "server"}


def test_the_front_page_names_each_state(api):
    text = visit(api, "/").text
    for stream in (f"{ODD}: current", "app/child: failed", "app/grandchild: blocked", "app/broken: invalid"):
        assert stream in text
    assert "run scripts/10-fail: exited with status 7" in text


def test_quick_links_are_offered_unless_they_are_scripts(api):
    page = visit(api, "/")
    assert "/?q=child" in page.values("a", "href")
    assert "A script" not in page.text


@pytest.mark.parametrize("query", [{"q": "GRAND app"}, {"state": "blocked"}])
def test_a_filter_keeps_the_ancestors_in_the_graph_but_not_in_the_table(api, query):
    classes = [it for it in visit(api, "/", **query).values("a", "class") if it.startswith("box")]
    assert classes == ["box current ancestor", "box current ancestor", "box failed ancestor", "box blocked"]
    assert visit(api, "/", view="table", **query).values("tr", "id") == ["row-app/grandchild"]


def test_a_stream_has_its_history_and_a_mark_in_each_plot_for_each_build(api):
    page = visit(api, f"/streams/{quote(ODD)}")
    assert "openssl 1.0 → 3.0.18" in page.text
    assert len(page.values("rect", "height")) == len(page.values("circle", "cy")) == 2


def test_a_log_says_what_was_cached_and_why_the_rest_ran(api):
    page = visit(api, "/builds/2")
    assert "cached install packages" in page.text
    assert "ran run scripts/20-upgrade it has not run before" in page.text
    assert f"failed run scripts/10-fail it has not run before {MARKUP}more" in page.text
    assert "✕ exited with status 7" in page.text
    assert not page.values("main", "data-refresh")
    assert "20-upgrade" not in visit(api, "/builds/2", stream="app/child").text


def test_builds_are_listed_by_state(api):
    assert visit(api, "/builds").values("tr", "id") == ["build-2", "build-1"]
    assert visit(api, "/builds", state="failed").values("tr", "id") == ["build-2"]
    assert visit(api, "/builds", before=2).values("tr", "id") == ["build-1"]


def test_an_image_shows_its_tags_and_its_changes(api):
    text = visit(api, f"/images/{quote(ODD)}", tab="changes", path="/etc/words").text
    assert f"{MARKUP}={MARKUP}" in text
    assert "~ changed openssl 1.0 3.0.18" in text
    assert f"+{MARKUP}more" in text


def test_the_search_tells_newest_images_from_older_ones(api):
    assert "1 newest image and 1 older one" in visit(api, "/packages", name="open*").text
    assert "0 newest images and 1 older one" in visit(api, "/packages", name="openssl", below="3.0.18").text
    text = visit(api, "/packages", name="openssl", below="3.0.18", older="on").text
    assert "openssl 1.0" in text
    assert "openssl 3.0.18" not in text


def test_the_server_page_has_the_projects_errors(api):
    assert re.search(r"manifests/app/broken/manifest:\d+: SourceImage", visit(api, "/server").text)


def test_the_reference_has_the_whole_api_and_no_page(api):
    document, page = api.get("openapi.json"), visit(api, "/docs")
    assert {path for path in document["paths"] if not path.startswith("/api/")} == {"/healthz", "/metrics"}
    for path, operations in document["paths"].items():
        for method in operations:
            assert f"{method.upper()} {path} " in page.text
    anchors = {link[1:] for link in page.values("a", "href") if link.startswith("#schema")}
    assert "schema-BuildRequest" in anchors
    assert anchors <= set(page.values("section", "id"))


@pytest.mark.parametrize(
    ("path", "status", "words"),
    [
        ("/nowhere", 404, "there is no such page"),
        ("/streams/app/chilt", 404, 'did you mean "app/child"'),
        ("/streams/%FF%00", 404, "is not a stream"),
        ("/builds/99999999999999999999999", 404, "there is no build"),
        ("/builds/first", 400, "number"),
        ("/?state=happy", 400, "state"),
        ("/images/%FF%00", 404, "there is no image"),
        ("/images/bootstrap/tiny?tab=files&path=/no%FF", 404, r"has no /no\xff"),
        ("/images/bootstrap/tiny?tab=changes&since=" + quote(f"no{MARKUP}"), 404, MARKUP),
        ("/files/bootstrap/tiny?path=/etc", 422, "is a directory"),
        ("/packages?name=x&below=new", 400, "is not a version"),
    ],
)
def test_a_browser_gets_its_errors_as_pages(api, path, status, words):
    assert words in visit(api, path, status).text


def test_other_clients_still_get_json(api):
    assert api.ask("GET", "/nowhere", 404).json()["message"]
    assert api.ask("POST", "/nowhere", 404).json()["message"]
    assert api.ask("GET", "nowhere", 404, {"Accept": "text/html"}).json()["message"]
    assert api.ask("GET", "/static/none.css", 404).json()["message"]


@pytest.mark.parametrize(
    ("path", "form", "status", "words"),
    [
        ("/builds", {}, 400, "streams"),
        ("/builds", {"stream": "app/broken"}, 422, MARKUP),
        ("/builds/77/cancel", {}, 404, "there is no build 77"),
        ("/server/pauses/requests", {"duration": "soon"}, 400, "is not a duration"),
        ("/server/pauses/requests", {"duration": "999999999w"}, 400, "seconds"),
    ],
)
def test_a_bad_form_is_explained(api, path, form, status, words):
    assert words in document_of(press(api, path, status, **form)).text


def test_a_pause_is_shown_until_it_is_ended(api):
    press(api, "/server/pauses/requests", duration="2h", reason=MARKUP)
    assert f"UTC: {MARKUP} Resume" in visit(api, "/").text
    assert "has paused requests" in document_of(press(api, "/builds", 503, stream=ODD)).text
    assert press(api, "/server/pauses/requests", duration="0", next="/").headers["Location"] == "/"
    assert not api.get("status")["pauses"]


def test_a_static_file_is_sent_once(api):
    tag = api.ask("GET", "/static/page.css").headers["ETag"]
    api.ask("GET", "/static/page.css", 304, {"If-None-Match": tag})


def test_templates_and_static_files_are_package_data():
    folder = Path(pages.__file__).parent
    package = folder.parent.parent
    settings = tomllib.loads((package.parent / "pyproject.toml").read_text())
    patterns = settings["tool"]["setuptools"]["package-data"]["imaginator"]
    shipped = {path for pattern in patterns for path in package.glob(pattern)}
    needed = {path for path in folder.rglob("*.*") if ".py" not in path.name}
    assert folder / "static/live.js" in needed
    assert needed <= shipped
