"""Push and pull, with a directory as the remote."""

import shutil
from pathlib import Path

import pytest

from imaginator.errors import ImageNotFoundError, StoreError, UsageError
from imaginator.store.names import key_and_stamp
from imaginator.store.remotes.backends.backend import RemoteError, TransientRemoteError
from imaginator.store.remotes.backends.kinds import open_remote
from imaginator.store.remotes.pull.pulling import pull
from imaginator.store.remotes.push.pushing import push
from imaginator.store.remotes.transfer import TransferError
from imaginator.store.store import Store
from tests.store import children
from tests.store.remotes.watching import watched
from tests.store.stores import assert_sound, damage, exports, flip, names, noise, packs_in, tree_with
from tests.trees import random_tree, sample_tree, tree_of


@pytest.fixture
def chain(store, commit):
    base = commit(store, tree_with(1, 2), "base")
    return base, commit(store, tree_with(1, 2, 3), source_image=base.name)


def test_images_arrive_unchanged_under_their_names(store, other, remote, commit):
    trees = [sample_tree(), tree_of({}), *map(random_tree, range(6))]
    records = [commit(store, tree, f"café/{n % 3}", extra={"a": [1, None]}) for n, tree in enumerate(trees)]
    push(store, [remote], records)
    assert sorted(pull(other, remote, []).copied) == sorted(names(store))
    assert (list(other.images()), exports(other)) == (list(store.images()), exports(store))
    assert b"".join(other.log(records[0])) == b"the log\n"
    assert_sound(other)
    assert Path(remote.url).stat().st_mode & 0o777 == 0o700


def test_objects_larger_than_a_window_travel(store, other, remote, commit, monkeypatch):
    monkeypatch.setattr("imaginator.store.packs.copying.WINDOW_SIZE", 1_200_000)
    push(store, [remote], [commit(store, tree_with(1, 2, size=2_700_000))])
    assert 5_400_000 < pull(other, remote, []).size < 5_420_000
    assert exports(other) == exports(store)


def test_sources_come_along_unless_told_not_to(store, other, remote, chain):
    base, app = chain
    assert push(store, [remote], [app], with_sources=False)[0].copied == (app.name,)
    assert pull(other, remote, ["app"]).copied == (app.name,)
    assert push(store, [remote], [app])[0][1:3] == ((base.name,), (app.name,))
    assert pull(other, remote, ["app"], with_sources=False).copied == ()
    assert pull(other, remote, [app.name])[1:3] == ((base.name,), (app.name,))


def test_only_what_is_missing_moves(store, other, remote, chain, commit):
    push(store, [remote], chain)
    pull(other, remote, ["app"])
    edited = commit(store, tree_of({"/srv/1/new": b"new"}, tree_with(1, 2, 3)), source_image=chain[0].name)
    assert push(store, [remote], [edited])[0].size < 3000
    assert pull(other, remote, ["app"]).size < 4000
    assert exports(other) == exports(store)
    requests = []
    push(store, [watched(remote.url, lambda *request: requests.append(request))], [edited])
    assert [name for _, name in requests if name.startswith("packs/")] == []


def test_confirmations_travel_and_never_go_back(store, other, remote, commit):
    record = commit(store, tree_with(1), inputs="first", confirmed=10.0)
    arm = commit(store, tree_with(2), variant="arm")
    assert remote.newest("app") is None
    push(store, [remote], [record, arm])
    pull(other, remote, [])
    for inputs, moment in [("first", 20.5), ("a comment was edited", 20.5)]:
        latest = store.confirm(record, inputs, moment)
        push(store, [remote], [record])
        requests = []
        assert (
            watched(remote.url, lambda _, name, seen=requests: seen.append(name)).newest("app", "") == latest
        )
        assert not any(name.startswith("packs") for name in requests)
    push(other, [remote], [record])
    assert list(remote.images("app")) == [latest, arm]
    pull(other, remote, [record.name])
    assert other.find(record.name) == latest
    newer = other.confirm(record, "newer", 30.0)
    pull(other, remote, [record.name])
    assert other.find(record.name) == newer


def test_the_latest_decision_on_an_expiry_wins(store, other, remote, commit, clock):
    record = commit(store, tree_with(1), expires=clock.now + 0.123)
    push(store, [remote], [record])
    pull(other, remote, [])
    assert other.expiry(record) == clock.now + 0.123
    for expires in (None, 7.0):
        other.set_expiry(record, expires)
        pull(other, remote, [])
        push(other, [remote], [record])
        push(store, [remote], [record])
        pull(store, remote, [])
        assert store.expiry(record) == other.expiry(record) == expires
    assert len(list(Path(remote.url).glob("records/*/*.expiry"))) == 1


