import os
import stat
import tracemalloc
from pathlib import Path

import pytest

from imaginator.deadline import Deadline
from imaginator.errors import CancelledError, InvalidProjectError, UsageError
from imaginator.image.entry import Entry, Kind, empty_directory
from imaginator.image.objects import file_digest
from imaginator.manifest.stream.trees import read_trees


def trees(site, files=None):
    return read_trees(site.project(files).load("app").stream, Deadline())


def modes(site):
    return {file.path.decode(): file.entry.mode for file in trees(site)["files"] if file.entry.is_file}


def write_modes(site, **modes):
    for name, mode in modes.items():
        site.write({f"app/files/{name}": ""}).path(f"app/files/{name}").chmod(mode)


def test_entries_in_walk_order(site, tmp_path):
    (site.app / "files/empty").mkdir(parents=True, mode=0o700)
    found = trees(site, {"app/files/a/z": "x\r\n", "app/files/a.b": tmp_path, "app/files/\udcff": ""})
    assert list(found) == ["files"]
    assert [(file.path, file.entry) for file in found["files"]] == [
        (b"/a", empty_directory()),
        (b"/a/z", Entry(Kind.FILE, 0o644, size=3, digest=file_digest(b"x\r\n"))),
        (b"/a.b", Entry(Kind.SYMLINK, 0o777, target=bytes(tmp_path))),
        (b"/empty", empty_directory()),
        (b"/\xff", Entry(Kind.FILE, 0o644, digest=file_digest(b""))),
    ]
    assert found["files"][1].source == bytes(site.app / "files/a/z")


def test_links_are_not_appended(site):
    assert "ignored" in site.problem({"app/files.append/a": Path("b"), "app/files.append/b": ""})
    assert [file.path for file in trees(site)["files.append"]] == [b"/b"]


def test_a_big_file_is_streamed(site):
    site.write({"app/files/big": ""})
    os.truncate(site.app / "files/big", 256 << 20)
    stream = site.stream()
    tracemalloc.start()
    [file] = read_trees(stream, Deadline())["files"]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert file.entry.size == 256 << 20
    assert peak < 8 << 20


def test_reading_can_be_cancelled(site):
    deadline = Deadline()
    deadline.cancel()
    with pytest.raises(CancelledError):
        read_trees(site.stream({"app/files/a": ""}), deadline)


def test_a_fifo_is_an_error(site):
    os.mkfifo(site.path("app/files/etc/pipe"))
    assert site.problem().startswith("files/etc/pipe: a FIFO")


def test_the_limit_on_depth(site):
    assert "more than 200 folders deep" in site.problem({"app/files/" + "d/" * 200 + "a": ""})


def test_a_tree_that_leads_outside_after_loading_is_not_read(site, tmp_path):
    stream = site.stream()
    site.write({"app/files": tmp_path})
    with pytest.raises(InvalidProjectError, match="leads outside"):
        read_trees(stream, Deadline())


def test_outside_a_repository_modes_are_kept_and_git_is_not_run(site, monkeypatch):
    write_modes(site, a=0o600, b=0o777, c=0o4750)
    monkeypatch.setattr("subprocess.run", pytest.fail)
    assert modes(site) == {"/a": 0o600, "/b": 0o755, "/c": 0o4750}


def test_tracked_files_have_the_mode_that_git_would_commit(site, monkeypatch):
    write_modes(site, private=0o600, program=0o700, group_x=0o654, changed=0o644, **{"[*]": 0o600})
    site.git("init")
    site.git("add", ".")
    write_modes(site, changed=0o700, untracked=0o600)
    monkeypatch.setenv("GIT_INDEX_FILE", "another-index")
    expected = {"/private": 0o644, "/program": 0o755, "/group_x": 0o644, "/changed": 0o755, "/[*]": 0o644}
    assert modes(site) == expected | {"/untracked": 0o600}


def test_a_checkout_without_modes_or_links(site):
    write_modes(site, plain=0o644, program=0o755)
    site.write({"app/files/link": Path("plain"), "app/tests/a": "#!/bin/sh\n"})
    site.git("init")
    site.git("add", ".")
    site.git("config", "core.fileMode", "false")
    site.git("config", "core.symlinks", "false")
    write_modes(site, plain=0o777, program=0o666)
    site.write({"app/files/link": "plain"}).path("app/tests/a").chmod(0o777)
    assert modes(site) == {"/plain": 0o644, "/program": 0o755}
    assert trees(site)["files"][0].entry == Entry(Kind.SYMLINK, 0o777, target=b"plain")
    assert "not executable" in site.problem()


def test_a_repository_inside_a_tree(site):
    write_modes(site, **{"inner/a": 0o600})
    site.git("init")
    site.git("init", "--separate-git-dir", str(site.root.parent / "inner.git"), cwd=site.app / "files/inner")
    site.git("add", "a", cwd=site.app / "files/inner")
    assert modes(site)["/inner/a"] == 0o644


def test_a_repository_cannot_make_git_run_its_commands(site):
    write_modes(site, a=0o600)
    site.git("init")
    site.git("add", ".")
    site.git("config", "core.fsmonitor", f"touch {site.root}/ran #")
    assert modes(site) == {"/a": 0o644}
    assert not (site.root / "ran").exists()


def test_a_git_file_that_leads_nowhere_tracks_nothing(site):
    write_modes(site, a=0o600)
    site.write({".git": "gitdir: ../gone\n"})
    assert modes(site) == {"/a": 0o600}


def test_a_broken_index_is_an_error(site):
    write_modes(site, a=0o600)
    site.git("init")
    with pytest.raises(UsageError, match="git cannot read the repository"):
        trees(site, {".git/index": "broken"})


@pytest.mark.parametrize("saved", [b"#!/bin/sh\r\ntrue\r\n", "#!/bin/sh\ntrue\n".encode("utf-16")])
def test_tests_get_a_clean_form_and_their_data_does_not(site, saved):
    site.write({"app/tests/a": saved, "app/tests/data": "\ufeffa\r\n", "app/files/a": saved})
    site.path("app/tests/a").chmod(stat.S_IRWXU)
    assert site.problem().startswith("tests/a:1: warning: ")
    found, clean = trees(site), b"#!/bin/sh\ntrue\n"
    assert [file.content for file in (*found["tests"], *found["files"])] == [clean, None, None]
    assert found["tests"][0].entry == Entry(Kind.FILE, 0o700, size=len(clean), digest=file_digest(clean))


def test_tests_that_would_run_or_not_run_unnoticed(site):
    site.write({"app/tests/a": "#!/bin/sh\n", "app/tests/b~": "", "app/tests/c": Path("../../shared")})
    site.path("app/tests/b~").chmod(0o755)
    assert [problem.partition("\n")[0] for problem in site.problems()] == [
        "tests/a: warning: it is not executable, so it never runs as a test",
        "tests/b~: warning: it looks like a leftover copy, but runs as a test",
        "tests/c: warning: this link is copied as a link, and its target is not in tests/",
    ]


@pytest.mark.parametrize(
    ("name", "says"),
    [
        ("README", "a document"),
        ("unit.orig/a", "a leftover copy"),
        (".a", "hidden"),
        (".git-old/a", "hidden"),
    ],
)
def test_an_x_bit_on_what_is_no_test_is_noticed(site, name, says):
    assert site.problems({f"app/tests/{name}": "text"}) == []
    site.path(f"app/tests/{name}").chmod(0o755)
    assert f"{says}, but runs as a test" in site.problem()
