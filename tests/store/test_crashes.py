"""Kills, full disks, missing rights and other processes."""

import contextlib
import errno
import io
import itertools
import os
import random
import shutil
import signal
import sqlite3
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from imaginator.deadline import Deadline
from imaginator.errors import StoreError, TimeLimitError
from imaginator.export import formats
from imaginator.export.request import ExportedImage, ExportRequest
from imaginator.filesystem.atomic_file import AtomicFile
from imaginator.filesystem.locks import locked, try_lock
from imaginator.store.store import Store
from tests.store import children
from tests.store.children import needs_root
from tests.trees import contents, draft_of, random_tree, tree_of, with_streamed_file

OLD = tree_of({"/etc/old": b"old", "/usr/shared": b"shared"})
NEW = tree_of({"/etc/new": b"new", "/var/lib/deep": b"deep"}, OLD)
EXPECTED = {tree.digest: contents(tree) for tree in (OLD, NEW)}


def sound_images(store):
    records = list(store.images())
    assert len(records) == len(list(store.path.glob("records/*/*.record")))
    assert all(contents(store.tree(record)) == EXPECTED[record.digest] for record in records)
    return records


@pytest.mark.parametrize("start", ["no store", "one image", "no index"])
def test_a_kill_at_any_point_of_a_commit_loses_nothing(tmp_path, commit, start):
    if start != "no store":
        with Store(tmp_path / "model") as store:
            commit(store, OLD)
    if start == "no index":
        (tmp_path / "model/index.sqlite").unlink()
    before = 0 if start == "no store" else 1

    def build(folder, point):
        children.die_after_write(point)
        commit(Store(folder), NEW)

    counts = []
    for point in itertools.count(1):
        folder = tmp_path / str(point)
        if before:
            shutil.copytree(tmp_path / "model", folder)
        status = children.status_of(children.start(build, folder, point))
        if status == 0:
            break
        assert status == -signal.SIGKILL
        with Store(folder) as store:
            counts.append(len(sound_images(store)) - before)
            store.clear_leftovers()
            assert [*folder.glob("unfinished/*"), *folder.glob(".*")] == []
            assert commit(store, NEW) == sound_images(store)[-1] == store.newest("app")
    assert counts == sorted(counts)
    assert (counts[0], counts[-1]) == (0, 1)


def test_a_kill_inside_a_transaction_of_the_index_is_rolled_back(folder, commit):
    with Store(folder) as store:
        record = commit(store, OLD)

    def die_while_writing():
        index = sqlite3.connect(folder / "index.sqlite", isolation_level=None)
        index.executescript(
            "PRAGMA cache_size = 1; BEGIN; DELETE FROM images; CREATE TABLE t AS SELECT zeroblob(5000000)"
        )
        os.kill(os.getpid(), signal.SIGKILL)

    assert children.status_of(children.start(die_while_writing)) == -signal.SIGKILL
    assert (folder / "index.sqlite-journal").stat().st_size > 0
    with Store(folder) as store:
        assert sound_images(store) == [record]


def test_all_that_a_record_needs_is_synced_before_it(store, commit, monkeypatch):
    commit(store, OLD)
    steps, fsync, replace = [], os.fsync, os.replace

    def place(path):
        top, *rest = Path(path).relative_to(store.path).parts
        return top + "/*" * len(rest)

    def noting_fsync(descriptor):
        steps.append(f"sync {place(os.readlink(f'/proc/self/fd/{descriptor}'))}")
        fsync(descriptor)

    def noting_replace(source, destination):
        with contextlib.closing(sqlite3.connect(store.path / "index.sqlite")) as index:
            [counts] = index.execute("SELECT (SELECT count(*) FROM packs), (SELECT count(*) FROM images)")
        steps.append(f"name {place(destination)}, with {counts} packs and images indexed")
        replace(source, destination)

    monkeypatch.setattr(os, "fsync", noting_fsync)
    monkeypatch.setattr(os, "replace", noting_replace)
    commit(store, NEW)
    assert steps == [
        "sync unfinished/*",
        "name packs/*, with (1, 1) packs and images indexed",
        "sync packs",
        "sync records",
        "sync unfinished/*",
        "name records/*/*, with (2, 2) packs and images indexed",
        "sync records/*",
    ]


def test_only_the_leftovers_of_the_dead_are_cleared(store, commit):
    commit(store, OLD)
    (store.path / "unfinished/abandoned").write_bytes(b"half a pack")
    with AtomicFile(store.path / "unfinished") as live:
        store.clear_leftovers()
        assert list((store.path / "unfinished").iterdir()) == [live.path]


