"""Push, pull, build and patch, with a real server as the remote."""

import os
import time

import pytest

from imaginator.engine.progress.events import Status
from imaginator.errors import ImageNotFoundError, StoreError, UsageError
from imaginator.progress import Notice
from imaginator.store.journals.decisions import Author, revoke
from imaginator.store.maintenance.garbage_collection import collect
from imaginator.store.maintenance.repair import repair
from imaginator.store.names import key_and_stamp
from imaginator.store.remotes.backends.http import Server
from imaginator.store.remotes.garbage_collection import collect_remote
from imaginator.store.remotes.pull.pulling import pull
from imaginator.store.remotes.push.pushing import push
from imaginator.store.remotes.transfer import TransferError
from tests.server.team import commit, remote_of
from tests.store.stores import assert_sound, copies_of, damage, exports, names, noise, tree_with
from tests.trees import random_tree, sample_tree, tree_of


@pytest.fixture
def remote(team):
    return remote_of(team["admin"])


def test_images_arrive_unchanged_and_only_what_is_missing_moves(
    site, team, remote, laptop, other, monkeypatch
):
    monkeypatch.setattr("imaginator.store.remotes.backends.http.MAX_READ_SIZE", 1 << 20)
    monkeypatch.setattr("imaginator.store.remotes.push.server_push.MAX_DIGESTS", 7)
    trees = [sample_tree(), tree_of({}), random_tree(1), tree_with(1, 2, 3)]
    records = [commit(laptop, tree, f"café & co/{n % 2}?") for n, tree in enumerate(trees)]
    assert sorted(push(laptop, [remote], records)[0].copied) == sorted(names(laptop))
    reader = remote_of(team["reader"])
    pull(other, reader, [])
    assert list(other.images()) == list(site.store.images()) == list(laptop.images())
    assert b"".join(other.log(records[0])) == b"the log\n"

    edited = commit(laptop, tree_of({"/srv/1/new": b"new"}, trees[-1]), source_image=records[-1].name)
    [sent] = push(laptop, [remote], [edited])
    assert (sent.copied, sent.present, sent.size < 3000) == ((edited.name,), (records[-1].name,), True)
    assert pull(other, reader, ["app"]).size < 6000
    assert push(laptop, [remote], [edited])[0].size == 0
    assert exports(other) == exports(laptop)
    assert_sound(site.store)
    assert list(site.path.glob("state/uploads/*/packs/*")) == []
    with pytest.raises(ImageNotFoundError):
        pull(other, reader, ["absent"])
    with pytest.raises(UsageError, match="collects its own store"):
        collect_remote(remote)


def test_confirmations_and_expiries_travel_and_never_go_back(site, remote, laptop, other):
    soon = float(int(time.time()) + 3600)
    record = commit(laptop, tree_with(1), expires=soon, inputs="first", confirmed=10.0)
    push(laptop, [remote], [record])
    pull(other, remote, [])
    assert other.expiry(record) == soon
    latest = laptop.confirm(record, "second", 20.5)
    laptop.set_expiry(record, None)
    push(laptop, [remote], [record])
    push(other, [remote], [record])
    pull(other, remote, [])
    for store in (site.store, other):
        assert (store.find("app"), store.expiry(record)) == (latest, None)


def test_a_builder_pushes_on_a_base_that_only_others_may_push_or_change(site, team, remote, laptop):
    base, builder = commit(laptop, tree_with(1), "base", confirmed=10.0), remote_of(team["builder"])
    app, events = commit(laptop, tree_with(1, 2), source_image=base.name), []
    with pytest.raises(TransferError, match=r"(?s)may not build or push base.*app/.* is left out"):
        push(laptop, [builder], [app])
    push(laptop, [remote], [base])
    laptop.confirm(base, "other inputs", 20.0)
    laptop.set_expiry(base, 1.0)
    assert push(laptop, [builder], [app], events.append)[0].copied == (app.name,)
    assert (site.store.find("base"), site.store.expiry(base)) == (base, None)
    assert len([it for it in events if isinstance(it, Notice) and "is left as it is" in it.message]) == 2


