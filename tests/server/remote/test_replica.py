"""A replica."""

import time

import pytest

from imaginator.errors import StoreError
from imaginator.server.remote.replica import follow
from imaginator.store.remotes.backends.http import Server
from imaginator.store.remotes.transfer import TransferError
from tests.server.servers import eventually, serving_site, tokens_of
from tests.server.team import commit
from tests.store.stores import assert_sound, damage, exports, names, noise, tree_with


@pytest.fixture
def url(team, monkeypatch):
    monkeypatch.setenv("IMAGINATOR_TOKEN", team["reader"].token)
    return team["reader"].url


def test_it_takes_images_and_their_notes_and_an_idle_round_costs_two_requests(site, url, other, monkeypatch):
    base = commit(site.store, tree_with(1), "base")
    app = commit(site.store, tree_with(1, 2), source_image=base.name)
    assert follow(other, url) == [base.name, app.name]
    confirmed, expires = site.store.confirm(app, "new inputs", 20.0), float(int(time.time()) + 3600)
    site.store.set_expiry(base, expires)
    assert follow(other, url) == []
    assert (other.find("app"), other.expiry(base), exports(other)) == (
        confirmed,
        expires,
        exports(site.store),
    )

    paths, call = [], Server.call
    monkeypatch.setattr(Server, "call", lambda *given, **more: paths.append(given[2]) or call(*given, **more))
    assert (follow(other, url), paths) == ([], ["/format", "/records"])


def test_each_side_keeps_what_the_other_collects(site, url, other):
    first, second = (commit(site.store, tree_with(seed)) for seed in (1, 2))
    follow(other, url)
    other.delete(first.name)
    site.store.discard(second.name)
    site.store.confirm(first, "new inputs", 20.0)
    site.store.set_expiry(first, 1.0)
    commit(site.store, tree_with(3), "base")
    assert len(follow(other, url)) == 1
    assert [image.name for image in other.images("app")] == [second.name]
    site.store.set_expiry(first, None)
    assert follow(other, url) == [first.name]


def test_a_damaged_image_stops_no_other_and_is_tried_again(site, url, other):
    damaged, sound = (commit(site.store, tree_with(seed)) for seed in (1, 2))
    damage(site.store.path, noise(1))
    with pytest.raises(TransferError, match=f"cannot take {damaged.name}"):
        follow(other, url)
    assert names(other) == [sound.name]
    damage(site.store.path, noise(1))  # Flips the byte back.
    assert follow(other, url) == [damaged.name]
    assert_sound(other)


def test_a_damaged_memory_is_made_again_and_a_newer_one_is_refused(site, url, other):
    record = commit(site.store, tree_with(1))
    follow(other, url)
    [memory] = other.path.glob("remotes/*.followed")
    other.delete(record.name)
    memory.write_text('{"format": 1, "images": {"a": 1}}')
    assert follow(other, url) == [record.name]
    memory.write_text('{"format": 2}')
    with pytest.raises(StoreError, match="newer format version 2"):
        follow(other, url)


def test_a_second_server_follows_and_says_when_it_cannot(site, team, url, make_site, monkeypatch):
    second = make_site("replica")
    with serving_site(second, follow=url, follow_interval=0.05) as replica:
        first = commit(site.store, tree_with(1))
        eventually(lambda: names(second.store))
        assert replica.get("images/app")["name"] == first.name
        tokens_of(site).revoke(team["reader"].token)
        assert "revoked" in eventually(lambda: replica.get("status")["troubles"])["replica"]
        commit(site.store, tree_with(2))
        monkeypatch.setenv("IMAGINATOR_TOKEN", team["owner"].token)
        eventually(lambda: not replica.get("status")["troubles"])
    assert exports(second.store) == exports(site.store)
