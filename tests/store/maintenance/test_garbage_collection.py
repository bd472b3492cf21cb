"""Expiry, deletion and the collection of a local store."""

import shutil
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from imaginator.deadline import Deadline
from imaginator.errors import ImageNotFoundError, StoreError, UsageError
from imaginator.store.maintenance.deletion import plan_deletion
from imaginator.store.maintenance.garbage_collection import collect
from imaginator.store.maintenance.retention import KeepRule
from imaginator.store.store import Store
from tests.store import children
from tests.store.stores import (
    PAST,
    assert_sound,
    copies_of,
    damage,
    exports,
    flip,
    names,
    noise,
    packed_size,
    packs_in,
    tree_with,
)
from tests.trees import contents, random_tree, tree_of, with_streamed_file


def test_an_expiry_changes_and_outlives_the_index(store, commit):
    first, second = commit(store, tree_with(1), expires=1234.5), commit(store, tree_with(1))
    assert (store.expiry(first), store.expiry(second)) == (1234.5, None)
    store.set_expiry(first, None)
    store.set_expiry(second, 0.0)
    (store.path / "index.sqlite").unlink()
    assert [store.expiry(record) for record in store.images()] == [None, 0.0]
    for impossible in (-1.0, float("nan"), 1e12):
        with pytest.raises(UsageError):
            store.set_expiry(first, impossible)


def test_a_deleted_image_passes_on_neither_its_name_nor_its_expiry(store, commit, clock):
    first = commit(store, tree_with(1), expires=PAST)
    store.delete(first.name)
    collect(store)
    for act in (lambda: store.delete(first.name), lambda: store.set_expiry(first, None)):
        with pytest.raises(ImageNotFoundError):
            act()
    second = commit(store, tree_with(2), expires=PAST)
    assert second.name != first.name
    for lost in (*store.path.glob("records/*/*.record"), store.path / "index.sqlite"):
        lost.unlink()
    assert [store.expiry(commit(store, tree_with(3))) for _ in range(2)] == [None, None]


def test_a_source_image_is_deleted_only_with_its_children_or_by_force(store, commit):
    base = commit(store, tree_with(1), "base")
    app = commit(store, tree_with(2), source_image=base.name)
    with pytest.raises(StoreError, match=f"is the source image of {app.name}"):
        plan_deletion(store, ["base"], force=False)
    assert plan_deletion(store, ["base", "app", base.name], force=False) == [app.name, base.name]
    assert plan_deletion(store, ["base"], force=True) == [base.name]
    flip(*store.path.glob("records/app*/*"), 40)
    assert plan_deletion(store, [app.name], force=False) == [app.name]


def test_a_collection_frees_what_its_dry_run_says(store, commit):
    old = commit(store, tree_with(1, 2, 3), expires=PAST)
    commit(store, tree_with(4), expires=PAST)
    new = commit(store, tree_with(1, 5), expires=PAST)
    before, size, archive = sorted(store.path.rglob("*")), packed_size(store.path), exports(store)[new.name]
    forecast = collect(store, dry_run=True)
    assert sorted(store.path.rglob("*")) == before
    assert collect(store) == forecast
    assert forecast.images.removed[old.name] == "expired"
    assert (forecast.removed_packs, forecast.written_packs) == (2, 1)
    assert 60_000 < forecast.freed == size - packed_size(store.path)
    assert exports(store) == {new.name: archive}
    assert len(list(store.path.glob("records/*/*"))) == 2
    assert_sound(store)
    assert collect(store).removed_packs == 0


def test_collecting_nothing_makes_no_store(folder):
    assert collect(Store(folder, create=False)).freed == 0
    assert not folder.exists()


def test_a_directory_that_lost_its_files_is_not_trusted(store, commit):
    """The pack with the directories is too useful to rewrite, and the one with their file goes."""
    first = commit(store, tree_of({"/file": noise(1)}))
    nested = tree_of({"/a/b/c": noise(1), "/large": noise(2, 200_000)})
    second = commit(store, nested)
    commit(store, tree_of({"/large": noise(2, 200_000)}))
    store.delete(first.name)
    store.delete(second.name)
    collect(store)
    assert list(copies_of(store.path, noise(1))) == []
    assert store.index.stored([nested.root.digest]) == {nested.root.digest: False}
    assert contents(store.tree(commit(store, nested))) == contents(nested)


def test_many_small_packs_become_one(store, commit):
    for seed in range(18):
        commit(store, tree_with(seed, size=10))
    before = exports(store)
    collect(store)
    assert len(packs_in(store.path)) == 1
    assert exports(store) == before


def test_the_packs_and_files_of_a_killed_commit_go(store, other, commit):
    commit(store, tree_with(1))
    before = packs_in(store.path)
    commit(other, tree_with(1, 2))
    shutil.copytree(other.path / "packs", store.path / "packs", dirs_exist_ok=True)
    (store.path / "unfinished/half").write_bytes(b"half a pack")
    collect(store)
    assert (packs_in(store.path), list(store.path.glob("unfinished/*"))) == (before, [])


@pytest.mark.parametrize("copy", [0, 1])
def test_of_two_copies_the_sound_one_stays(store, other, commit, copy):
    record = commit(store, tree_with(1))
    commit(other, tree_with(1, 2))
    shutil.copytree(other.path / "packs", store.path / "packs", dirs_exist_ok=True)
    damage(store.path, noise(1), copy)
    collect(store)
    assert contents(store.tree(record)) == contents(tree_with(1))
    assert_sound(store)