def test_interrupted_transfers_resume(site, remote, laptop, other, monkeypatch):
    monkeypatch.setattr("imaginator.store.remotes.packs.TRANSFER_PACK_SIZE", 100_000)
    monkeypatch.setattr("imaginator.store.packs.copying.WINDOW_SIZE", 200_000)
    record = commit(laptop, tree_with(*range(10), size=100_000))

    def stop_after_eight(event):
        if event.done > 850_000:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        push(laptop, [remote], [record], stop_after_eight)
    assert names(site.store) == []
    collect(site.store)
    assert 200_000 < push(laptop, [remote], [record])[0].size < 210_000
    with pytest.raises(KeyboardInterrupt):
        pull(other, remote, [], stop_after_eight)
    assert 200_000 < pull(other, remote, []).size < 210_000
    assert exports(other) == exports(laptop)


def test_what_is_collected_during_a_push_is_sent_after_all(site, remote, laptop, monkeypatch):
    doomed, call = [commit(site.store, tree_with(1), "old")], Server.call

    def collect_first(server, method, path, **options):
        if path == "/images" and doomed:
            site.store.delete(doomed.pop().name)
            collect(site.store)
        return call(server, method, path, **options)

    monkeypatch.setattr(Server, "call", collect_first)
    assert push(laptop, [remote], [commit(laptop, tree_with(1, 2))])[0].size > 40_000
    assert exports(site.store) == exports(laptop)


def test_damage_is_not_passed_on_and_a_push_mends_the_server(site, remote, laptop, other):
    record = commit(laptop, tree_with(1, 2))
    push(laptop, [remote], [record])
    damage(site.store.path, noise(1))
    with pytest.raises(TransferError, match="does not match its hash") as failure:
        pull(other, remote, [])
    assert "verify --repair" in failure.value.hint
    repair(site.store, [])
    assert 20_000 < push(laptop, [remote], [record])[0].size < 23_000
    pull(other, remote, [])
    assert exports(other) == exports(laptop)

    unsound, sound = commit(laptop, tree_with(3)), commit(laptop, tree_with(4))
    damage(laptop.path, noise(3))
    with pytest.raises(TransferError, match=f"{unsound.name} is left out"):
        push(laptop, [remote], [unsound, sound])
    assert (names(site.store), list(copies_of(site.store.path, noise(3)))) == ([record.name, sound.name], [])


@pytest.mark.extended
def test_the_commands_take_the_token_from_the_environment(site, team, make_site, tmp_path):
    url, author, colleague = team["admin"].url, make_site("author"), make_site("colleague")
    for each in (author, colleague):
        each.stream("app", {"files/etc/motd": "hello\n"})

    def as_user(user):
        return os.environ | {"IMAGINATOR_TOKEN": team[user].token if user else ""}

    author.cli("build", "app", "--push", url, env=as_user("admin"))
    assert exports(site.store) == exports(author.store)
    assert "set IMAGINATOR_TOKEN" in colleague.cli("pull", url, status=1, env=as_user(None)).stderr

    (root := tmp_path / "root").mkdir()
    colleague.cli("patch", "app", "--root", root, "--pull-from", url, env=as_user("reader"))
    assert (root / "etc/motd").read_text() == "hello\n"

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("IMAGINATOR_TOKEN", team["reader"].token)
        run = colleague.build("app", pull_from=url)
    assert run.statuses["app"] is Status.PULLED
    assert exports(colleague.store) == exports(author.store)


@pytest.mark.parametrize("lost", ["record", "journal"])
def test_a_file_that_the_server_has_lost_gives_its_followers_no_other_image(
    site, remote, laptop, other, lost
):
    push(laptop, [remote], records := [commit(laptop, tree_with(seed)) for seed in (1, 2)])
    key, stamp = key_and_stamp(records[-1].name)
    if lost == "journal":
        revoke(site.store, records[-1], Author("admin", "it leaks"))
    (site.store.layout.record(key, stamp) if lost == "record" else site.store.layout.journal(key)).unlink()
    with pytest.raises(StoreError, match="damaged"):
        pull(other, remote, ["app"])
    assert names(other) == []


def test_an_expiry_that_was_set_under_a_fast_clock_stops_no_push(site, remote, laptop):
    record, now = commit(laptop, tree_with(1)), time.time()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("time.time", lambda: now + 365 * 86400)
        laptop.set_expiry(record, 4e9)
    push(laptop, [remote], [record])
    laptop.set_expiry(record, 3e9)
    push(laptop, [remote], [record])
    assert site.store.expiry(record) == 3e9