def test_an_older_pulled_image_is_not_the_newest(store, other, remote, commit, clock):
    push(store, [remote], [old := commit(store, tree_with(1))])
    clock.now += 1
    new = commit(other, tree_with(2))
    pull(other, remote, ["app"])
    assert (other.find("app"), names(other)) == (new, [old.name, new.name])


@pytest.mark.parametrize("with_sources", [True, False])
def test_two_images_of_one_name_are_never_mixed(store, other, remote, commit, clock, with_sources):
    theirs = commit(other, tree_with(1), "base")
    push(other, [remote], [commit(other, tree_with(2), "their-app", source_image=theirs.name)])
    ours = commit(store, tree_with(3), "base")
    app, unrelated = commit(store, tree_with(4), source_image=ours.name), commit(store, tree_with(5), "tool")
    before = exports(store)
    refusal = f"(?s){ours.name} is one image in this store and another.*app/.* is left out"
    with pytest.raises(TransferError, match=refusal) as failure:
        push(store, [remote], [app, unrelated], with_sources=with_sources)
    assert failure.value.transfers[0].copied == (unrelated.name,)
    assert (remote.newest("base"), remote.newest("app")) == (theirs, None)
    with pytest.raises(TransferError, match=refusal):
        pull(store, remote, ["their-app"], with_sources=with_sources)
    assert exports(store) == before
    store.delete(ours.name)  # As the hint says.
    push(store, [remote], [commit(store, tree_with(3), "base")])
    assert len(list(remote.images("base"))) == 2


def test_of_two_pushes_of_one_name_at_once_the_second_is_refused(store, other, remote, commit, clock):
    ours, theirs = commit(store, tree_with(1), expires=1.0), commit(other, tree_with(2))

    def overtake(method, name):
        if method == "write" and name.endswith(".record"):
            push(other, [remote], [theirs])

    with pytest.raises(TransferError, match="is one image in this store and another"):
        push(store, [watched(remote.url, overtake)], [ours])
    [listed] = remote.listing().values()
    assert remote.image(listed)[::2] == (theirs, (None, 0))


def test_a_remote_that_fails_stops_no_other(store, other, chain, tmp_path):
    (tmp_path / "file").write_text("in the way")
    remotes = [
        open_remote(url) for url in (f"{tmp_path}/file/x", f"file://{tmp_path}/a%20b", f"{tmp_path}/c")
    ]
    with pytest.raises(TransferError, match="file/x") as failure:
        push(store, remotes, chain)
    assert [transfer.remote for transfer in failure.value.transfers] == [f"{tmp_path}/a b", f"{tmp_path}/c"]
    pull(other, remotes[1], [])
    assert exports(other) == exports(store)


def test_requests_are_retried_but_not_for_ever(store, other, remote, chain, monkeypatch):
    monkeypatch.setattr("imaginator.store.remotes.backends.files.PAUSES", (0, 0))
    seen, events = set(), []

    def fail_once(*request):
        if request not in seen:
            seen.add(request)
            raise TransientRemoteError("busy")

    def fail(*_):
        raise TransientRemoteError("still busy")

    push(store, [watched(remote.url, fail_once)], chain, events.append)
    pull(other, watched(remote.url, fail_once), [])
    assert exports(other) == exports(store)
    assert ("busy; trying again",) in events
    with pytest.raises(RemoteError, match="still busy"):
        pull(other, watched(remote.url, fail), [])


def test_interrupted_transfers_resume(store, other, remote, commit, monkeypatch):
    monkeypatch.setattr("imaginator.store.remotes.packs.TRANSFER_PACK_SIZE", 100_000)
    monkeypatch.setattr("imaginator.store.packs.copying.WINDOW_SIZE", 200_000)
    record = commit(store, tree_with(*range(10), size=100_000))

    def stop_after_eight(event):
        if event.done > 850_000:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        push(store, [remote], [record], stop_after_eight)
    assert remote.newest("app") is None
    assert 200_000 < push(store, [remote], [record])[0].size < 210_000
    with pytest.raises(KeyboardInterrupt):
        pull(other, remote, [], stop_after_eight)
    assert names(other) == []
    assert 200_000 < pull(other, remote, []).size < 210_000
    assert exports(other) == exports(store)


