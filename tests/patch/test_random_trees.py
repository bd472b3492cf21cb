"""Patches random trees into each other, with SIGKILL on the way."""

import collections
import itertools
import os
import random
import shutil
import signal
import sys
from pathlib import Path

import pytest

from imaginator.image import paths
from imaginator.image.filter import PathFilter
from imaginator.image.objects import file_digest
from tests.patch.machines import entries, let_ctimes_age, trigger
from tests.store import children
from tests.trees import random_tree, read_tree, tree_of, with_hard_links

pytestmark = children.needs_root

FILTERS = [(), (), ("/a$",), ("/a.b",), ("/b/.*", "/link-[12]"), (".*/c c$",), ("!", "/[ab]", "/link"), None]
_CHANGES = {"mkdir", "rmdir", "unlink", "link", "symlink", "mknod", "pwrite", "chown", "chmod", "utime"}
_CHANGES |= {"setxattr", "removexattr", "rename", "replace"}


def killed(machine, image, after, counted=_CHANGES, **options):
    """Patches in a child that dies after so many of these calls. False if it got to the end."""
    calls = itertools.count(1)

    def watch(frame, event, function):
        is_counted = event == "c_return" and function.__name__ in counted and function.__module__ == "posix"
        if is_counted and next(calls) == after:
            os.kill(os.getpid(), signal.SIGKILL)

    def child():
        sys.setprofile(watch)
        machine.patch(image, **options)

    status = children.status_of(children.start(child))
    assert status in (0, -signal.SIGKILL), "the child failed: see its traceback on stderr"
    return status != 0


def inodes(tree, among):
    """The names that share one."""
    names = collections.defaultdict(set)
    for path, entry in tree.walk():
        if path in among and not entry.is_directory:
            names[entry.link_group or path].add(path)
    return {frozenset(group) for group in names.values()}


def expectation(before, image, lines):
    """The entries that the root must end with, or None if a directory that must stay is in the way."""
    covers = PathFilter(lines or ()).covers
    wanted = {path: entry for path, entry in image.items() if not covers(path)}
    staying = {path for path in before if covers(path) or (lines is None and path not in wanted)}
    for path in list(staying):
        while (path := paths.split(path)[0]) != paths.ROOT:
            if path in wanted and not wanted[path].is_directory:
                return None
            staying.add(path)
    return {path: before[path] for path in staying} | wanted


@pytest.fixture(autouse=True)
def _imports_done(machine):
    """Or each child would do them, under the profiler."""
    machine.install({"/version": b"0"}, triggers=(trigger("web"),))
    machine.install({})


@pytest.mark.parametrize("seed", [0, *(pytest.param(n, marks=pytest.mark.extended) for n in range(1, 5))])
def test_a_root_ends_equal_to_the_image_outside_the_filter_and_untouched_inside(machine, seed):
    machine.configure(strict=True)
    rng, tree, kills, moves = random.Random(seed), None, 0, 0
    for step in range(6):
        tree = random_tree(100 * seed + step, 50, base=tree if rng.random() < 0.4 else None)
        lines = rng.choice(FILTERS) if step else ()
        image, before = machine.image(tree, filter=lines), machine.entries()
        wanted, covers = expectation(before, entries(tree), lines), PathFilter(lines or ()).covers
        if wanted is None:
            assert "must stay" in machine.refusal(image, force=True)
            continue

        def filtered_inodes(before=before, covers=covers):
            return {p: os.lstat(os.fsencode(machine.root) + p).st_ino for p in before if covers(p)}

        untouched, allowed = filtered_inodes(), {*before.items(), *wanted.items()}
        for limit, counted in ((100, _CHANGES), (12, {"rename", "unlink", "rmdir"})):
            kills += killed(machine, image, rng.randrange(1, limit), counted, force=True)
            halves = [item for item in machine.entries().items() if item not in allowed]
            assert [path for path, entry in halves if not entry.is_directory] == []
        machine.patch(image, force=True)
        moves += 1

        patched = {path for path in entries(tree) if not covers(path)}
        assert machine.entries() == wanted
        assert inodes(read_tree(machine.root), patched) == inodes(tree, patched)
        assert filtered_inodes() == untouched
        assert not machine.attempt(image, dry_run=True).has_drift
        assert not (machine.root / ".imaginator/staging").exists()
    assert kills >= moves >= 2