@pytest.mark.parametrize(
    ("files", "offset"),
    [("records/*/*.record", 40), ("records/*/*.expiry", 0), ("packs/*", -1), ("packs/*", 20)],
)
def test_damage_that_hides_what_is_needed_stops_a_collection(store, commit, files, offset):
    commit(store, tree_with(1), expires=PAST)
    [path], before = store.path.glob(files), packs_in(store.path)
    flip(path, offset)
    with pytest.raises(StoreError, match=f"{path} is damaged"):
        collect(store)
    assert packs_in(store.path) == before


def test_a_reader_goes_on_while_its_pack_is_rewritten(store, commit):
    whole = tree_of({"/large": noise(1, 2_500_000), "/small": noise(2)})
    commit(store, tree_of({"/waste": noise(3, 500_000)}, whole), expires=PAST)
    tree = store.tree(commit(store, whole))
    chunks = tree.stream(tree.get(b"/large"))
    start = next(chunks)
    with Store(store.path) as collector:
        assert collect(collector).written_packs == 1
    assert start + b"".join(chunks) == noise(1, 2_500_000)
    assert contents(tree) == contents(whole)


@pytest.mark.parametrize("how", ["expired", "deleted"])
def test_an_image_stays_readable_until_its_reader_is_done(store, commit, how):
    record = commit(store, tree_with(1), expires=PAST)
    newest = commit(store, tree_with(2))
    tree = store.tree(record)
    if how == "deleted":
        store.delete(record.name)
    assert collect(store).images.spared == ({} if how == "deleted" else {record.name: "in use"})
    assert contents(tree) == contents(tree_with(1))
    del tree
    assert collect(store).freed > 19_000
    assert (names(store), len(list(store.path.glob("records/*/*.*")))) == ([newest.name], 1)
    with pytest.raises(ImageNotFoundError, match="has been deleted"):
        contents(store.tree(record))


def test_a_held_parent_outlives_a_collection_with_its_source(store, commit):
    root = commit(store, tree_with(1), "root", expires=PAST)
    parent = commit(store, tree_with(2), "base", expires=PAST, source_image=root.name)
    commit(store, tree_with(3), "root")
    commit(store, tree_with(4), "base")
    with store.holding(parent) as exists:
        assert exists
        assert collect(store).images.removed == {}
    assert list(collect(store).images.removed) == [parent.name, root.name]
    with store.holding(parent) as exists:
        assert not exists


def test_an_object_that_a_commit_has_found_present_outlives_its_only_image(store, commit):
    only = commit(store, tree_with(1), "other")
    is_armed, has_waited, collections = [], threading.Event(), []

    def last_file():
        if is_armed:  # The commit has passed /srv by now.
            with Store(store.path) as deleter:
                deleter.delete(only.name)
            collections.append(pool.submit(collect, collector, progress=lambda _: has_waited.set()))
            collections[0].add_done_callback(lambda _: has_waited.set())
            assert has_waited.wait(60)
        yield b"last"

    tree = with_streamed_file(tree_with(1), b"/z", last_file)
    is_armed.append(True)
    with Store(store.path) as collector, ThreadPoolExecutor() as pool:
        record = commit(store, tree)
        collections[0].result()
    assert contents(store.tree(record))[b"/srv/1/data"] == noise(1)
    assert_sound(store)


def test_a_pack_goes_only_after_its_replacement_and_the_deletions_are_synced(store, commit, monkeypatch):
    commit(store, tree_with(1, 2), expires=PAST)
    commit(store, tree_with(1))
    steps = children.note_steps(monkeypatch, store.path)
    collect(store)
    order = ["remove records", "sync records", "sync unfinished", "name packs", "sync packs", "remove packs"]
    remaining = iter(steps[: steps.index("remove packs") + 1])
    assert all(step in remaining for step in order)


@children.needs_root
def test_a_disk_without_a_free_byte_can_be_collected(tmp_path, commit):
    def fill_and_collect():
        children.mount_tmpfs(tmp_path / "disk", 2 << 20)
        with Store(tmp_path / "disk/store") as store:
            store.delete(commit(store, tree_with(1, size=300_000)).name)
            store.delete(commit(store, tree_with(2, 3, size=100_000)).name)
            record = commit(store, tree_with(2, size=100_000))
            children.fill(tmp_path / "disk", 0)
            assert collect(store).freed > 400_000
            assert contents(store.tree(record)) == contents(tree_with(2, size=100_000))
            assert_sound(store)

    (tmp_path / "disk").mkdir()
    children.run(fill_and_collect)


def test_eight_processes_that_build_delete_and_collect_lose_nothing(folder, commit):
    def work(number):
        with Store(folder) as store:
            for turn in range(5):
                # The few trees come and go all the time, so commits keep finding doomed objects.
                seed = (number + turn) % 3
                passing = commit(store, random_tree(seed, 12), f"passing-{number}")
                assert contents(store.tree(passing)) == contents(random_tree(seed, 12))
                store.delete(passing.name)
                kept = commit(store, tree_with(seed, 10 + number), f"kept-{number}", expires=PAST)
                collect(store, deadline=Deadline().within(100, "the collection", "look for a deadlock"))
                assert contents(store.tree(kept)) == contents(tree_with(seed, 10 + number))

    workers = [children.start(work, number) for number in range(8)]
    assert [children.status_of(worker) for worker in workers] == [0] * 8
    with Store(folder) as store:
        collect(store, [KeepRule("*", 1)])
        found = [contents(store.tree(record)) for record in store.images()]
        assert found == [contents(tree_with((number + 4) % 3, 10 + number)) for number in range(8)]
        assert_sound(store)