def test_damage_is_not_passed_on_and_a_push_mends_a_remote(store, other, remote, chain):
    push(store, [remote], chain)
    pack = damage(remote.url, noise(3))
    with pytest.raises(TransferError, match=f"cannot take {chain[1].name} .*{pack} is damaged"):
        pull(other, remote, [])
    assert names(other) == [chain[0].name]
    assert_sound(other)
    pack.unlink()  # As the hint says.
    push(store, [remote], chain)
    pull(other, remote, [])
    assert exports(other) == exports(store)

    shutil.rmtree(remote.url)
    pack = damage(store.path, noise(1))
    with pytest.raises(TransferError, match=f"{pack} is damaged"):
        push(store, [open_remote(remote.url)], chain)
    assert (list(remote.images()), packs_in(remote.url)) == ([], [])


def test_all_that_a_record_needs_is_synced_before_it(store, other, remote, commit, monkeypatch):
    record = commit(store, tree_with(1))
    for top, transfer in [
        (Path(remote.url), lambda: push(store, [remote], [record])),
        (other.path, lambda: pull(other, remote, [])),
    ]:
        steps = children.note_steps(monkeypatch, top)
        transfer()
        steps = [step for step in steps if not step.startswith("remove")]
        for folder in ("packs", "records"):
            at = steps.index(f"name {folder}")
            assert steps[at - 1 : at + 2] == ["sync unfinished", f"name {folder}", f"sync {folder}"]
        assert steps.index("name packs") < steps.index("name records")


def test_eight_machines_start_one_remote_at_once(tmp_path, remote, commit):
    def build_and_push(number):
        with Store(tmp_path / str(number)) as store:
            push(store, [open_remote(remote.url)], [commit(store, tree_with(100, number), f"app-{number}")])

    machines = [children.start(build_and_push, number) for number in range(8)]
    assert [children.status_of(machine) for machine in machines] == [0] * 8
    with Store(tmp_path / "all") as store:
        pull(store, remote, [])
        assert [record.digest for record in store.images()] == [tree_with(100, n).digest for n in range(8)]
        assert_sound(store)


def test_what_is_no_remote_is_left_alone(store, other, remote, chain):
    for url in ("", "ftp://user:secret@host/", "file://host/path", "a\0b"):
        with pytest.raises(UsageError) as refusal:
            open_remote(url)
        assert "secret" not in str(refusal.value)
    with pytest.raises(StoreError, match="there is no remote at"):
        pull(other, remote, [])
    with pytest.raises(StoreError, match="is not empty and is not a remote"):
        push(store, [open_remote(str(other.path))], chain)
    push(store, [remote], chain)
    for reference in ("ap", "app/2020-01-01:00:00:00", "../.."):
        with pytest.raises(ImageNotFoundError):
            pull(other, remote, [reference])
    Path(remote.url, "format").write_text("imaginator remote 2\n")
    with pytest.raises(StoreError, match="upgrade imaginator"):
        pull(other, open_remote(remote.url), [])


def test_a_link_in_a_remote_leads_no_write_outside(store, remote, chain, tmp_path):
    remote.create()
    (tmp_path / "outside").mkdir()
    Path(remote.url, "packs").symlink_to(tmp_path / "outside")
    with pytest.raises(StoreError, match="is a symbolic link"):
        push(store, [remote], chain)
    assert list((tmp_path / "outside").iterdir()) == []


def test_a_damaged_expiry_here_stops_no_other_image_of_a_pull(store, other, remote, commit):
    harmed, sound = (commit(store, tree_with(1), stream, expires=2e9) for stream in "ab")
    push(store, [remote], [harmed, sound])
    pull(other, remote, [])
    flip(other.layout.expiry(*key_and_stamp(harmed.name)), 0)
    store.set_expiry(sound, 3e9)
    push(store, [remote], [sound])
    with pytest.raises(TransferError, match=f"(?s)is damaged.*imaginator expire {harmed.name}"):
        pull(other, remote, [])
    assert other.expiry(sound) == 3e9


def test_a_damaged_source_here_stops_only_what_was_built_on_it(store, other, remote, commit, chain, tmp_path):
    base, app = chain
    push(store, [first := open_remote(str(tmp_path / "first"))], [base])
    pull(other, first, [])
    flip(other.layout.record(*key_and_stamp(base.name)), 0)
    push(store, [remote], [app, unrelated := commit(store, tree_with(4), "tool")], with_sources=False)
    with pytest.raises(TransferError, match=f"{app.name} is left out: the record .* is damaged") as caught:
        pull(other, remote, [])
    assert caught.value.transfers[0].copied == (unrelated.name,)
