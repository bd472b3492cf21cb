"""ls, cat, diff, find, images and show, on images that are put straight into a store."""

import json
import os
import pty
import subprocess
import time

import pytest
from click.testing import CliRunner

from imaginator.cli.main import command_line
from imaginator.deadline import Deadline
from imaginator.image.patching import ComputedFile, Trigger
from imaginator.image.record import Origin, Package
from imaginator.store.store import Store
from tests.trees import draft_of, file, sample_tree, symlink, tree_of

ODD = b"/odd/\xff\x1b[2J\nname"
BYTES = bytes(range(256)) + "é".encode()
TREE = tree_of(
    {
        ODD: BYTES,
        "/etc/conf": b"one\ntwo\n",
        "/etc/absolute": symlink(b"/etc/conf"),
        "/etc/upward": symlink(b"../../../etc/conf"),
        "/etc/host": symlink(b"/proc/version"),
        "/etc/loop": symlink(b"loop"),
        "/link": symlink(b"etc"),
        "/far": file(0o4755, mtime=2**62, uid=7),
    }
)


@pytest.fixture
def put(site):
    def put(stream, tree=TREE, **fields):
        (site.path / "log").touch()
        return site.store.commit(draft_of(tree, stream, **fields), tree, site.path / "log", Deadline())

    return put


@pytest.fixture
def ask(site):
    def ask(*arguments, status=0):
        done = CliRunner().invoke(command_line, site.command(*arguments)[3:], catch_exceptions=False)
        assert done.exit_code == status, done.stderr
        return json.loads(done.stdout) if "--json" in arguments else done

    return ask


@pytest.mark.parametrize(
    "question", ["ls {}", "cat {} /etc/conf", "diff {0} {0}", "show {} --json", "images {} --json", "log {}"]
)
def test_a_name_may_end_in_the_slash_of_a_completed_folder(put, ask, question):
    put("app/web")
    with_slash, without = (ask(*question.format(name).split()) for name in ("app/web/", "app/web"))
    assert getattr(with_slash, "output", with_slash) == getattr(without, "output", without)


def test_ls(put, ask):
    put("app")
    assert ask("ls", "app").stdout == "etc\nfar\nlink\nodd\n"
    assert ask("ls", "app", "link").stdout == "absolute\nconf\nhost\nloop\nupward\n"
    assert ask("ls", "app", "/link", "-l").stdout.endswith(" link -> etc\n")
    assert ask("ls", "app", "/link/", "-lR").stdout.endswith(" /etc/upward -> ../../../etc/conf\n")
    assert ask("ls", "app", "/etc/loop").stdout == "loop\n"
    assert ask("ls", "app", "/far", "-l").stdout.split() == ["-rwsr-xr-x", "7", "0", "0", f"@{2**62}", "far"]


def test_every_kind_of_entry_is_listed(put, ask):
    tree = sample_tree()
    put("app", tree)
    listed = ask("ls", "app", "-R", "--json")
    assert [os.fsencode(entry["path"]) for entry in listed] == [path for path, _ in tree.walk()][1:]
    lines = ask("ls", "app", "-lR").stdout.splitlines()
    assert (len(lines), {line[0] for line in lines}) == (len(listed), set("-dlcbp"))


def test_odd_names_and_bytes_are_harmless_as_text_and_whole_in_json(put, ask):
    put("app", tags={"A": "x\ny"})
    put("empty", tree_of({}))
    assert ask("ls", "app", "/odd").stdout == "\\xff\\x1b[2J\\nname\n"
    assert "A=x\\ny\n" in ask("show", "app").stdout
    assert "  + /odd/\\xff\\x1b[2J\\nname\n" in ask("diff", "empty", "app").stdout
    assert os.fsdecode(ODD) in [each["path"] for each in ask("diff", "empty", "app", "--json")["files"]]
    found = ask("cat", "app", os.fsdecode(ODD), "/far", "--json")
    assert [tuple(map(os.fsencode, each.values())) for each in found] == [(ODD, BYTES), (b"/far", b"")]


def test_cat_follows_links_inside_the_image(put, ask):
    put("app", computed_files=(ComputedFile("/far", "host:1"),))
    done = ask("cat", "app", "/link/absolute", "etc/upward", os.fsdecode(ODD), "/far")
    assert done.stdout_bytes == b"one\ntwo\n" * 2 + BYTES
    assert "/far is a computed file" in done.stderr


def test_cat_cannot_drive_a_terminal(put, site):
    put("app", tree_of({"/x": b"\x1b]0;title\x07\xff"}))
    ours, theirs = pty.openpty()
    subprocess.run(site.command("cat", "app", "/x"), stdout=theirs, check=True)
    screen = os.read(ours, 1000)
    os.close(ours)
    os.close(theirs)
    assert screen == rb"\x1b]0;title\x07\xff"


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        (["cat", "app", "/etc/conf", "/etc/host"], 1, "no /etc/host: it leads to /proc/version"),
        (["cat", "app", "/etc/loop"], 1, "loop of symbolic links"),
        (["cat", "app", "/etc"], 1, "is a directory"),
        (["ls", "app", "/etc/conf/"], 1, "not a directory"),
        (["ls", "app", "/nothing"], 1, "has no /nothing"),
        (["diff", "app", "other"], 1, 'no image "other"'),
        (["find", "--package", "x", "--below", "v1"], 2, "not a version"),
        (["images", "app", "--summary"], 2, "whole store"),
    ],
)
def test_bad_input_gets_a_cause_and_no_output(put, ask, arguments, status, words):
    put("app")
    done = ask(*arguments, status=status)
    assert words in done.stderr
    assert done.stdout == ""