@pytest.mark.parametrize("seed", [0, *(pytest.param(n, marks=pytest.mark.extended) for n in range(1, 5))])
def test_every_byte_that_no_image_brought_is_in_place_or_in_quarantine_and_comes_back(machine, seed):
    rng, tree, written = random.Random(seed), None, {}
    if seed % 2:
        shutil.rmtree(machine.root / ".imaginator")
    for step in range(3):
        tree = random_tree(100 * seed + step, 30, base=tree if rng.random() < 0.6 else None)
        image = machine.image(tree, filter=(lines := rng.choice(FILTERS[:5])))
        (machine.root / "var/lib").mkdir(parents=True, exist_ok=True)
        for number, (path, entry) in enumerate(machine.entries().items()):
            if (entry.is_file or entry.is_directory) and (rng.random() < 0.3 or path in (b"/", b"/var/lib")):
                path = paths.join(path, b"mine-%d" % step) if entry.is_directory else path
                place = Path(os.fsdecode(os.fsencode(machine.root) + path))
                if path not in written.values():
                    place.unlink(missing_ok=True)
                    place.write_bytes(content := b"written %d %d" % (step, number))
                    written[content] = path
        before = machine.entries()
        if machine.attempt(image, dry_run=True, force=True).refusals:
            continue
        killed(machine, image, rng.randrange(1, 150), force=True)
        machine.patch(image, force=True)
        folders = [machine.root, *machine.root.glob(".imaginator/quarantine/*")]
        found = {(path, entry.digest) for folder in folders for path, entry in read_tree(folder).walk()}
        assert {(path, file_digest(content)) for content, path in written.items()} <= found
        assert (machine.root / f"var/lib/mine-{step}").exists()
        if refusals := machine.attempt(None, force=True).refusals:
            assert all("must stay" in refusal.message for refusal in refusals)
            continue
        after = machine.entries()
        # Going back by force gives up what only the newer filter protects.
        owed = [path for path in written.values() if path in before and not PathFilter(lines).covers(path)]
        assert [path for path in owed if after.get(path) != before[path]] == []
        machine.patch(image, force=True)
    assert len(os.listdir(machine.root / ".imaginator/quarantine")) > 1


@pytest.mark.extended
def test_a_kill_after_any_change_loses_neither_the_restart_nor_the_way_back(machine):
    fields = {"triggers": (trigger("web"),)}
    old_tree = tree_of({"/version": b"1", "/becomes-file/x": b"x", "/becomes-dir": b"y"})
    new_tree = tree_of({"/version": b"2", "/becomes-file": b"x", "/becomes-dir/y": b"y"})
    new_tree = with_hard_links(new_tree, b"/version", b"/same")
    old, new = machine.install(old_tree, **fields), machine.image(new_tree, **fields)
    for number in itertools.count(1):
        was_killed = killed(machine, new, number, {"rename", "replace", "unlink", "rmdir", "link"})
        report = machine.patch(new)
        calls = machine.calls()
        assert (calls[0], calls[-1]) == ("web stop at 1", "web start at 2")
        assert (machine.entries(), report.previous_image) == (entries(new_tree), old)
        assert machine.patch(None, force=True).image == old
        assert machine.entries() == entries(old_tree)
        assert machine.calls() == ["web stop at 2", "web start at 1"]
        if not was_killed:
            break
    assert number > 10


def test_a_remembered_scan_sees_whatever_a_fresh_one_sees(machine):
    rng = random.Random(0)
    image = machine.install(random_tree(7, 120))
    wanted = machine.entries()

    def rewrite(path):
        status = os.lstat(path)
        with open(path, "r+b") as file:
            first = file.read(1)
            file.seek(0)
            file.write(bytes([first[0] ^ 1]))
        os.chmod(path, status.st_mode)
        os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))

    files = [path for path, entry in wanted.items() if entry.is_file and entry.size]
    directories = [path for path, entry in wanted.items() if entry.is_directory]
    for among, harm in [
        (files, rewrite),
        (files, os.unlink),
        (files, lambda path: os.setxattr(path, "user.new", b"")),
        (files, lambda path: os.utime(path, (1, 1))),
        (directories, lambda path: os.chown(path, 5, 5)),
        (directories, lambda path: os.setxattr(path, "user.new", b"")),
        (directories, lambda path: os.mkdir(path + b"/new")),
    ]:
        let_ctimes_age()
        assert machine.drift(image) == machine.drift(image) == {}
        harm(os.fsencode(machine.root) + (path := rng.choice(among)))
        assert any(os.fsencode(each).startswith(path) for each in machine.drift(image))
        machine.patch(image)
        assert machine.entries() == wanted
