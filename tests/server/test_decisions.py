"""Channels, revocations and trials on a server."""

import time

import pytest

from imaginator.deadline import Deadline
from imaginator.errors import ImageNotFoundError
from imaginator.export.provenance.remote_keys import journal_signer, trust_in
from imaginator.image.record import Owners
from imaginator.server.remote.replica import follow as replicate
from imaginator.store.journals.decisions import Author, RefusedDecisionError, revoke, set_channel
from imaginator.store.journals.following import follow
from imaginator.store.journals.journal import SET, Decision
from imaginator.store.remotes.backends.connection import RefusedError
from imaginator.store.remotes.push.pushing import push
from imaginator.store.store import Store
from tests.export.provenance import conftest
from tests.server.team import commit, remote_of, serving_team
from tests.store.stores import names, tree_with
from tests.trees import draft_of

keys = conftest.keys


@pytest.fixture
def team(site):
    with serving_team(site) as team:
        yield team


@pytest.fixture
def other(tmp_path):
    with Store(tmp_path / "other") as store:
        yield store


@pytest.fixture
def images(site):
    return [commit(site.store, tree_with(seed)) for seed in (1, 2)]


def test_the_api_moves_a_channel_for_a_share_of_its_machines(site, team, images):
    old, new = (image.name for image in images)
    admin = team["admin"]
    admin.ask("PUT", "channels/app@prod", 409, json={"image": new, "percent": 10})
    admin.ask("PUT", "channels/app@prod", 200, json={"image": old})
    admin.ask("PUT", "channels/app@prod", 422, json={"image": new, "percent": 101})
    admin.ask("PUT", "channels/app@prod", 200, json={"image": new, "percent": 10})
    assert [it.percent for it in site.store.journal("app").stack("prod")] == [10, 100]
    assert admin.get("images/app@prod")["name"] == old


def test_owners_move_channels_and_revoke_by_the_api(site, team, images, tmp_path):
    old, new = (image.name for image in images)
    owner, tree = team["owner"], tree_with(3)
    draft = draft_of(tree, owners=Owners(("builder",)), trial="ref topic")
    site.store.commit(draft, tree, tmp_path / "site/build.log", Deadline())
    team["builder"].ask("PUT", "channels/app@prod", 403, json={"image": old})
    for image in (old, "app"):
        owner.ask("PUT", "channels/app@prod", 200, json={"image": image, "reason": "release"})
    owner.ask("PUT", "channels/app@prod", 409, json={"image": old, "expected": old})
    owner.ask("DELETE", f"images/{new}", 409)
    [row] = team["reader"].get("channels")
    assert (row["image"], row["who"], row["reason"]) == (new, "owner", "release")
    assert owner.get("streams/app")["image"]["name"] == new
    owner.ask("PUT", f"revocations/{new}", 200, json={"reason": "bad"})
    assert owner.get("images/app@prod")["name"] == owner.get("streams/app")["image"]["name"] == old
    owner.ask("DELETE", f"revocations/{new}", 204)
    owner.ask("POST", "rollbacks/app@prod", 200, json={})
    assert [it["action"] for it in owner.get("decisions/app")] == [
        "set",
        "set",
        "revoke",
        "restore",
        "rollback",
    ]


def test_the_page_of_an_image_moves_a_channel_and_revokes(site, team, images):
    old, new = (image.name for image in images)

    def press(path, **form):
        return team["owner"].send("POST", path, data=form, allow_redirects=False).status_code

    assert 'id="move"' in team["owner"].send("GET", f"/images/{old}").text
    assert 'id="move"' not in team["reader"].send("GET", f"/images/{old}").text
    assert press(f"/channels/{old}", channel="prod", reason="<b>") == 303
    assert press(f"/channels/{new}", channel="prod") == 409  # From a page that is older than that move.
    assert f'name="at prod" value="{old}"' in team["owner"].send("GET", f"/images/{new}").text
    assert press(f"/channels/{new}", channel="prod", reason="<b>", **{"at prod": old}) == 303
    assert press(f"/revocations/{new}", reason="<i>") == 303
    assert "&lt;i&gt;" in team["reader"].send("GET", f"/images/{new}").text
    page = team["reader"].send("GET", "/streams/app").text
    assert ("app@prod" in page, "&lt;b&gt;" in page, ">revoked<" in page) == (True, True, True)
    assert press(f"/revocations/{new}", undo="yes") == 303
    assert site.store.find("app@prod").name == new


def test_the_server_as_a_remote_checks_rights_images_and_races(site, team, images):
    old, new = (image.name for image in images)
    with pytest.raises(RefusedError, match="builder may not move"):
        set_channel(remote_of(team["builder"]), "app@prod", old, Author("builder"))
    remote = remote_of(team["owner"])
    absent = Decision.now(SET, channel="prod", image="app/2020-01-01:00:00:00")
    with pytest.raises(RefusedError, match="would give no image"):
        remote.update_journal("app", lambda journal: journal.adding([absent]))
    offer = remote.backend.offer_journal

    def too_late(*arguments):
        set_channel(remote_of(team["owner"]), "app@prod", new, Author("ann@laptop"))
        offer(*arguments)

    remote.backend.offer_journal = too_late
    with pytest.raises(RefusedDecisionError, match=r"owner \(as ann@laptop\) has just moved"):
        set_channel(remote, "app@prod", old, Author("owner"))
    assert site.store.find("app@prod").name == new


def test_a_replica_takes_channels_revocations_deletions_and_signatures(
    site, team, other, tmp_path, keys, monkeypatch
):
    monkeypatch.setenv("IMAGINATOR_TOKEN", team["reader"].token)
    signer, leader = journal_signer(keys()[0], bytes), remote_of(team["admin"])
    with Store(tmp_path / "ci") as ci:
        first, second, third = (commit(ci, tree_with(seed)) for seed in (1, 2, 3))
        push(ci, [leader], [first, second, third], signer=signer)
    replicate(other, leader.url)
    other.delete(second.name)
    revoke(leader, third, author := Author("ann", "bad", signer))
    set_channel(leader, "app@prod", "app", author)
    team["admin"].ask("DELETE", f"images/{first.name}", 204)
    replicate(other, leader.url)
    assert names(other) == [second.name, third.name]
    assert other.follow("app") == other.follow("app@prod") == second
    assert other.journal("app").signatures == site.store.journal("app").signatures != {}
    leader.trust = trust_in([keys()[1]], None)
    assert follow(leader, "app@prod") == second
    with pytest.raises(ImageNotFoundError):
        other.find(first.name)


@pytest.mark.extended
def test_a_requests_trial_expires_and_leaves_the_stream_and_its_parents_alone(site, team):
    team["builder"].build("app", trial=True)
    trial = site.store.find("app")
    assert (trial.trial, site.store.find(trial.source_image).trial) == ("--trial", "")
    assert site.store.expiry(trial) == pytest.approx(time.time() + 7 * 86400, abs=3600)
    team["builder"].build("app", variables={"MIRROR": "near"}, trial=False)
    assert (site.store.find("app").trial, site.store.expiry(site.store.find("app"))) == ("", None)