def test_diff(put, ask):
    put("old", packages=(Package("a", "1"), Package("b", "1")), filter=("/x",), tags={"T": "1"})
    put(
        "new",
        tree_of({"/etc/conf": (b"one\n\x1b[1mtwo\r\n", file(0o600)), "/new/file": b"\0"}, TREE),
        packages=(Package("a", "2"), Package("c", "1")),
        filter=("/y",),
        triggers=(Trigger("web", ("/etc",)),),
        computed_files=(ComputedFile("/far", "host:1"),),
    )
    totals, *lines = ask("diff", "old", "new", "--text").stdout.splitlines()
    assert totals.startswith("totals: ")
    assert totals.endswith("(+6 B); packages 1 added, 1 removed, 1 changed; paths 2 added, 1 changed")
    assert lines == [
        *("packages:", "  ~ a 1 → 2", "  - b 1", "  + c 1"),
        *("filter:", "  - /x", "  + /y"),
        *("triggers:", '  + web {"MatchLines": ["/etc"]}'),
        *("computed files:", "  + /far host:1"),
        *("tags:", "  - T 1"),
        *("files:", "  ~ /etc/conf: content 8 B → 13 B, mode 0644 → 0600"),
        *("    @@ -1,2 +1,2 @@", "     one", "    -two", "    +\\x1b[1mtwo\\r"),
        *("  + /new/", "  + /new/file"),
        *("services:", "  restart web"),
    ]
    report = ask("diff", "old", "new", "--json", "--exit-code", status=1)
    assert report["packages"][0] == {"name": "a", "change": "changed", "old": "1", "new": "2"}
    assert report["totals"]["files"] == {"added": 2, "removed": 0, "changed": 1}
    assert report["files"][0]["aspects"] == ["content", "mode"]


def test_mtimes_count_only_on_request(put, ask):
    put("old", tree_of({"/x": file(mtime=0)}))
    put("new", tree_of({"/x": file(mtime=1)}))
    assert ask("diff", "old", "new", "--exit-code").stdout == ""
    done = ask("diff", "old", "new", "--exit-code", "--mtimes", status=1)
    assert "/x: mtime 1970-01-01T00:00:00Z → 1970-01-01T00:00:01Z" in done.stdout


def test_find(put, ask):
    old, _, stale = (
        put(stream, packages=(Package("openssl", version),)).name
        for stream, version in [("a", "3.0.9-1"), ("a", "3.0.18-1"), ("b", "3.0.17-1")]
    )
    question = ["find", "--package", "openssl", "--below", "3.0.18"]
    assert [line.split() for line in ask(*question).stdout.splitlines()[1:]] == [
        [old, "openssl", "3.0.9-1"],
        [stale, "openssl", "3.0.17-1", "newest"],
    ]
    assert [match["image"] for match in ask(*question, "--newest", "--json")] == [stale]
    assert "no image has curl" in ask("find", "--package", "curl").stderr


def test_a_damaged_record_hides_no_other_image(put, ask, site):
    put("a")
    sound = put("b", packages=(Package("x", "1"),)).name
    next((site.store.path / "records").glob("a_*/*.record")).write_bytes(b"damaged")
    for arguments in (["images"], ["find", "--package", "x"]):
        done = ask(*arguments, status=1)
        assert sound in done.stdout
        assert "is damaged" in done.stderr


def test_expiry_and_origin(put, ask, site):
    origin = Origin("https://git.example/images", "main", "c0ffee", dirty=True)
    for expires in (None, 1, time.time() + 3.52 * 86400, 1):
        site.store.set_expiry(put("app", origin=origin), expires)
    lines = ask("images", "app").stdout.splitlines()[1:]
    assert [line.rpartition("  ")[2] for line in lines] == ["never", "expired", "in 3d12h", "once replaced"]
    assert [image["newest"] for image in ask("images", "--json")] == [False, False, False, True]
    assert ask("show", "app", "--json")["expires"] == "1970-01-01T00:00:01Z"
    shown = ask("show", "app").stdout
    assert all(words in shown for words in ("once replaced", origin.url, "c0ffee on main, dirty"))


def test_only_the_whole_list_measures_the_store(put, ask, monkeypatch):
    for stream in "ab":
        put(stream, tree_of({"/zeros": bytes(5_000_000)}))
    summary = ask("images", "--summary", "--json")
    assert (summary["images"], summary["size"]) == (2, 10_000_000)
    assert summary["saved"] == summary["size"] - summary["disk_usage"] > 9_000_000
    assert ask("images").stdout.splitlines()[-1].startswith("2 images of 10.0 MB in ")
    monkeypatch.delattr(Store, "disk_usage")
    ask("images", "a")
    ask("show", "a")
