"""Images that no build here would make, put straight into the store."""

import pytest

from imaginator.deadline import Deadline
from imaginator.image.comparison import MAX_TEXT_BYTES
from imaginator.image.patching import Trigger
from imaginator.image.record import Package, Record
from imaginator.server.pages.rendering import ROWS_A_PAGE
from tests.server.pages.documents import MARKUP, visit
from tests.server.servers import serving_site
from tests.server.team import commit
from tests.sites import Site
from tests.trees import file, sample_tree, symlink, tree_of

NOT_UTF8 = b"/odd/caf\xe9 +&\n<b>"


@pytest.fixture(scope="module")
def api(tmp_path_factory):
    site = Site(tmp_path_factory.mktemp("images"))
    log = site.path / "log"
    log.touch()
    odd = {
        NOT_UTF8: b"\xff" + MARKUP.encode(),
        "/odd/binary": b"\0\1",
        "/odd/late": (b"", file(mtime=2**60)),
        "/odd/loop": symlink(b"loop"),
        "/odd/nowhere": symlink(b"/missing"),
    }
    newer = tree_of(odd | {f"/many/{number:04}": b"" for number in range(ROWS_A_PAGE + 1)}, sample_tree())
    trigger = Trigger.from_json({"Service": MARKUP, "MatchLines": ["/odd/.*"]})
    for tree, fields in [
        (sample_tree(), {}),
        (newer, {"variant": "arm64"}),
        (newer, {"packages": (Package(MARKUP, MARKUP),), "triggers": (trigger,)}),
    ]:
        site.store.commit(Record("imported", tree.root, "amd64", **fields), tree, log, Deadline())
    with site.store, serving_site(site) as api:
        yield api


def files(api, path, **query):
    return visit(api, "/images/imported", tab="files", path=path, **query)


def test_a_name_that_is_not_utf8_is_shown_opened_and_downloaded(api):
    folder = files(api, "/odd")
    assert r"caf\xe9 +&\n<b>" in folder.text
    page = visit(api, next(link for link in folder.values("a", "href") if "caf" in link))
    assert rf"\xff{MARKUP}" in page.text
    answer = api.ask("GET", next(link for link in page.values("a", "href") if link.startswith("/files/")))
    assert answer.content == b"\xff" + MARKUP.encode()
    assert answer.headers["Content-Type"] == "application/octet-stream"
    assert answer.headers["Content-Disposition"].startswith("attachment;")


@pytest.mark.parametrize(
    ("path", "words"),
    [
        ("/bin", "root / usr / bin"),
        ("/../../etc/hostname", "Download sample"),
        ("/usr/bin/su", "-rwsr-xr-x 0:0"),
        ("/dev/null", "A character device."),
        ("/odd/binary", "not text"),
        ("/odd/late", f"@{2**60}"),
        ("/odd/loop", "leads to nothing"),
        ("/odd/nowhere", "A link to /missing"),
    ],
)
def test_each_kind_of_entry_has_its_page(api, path, words):
    assert words in files(api, path).text


def test_a_long_directory_comes_in_pages(api):
    first = files(api, "/many")
    last = visit(api, next(link for link in first.values("a", "href") if "page=2" in link))
    assert [sum("path=/many/" in link for link in page.values("a", "href")) for page in (first, last)] == [
        ROWS_A_PAGE,
        1,
    ]


def test_changes_are_since_the_last_image_of_the_same_variant(api):
    text = visit(api, "/images/imported", tab="changes", page=2).text
    assert r"+ added /odd/caf\xe9" in text
    assert f"+ added {MARKUP} {MARKUP}" in text
    assert f"would restart {MARKUP}." in text
    oldest = api.get("images", stream="imported")[-1]["name"]
    assert "no earlier image" in visit(api, f"/images/{oldest}", tab="changes").text
    assert "No differences." in visit(api, "/images/imported", tab="changes", since="imported").text


def test_packages_are_filtered_by_name(api):
    assert f"{MARKUP} {MARKUP}" in visit(api, "/images/imported", q="ONERROR").text
    assert "No package matches" in visit(api, "/images/imported", q="other").text


def test_a_stream_outside_the_project_has_sizes_and_no_button(api):
    page = visit(api, "/streams/imported")
    assert len(page.values("circle", "cy")) == 2
    assert "Rebuild" not in page.text


def test_the_size_tab_draws_a_bar_for_each_share(api):
    page = visit(api, "/images/imported", tab="size", path="/odd")
    assert page.values("rect", "width").count("100.0%") == 3
    assert "no package" in page.text
    assert "/usr/bin" in visit(api, "/images/imported", tab="size").text
    visit(api, "/images/imported", 404, tab="size", path="/none")


def test_changes_say_what_they_cannot_show_and_a_branch_is_compared_with_its_stream(site):
    def tree(text, label):
        labelled = file(xattrs=((b"security.capability", label), (b"user.same", b"1")))
        large = text * (MAX_TEXT_BYTES + 1)
        return tree_of({"/large": large, "/binary": b"\0" + text, "/ping": (b"same", labelled)})

    followed = commit(site.store, tree(b"a", b"\1\2"))
    commit(site.store, tree(b"c", b"\1\2"), variant="other branch", trial="ref other")
    branch = commit(site.store, tree(b"b", b"\1\3"), variant="branch", trial="ref topic")
    with serving_site(site) as api:
        pages = {
            path: visit(api, f"/images/{branch.name}", tab="changes", path=path)
            for path in ("/large", "/binary", "/ping")
        }
    assert followed.name in pages["/ping"].values("input", "value")
    assert "Its content differs. Only files of up to 128.0 kB" in pages["/large"].text
    assert "Its content differs, and is not text." in pages["/binary"].text
    assert "is the same. The xattr security.capability was 0x0102 , and is 0x0103" in pages["/ping"].text
    assert "security.capability=0x0103" in pages["/large"].text
    assert "user.same" not in pages["/ping"].text
