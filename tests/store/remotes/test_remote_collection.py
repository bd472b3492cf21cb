"""The collection of a remote, alone and at every point of other work on it."""

import itertools
import random
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from imaginator.store.journals.decisions import Author, set_channel
from imaginator.store.maintenance.retention import KeepRule
from imaginator.store.remotes.backends.kinds import open_remote
from imaginator.store.remotes.garbage_collection import collect_remote
from imaginator.store.remotes.pull.pulling import pull
from imaginator.store.remotes.push.pushing import push
from imaginator.store.store import Store
from tests.store.remotes.watching import watched
from tests.store.stores import PAST, exports, packed_size, packs_in, tree_with


@pytest.fixture(autouse=True)
def one_request_at_a_time(monkeypatch):
    for module in (
        "packs.catalogue",
        "remotes.remote",
        "remotes.push.outgoing",
        "remotes.garbage_collection",
    ):
        monkeypatch.setattr(f"imaginator.store.{module}.map_in_threads", lambda f, items, _: map(f, items))
    monkeypatch.setattr("os.fsync", lambda _: None)


@pytest.fixture
def old(store, remote, commit):
    """An expired image on the remote, whose pack the newest needs a part of."""
    push(store, [remote], [old := commit(store, tree_with(1, 2, 3, size=2000), "base", expires=PAST)])
    push(store, [remote], [commit(store, tree_with(3, size=2000), "base")])
    return old


def pulled(url, tmp_path):
    """The exports of all that the remote has, as a new machine gets them."""
    shutil.rmtree(tmp_path / "new", ignore_errors=True)
    with Store(tmp_path / "new") as store:
        pull(store, open_remote(str(url)), [])
        return exports(store)


def at_every_request(model, tmp_path, outer, inner):
    """Runs all of `inner` before each request of `outer` in turn, and yields the remote's folder."""
    for point in itertools.count(1):
        top, requests, calls = shutil.copytree(model, tmp_path / f"at-{point}"), itertools.count(1), []

        def before(*_, top=top, requests=requests, point=point, calls=calls):
            if next(requests) == point:
                calls.append(inner(open_remote(str(top))))

        outer(watched(top, before))
        if not calls:
            assert point > 8
            return
        yield top


def test_a_collection_frees_what_its_dry_run_says(store, remote, old, tmp_path):
    before, size = sorted(Path(remote.url).rglob("*")), packed_size(remote.url)
    forecast = collect_remote(remote, dry_run=True)
    assert sorted(Path(remote.url).rglob("*")) == before
    assert collect_remote(remote) == forecast
    assert forecast.images.removed == {old.name: "expired"}
    assert 4000 < forecast.freed == size - packed_size(remote.url)
    store.delete(old.name)
    assert pulled(remote.url, tmp_path) == exports(store)
    left = [path.suffix or path.name for path in Path(remote.url).rglob("*") if path.is_file()]
    assert sorted(left) == [".pack", ".pack", ".record", "format"]


def test_keep_rules_apply(store, remote, commit):
    push(store, [remote], records := [commit(store, tree_with(n)) for n in range(4)])
    collect_remote(remote, [KeepRule("a*", 2)])
    assert list(remote.images()) == records[2:]


@pytest.mark.parametrize("is_built_on", [False, True])
@pytest.mark.parametrize("interrupted", ["push", pytest.param("collection", marks=pytest.mark.extended)])
def test_a_push_that_needs_what_is_being_collected_is_unharmed(
    store, remote, old, commit, tmp_path, interrupted, is_built_on
):
    new = commit(store, tree_with(1, 4, size=2000), source_image=old.name if is_built_on else None)
    expected = exports(store)
    if not is_built_on:
        del expected[old.name]
    works = [lambda remote: push(store, [remote], [new]), collect_remote]
    for top in at_every_request(remote.url, tmp_path, *works[:: 1 if interrupted == "push" else -1]):
        assert pulled(top, tmp_path).items() >= expected.items()
        collect_remote(open_remote(str(top)))
        assert pulled(top, tmp_path) == expected
        assert [*top.glob("condemned/*"), *top.glob("claims/*")] == []


@pytest.mark.parametrize("work", ["a child is pushed", "its expiry is lifted", "a channel moves to it"])
def test_a_collection_that_is_killed_at_any_point_keeps_an_image_that_is_wanted_meanwhile(
    store, remote, old, commit, tmp_path, work
):
    """The other work comes just before the record is deleted, and each later state is that of a kill."""
    states, is_done = [], []

    def before(method, name):
        if is_done:
            states.append(shutil.copytree(remote.url, tmp_path / f"killed-{len(states)}"))
        elif method == "delete" and ".record" in name:
            is_done.append(True)
            if work == "a child is pushed":
                push(store, [remote], [commit(store, tree_with(4, size=2000), source_image=old.name)])
            elif work == "its expiry is lifted":
                store.set_expiry(old, None)
                push(store, [remote], [old])
            else:
                set_channel(remote, "base@stable", old.name, Author("test"))

    collect_remote(watched(remote.url, before))
    assert len(states) > 8
    for top in states:
        assert pulled(top, tmp_path) == exports(store)
    first = open_remote(str(states[0]))
    collect_remote(first, abandoned_after=-1)
    assert pulled(first.url, tmp_path) == exports(store)
    assert len([*states[0].glob("records/base*/*.record")]) == 2  # For older releases.
    assert [*states[0].glob("records/*/*.condemned")] == []