def test_the_objects_lock_keeps_commits_and_removals_apart(store, commit, log):
    commit(store, OLD)
    lock, could_lock = store.path / "locks/objects", []
    with locked(lock, Deadline()), pytest.raises(TimeLimitError):
        store.commit(draft_of(NEW), NEW, log, Deadline().within(0.05, "the build", "wait"))

    def chunks():
        with lock.open() as file:
            could_lock.append(try_lock(file.fileno()))
        yield b"content"

    commit(store, with_streamed_file(OLD, b"/file", chunks))
    assert could_lock == [True, False]  # It is read once for its digest, and once by the commit.


@needs_root
def test_a_full_disk_stores_no_image_and_harms_none(tmp_path, commit):
    def fill_and_commit(disk):
        children.mount_tmpfs(disk, 1 << 20)
        faults = []
        for pages in range(24):
            shutil.rmtree(disk / "store", ignore_errors=True)
            with Store(disk / "store") as store:
                old = commit(store, OLD)
            if pages % 2:
                (disk / "store/index.sqlite").unlink()
            free = shutil.disk_usage(disk).free
            (disk / "filler").write_bytes(bytes(free - pages * 4096))
            with Store(disk / "store") as store:
                assert sound_images(store) == [old]
                try:
                    new = commit(store, NEW)
                except StoreError as error:
                    faults.append(error)
                    assert sound_images(store) == [old]
                    assert list(disk.glob("store/unfinished/*")) == []
                    (disk / "filler").write_bytes(b"")
                    new = commit(store, NEW)
                assert sound_images(store) == [old, new]
            (disk / "filler").unlink()
        assert 5 < len(faults) < 24
        assert all(os.strerror(errno.ENOSPC) in f.message or "disk is full" in f.message for f in faults)

    (tmp_path / "disk").mkdir()
    children.run(fill_and_commit, tmp_path / "disk")


@needs_root
@pytest.mark.parametrize("has_index", [True, False])
def test_a_store_that_may_only_be_read_can_be_read(commit, has_index):
    def exported(store):
        formats.write(
            ExportRequest(ExportedImage(record, store.tree(record)), stream := io.BytesIO(), Deadline()),
            "tar",
        )
        return stream.getvalue()

    def read_as_nobody(folder):
        children.become_nobody()
        with Store(folder) as store:
            assert sound_images(store) == [store.find("app")] == [record]
            assert exported(store) == archive
            store.clear_leftovers()
            for write in (lambda: commit(store, NEW), lambda: store.confirm(record, "new", 1.0)):
                with pytest.raises(StoreError, match=r"Permission denied|readonly"):
                    write()

    def open_as_nobody(folder):
        children.become_nobody()
        with pytest.raises(StoreError, match=r"Permission denied\n.*store's owner"):
            Store(folder)

    # Not tmp_path, which only its owner can reach.
    with tempfile.TemporaryDirectory() as name:
        with Store(Path(name)) as store:
            record = commit(store, OLD)
            archive = exported(store)
        if not has_index:
            os.unlink(f"{name}/index.sqlite")
        children.run(open_as_nobody, Path(name))
        for path in (Path(name), *Path(name).rglob("*")):
            path.chmod(0o755)
        children.run(read_as_nobody, Path(name))


def build_many(store, commit, worker):
    for seed in random.Random(worker).sample(range(8), 5):
        record = commit(store, random_tree(seed), f"stream-{seed % 2}", tags={"seed": str(seed)})
        store.clear_leftovers()
        assert store.confirm(record, "again", 1.0) == store.find(record.name)


def assert_all_were_built(store, workers):
    records = list(store.images())
    assert len({record.name for record in records}) == len(records) == 5 * workers
    for record in records:
        assert contents(store.tree(record)) == contents(random_tree(int(record.tags["seed"])))


def test_processes_create_and_fill_one_store_at_once(folder, commit):
    builders = [children.start(lambda n=n: build_many(Store(folder), commit, n)) for n in range(8)]
    assert [children.status_of(builder) for builder in builders] == [0] * 8
    with Store(folder) as store:
        assert_all_were_built(store, 8)


def test_threads_share_one_store(store, commit):
    with ThreadPoolExecutor(6) as pool:
        list(pool.map(lambda worker: build_many(store, commit, worker), range(6)))
        list(pool.map(lambda _: assert_all_were_built(store, 6), range(3)))
