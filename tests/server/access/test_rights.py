"""Who may build, push, delete and change an expiry, asked of a real server."""

import time

import pytest

from imaginator.store.remotes.push.pushing import push
from imaginator.store.remotes.transfer import TransferError
from imaginator.store.store import Store
from tests.server.servers import Gate
from tests.server.team import BUILDERS, OWNERS, USERS, commit, remote_of, serving_team
from tests.sites import Site
from tests.store.stores import names, packs_in, tree_with

MAY_BUILD = {"app": {"admin", "builder", "in building"}, "base": {"admin"}, "not/in/the/project": {"admin"}}
MAY_CHANGE = {"admin", "owner", "in owning"}


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    site = Site(tmp_path_factory.mktemp("served"))
    with site.store:
        yield site


@pytest.fixture(scope="module")
def team(served):
    with serving_team(served) as team:
        yield team


@pytest.fixture
def laptop(tmp_path):
    with Store(tmp_path / "laptop") as store:
        yield store


def test_the_builders_of_a_stream_may_build_it_and_the_image_gets_its_owners(team, served):
    for stream in ("app", "base"):
        answers = {
            user: team[user].request(stream, status=202 if user in MAY_BUILD[stream] else 403)
            for user in USERS
        }
        assert {team["reader"].finished(answers[user])["state"] for user in MAY_BUILD[stream]} == {
            "succeeded"
        }
        assert answers["reader"]["message"] == f"reader may not build or push {stream}"
    team["builder"].request("app", "base", status=403)
    assert served.store.find("app").owners == OWNERS


@pytest.mark.parametrize("stream", MAY_BUILD)
def test_the_same_people_may_push_it(team, served, laptop, stream):
    for image in served.store.images():
        served.store.delete(image.name)  # Their names could be those of the laptop's.
    for user in USERS:
        record, packs = commit(laptop, tree_with(user + stream), stream), packs_in(served.store.path)
        if user in MAY_BUILD[stream]:
            push(laptop, [remote_of(team[user])], [record])
        else:
            with pytest.raises(TransferError, match=f"{user} may not build or push {stream}"):
                push(laptop, [remote_of(team[user])], [record])
            assert packs_in(served.store.path) == packs
        assert (record.name in names(served.store)) == (user in MAY_BUILD[stream])
    assert list(served.path.glob("state/uploads/*/packs/*")) == []


@pytest.mark.parametrize("user", USERS)
def test_the_owners_of_an_image_may_delete_it_and_change_its_expiry(team, served, user):
    record, may = commit(served.store, tree_with(1), "owned"), user in MAY_CHANGE
    team[user].ask("PUT", f"expiries/{record.name}", 200 if may else 403, json={"expires_in": 3600})
    assert (served.store.expiry(record) is not None) == may
    team[user].ask("DELETE", f"images/{record.name}", 204 if may else 403)
    assert (record.name not in names(served.store)) == may


@pytest.mark.parametrize("user", USERS)
def test_a_push_changes_an_expiry_only_for_an_owner(team, served, laptop, user):
    record, expires = commit(laptop, tree_with(1), f"expiring/{user}"), float(int(time.time()) + 3600)
    push(laptop, [remote_of(team["admin"])], [record])
    laptop.set_expiry(record, expires)
    if user in MAY_CHANGE:
        push(laptop, [remote_of(team[user])], [record])
    else:
        with pytest.raises(TransferError, match=f"{user} may not delete .* or change its expiry"):
            push(laptop, [remote_of(team[user])], [record])
    assert served.store.expiry(record) == (expires if user in MAY_CHANGE else None)


@pytest.mark.extended
def test_a_stranger_to_a_build_can_neither_cancel_nor_withdraw_it(site, tmp_path):
    gate = Gate(tmp_path / "gate")
    with serving_team(site) as team:
        site.settings(Streams={"app": BUILDERS}, BindMounts=gate.mounts)
        site.edit("app", gate.script)
        build = team["builder"].request("app")
        path = f"builds/{build['id']}"
        team["owner"].ask("POST", f"{path}/cancel", 403)
        assert team["owner"].ask("POST", f"{path}/withdraw").json()["users"] == ["builder"]
        team["reader"].wait_for_line(build, "waiting")
        team["in building"].ask("POST", f"{path}/cancel", 200)
        assert team["reader"].finished(build)["state"] == "cancelled"