def test_a_spare_goes_with_its_image(store, remote, old):
    def push_again(method, name):
        if method == "delete" and ".record" in name:
            push(store, [remote], [old])

    assert collect_remote(watched(remote.url, push_again)).images.removed == {}
    assert collect_remote(remote).images.removed == {old.name: "expired"}
    assert [path.suffix for path in Path(remote.url).glob("records/*/*")] == [".record"]


def test_a_claim_that_comes_between_the_plan_and_the_marks_saves_its_pack(
    store, remote, old, commit, tmp_path
):
    """The push checks for the last time before the first mark, and ends after the last deletion."""
    new, pushes = commit(store, tree_with(1, 4, size=2000)), []
    has_checked, is_collected = threading.Event(), threading.Event()

    def wait_with_the_record(method, name):
        if method == "write" and name.endswith(".record"):
            has_checked.set()
            assert is_collected.wait(60)

    def start_the_push(method, name):
        if method == "write" and name.startswith("condemned/") and not pushes:
            pushes.append(pool.submit(push, store, [watched(remote.url, wait_with_the_record)], [new]))
            assert has_checked.wait(60)

    with ThreadPoolExecutor() as pool:
        collect_remote(watched(remote.url, start_the_push))
        is_collected.set()
        pushes[0].result()
    store.delete(old.name)
    assert pulled(remote.url, tmp_path) == exports(store)
    assert collect_remote(remote).freed > 2000
    assert pulled(remote.url, tmp_path) == exports(store)


def test_an_expiry_that_is_lifted_during_a_collection_saves_the_image(store, remote, old, tmp_path):
    store.set_expiry(old, None)
    expected = exports(store)
    for top in at_every_request(remote.url, tmp_path, collect_remote, lambda it: push(store, [it], [old])):
        assert pulled(top, tmp_path) == expected


def test_a_pull_follows_objects_into_new_packs(store, remote, old, tmp_path):
    store.delete(old.name)

    def pull_newest(remote):
        with Store(Path(f"{remote.url}-store")) as machine:
            pull(machine, remote, ["base"])
            assert exports(machine) == exports(store)

    assert list(at_every_request(remote.url, tmp_path, pull_newest, collect_remote))


def test_a_killed_push_keeps_its_packs_until_it_is_abandoned(store, remote, old, commit, tmp_path):
    def copy_the_remote(method, name):
        if method == "write" and name.endswith(".record"):
            shutil.copytree(remote.url, tmp_path / "killed")

    collect_remote(remote)
    before = packed_size(remote.url)
    push(store, [watched(remote.url, copy_the_remote)], [commit(store, tree_with(9), expires=PAST)])
    killed = open_remote(str(tmp_path / "killed"))
    assert collect_remote(killed)[2:] == (0, 0, 0, 1)
    assert collect_remote(killed, abandoned_after=-1).pushes_in_flight == 0
    assert packed_size(killed.url) == before
    assert [*Path(killed.url).glob("claims/*"), *Path(killed.url).glob("records/app*/*")] == []


def test_a_push_that_was_taken_for_dead_sends_its_packs_again(store, remote, commit, tmp_path):
    record, collections = commit(store, tree_with(1)), []

    def sleep_for_a_day(*_):
        if packs_in(remote.url) and not collections:
            collections.append(collect_remote(remote, abandoned_after=-1))

    push(store, [watched(remote.url, sleep_for_a_day)], [record])
    assert collections[0].removed_packs == 1
    assert pulled(remote.url, tmp_path) == exports(store)


class Turns:
    """Lets one of several threads run at a time, and changes between them at seeded requests."""

    def __init__(self, seed, count):
        self._rng, self._changed = random.Random(seed), threading.Condition()
        self._alive = list(range(count))
        self._turn = self._rng.randrange(count)

    def run(self, number, url, work):
        def before(*_):
            with self._changed:
                if self._turn == number and self._rng.random() < 0.15:
                    self._pass_on()
                assert self._changed.wait_for(lambda: self._turn == number, 100)

        try:
            work(watched(url, before))
        finally:
            with self._changed:
                self._alive.remove(number)
                self._pass_on()

    def _pass_on(self):
        self._turn = self._rng.choice(self._alive or [None])
        self._changed.notify_all()


@pytest.mark.parametrize(
    "seed", [*range(8), *(pytest.param(n, marks=pytest.mark.extended) for n in range(8, 40))]
)
def test_two_pushes_and_two_collections_at_once_lose_nothing(
    store, other, remote, old, commit, tmp_path, seed
):
    ours, theirs = (
        commit(store, tree_with(1, 4, size=2000), "a"),
        commit(other, tree_with(2, 4, size=2000), "b"),
    )
    works = [
        lambda it: push(store, [it], [ours]),
        lambda it: push(other, [it], [theirs]),
        *[collect_remote] * 2,
    ]
    turns = Turns(seed, len(works))
    with ThreadPoolExecutor(len(works)) as pool:
        list(pool.map(turns.run, itertools.count(), itertools.repeat(remote.url), works))
    store.delete(old.name)
    assert pulled(remote.url, tmp_path) == exports(store) | exports(other)
