"""A stream's state follows the project, the store and the queue as they are now."""

import shutil

import pytest

from tests.server.servers import eventually, serving_site
from tests.server.team import commit
from tests.sites import TINY, sh
from tests.store.stores import tree_with

FAILS, MENDED = {"scripts/10-try": sh("false")}, {"scripts/10-try": None}


def facts(api, stream, *names):
    state = api.get(f"streams/{stream}")
    return tuple(state[name] for name in names)


def test_a_request_updates_what_is_known_of_the_project(site):
    site.stream("app", source="no/such")
    with serving_site(site) as api:
        assert api.states()["app"] == "invalid"
        site.stream("app")
        api.build("app")
        assert (api.states()["app"], api.get("status")["troubles"]) == ("current", {})

        loaded = api.get("status")["loaded"]
        api.build("app")
        assert api.get("status")["loaded"] == loaded

        site.stream("app", source="no/such")
        api.request("app", status=422)
        assert api.states()["app"] == "invalid"
        assert list(api.get("status")["troubles"]) == ["project manifests/app/manifest"]

        site.stream("new")
        api.request("new")
        assert facts(api, "new", "is_defined", "parent") == (True, TINY)


def test_a_manifest_that_breaks_while_its_build_waits_is_invalid(site, gate):
    site.stream("app")
    with serving_site(site, builds=1) as api:
        api.wait_for_line(api.request("slow"), "waiting")
        waiting = api.request("app")
        site.stream("app", source="no/such")
        gate.open()
        assert api.finished(waiting)["state"] == "failed"
        eventually(lambda: api.states()["app"] == "invalid")


def test_a_failure_stays_while_the_stream_waits_for_its_next_build(site, gate):
    site.stream("app", FAILS)
    with serving_site(site, builds=1) as api:
        api.finished(api.request("app"))
        api.wait_for_line(api.request("slow"), "waiting")
        api.request("app")
        assert facts(api, "app", "state", "activity", "condition") == ("queued", "queued", "failed")
        assert facts(api, "slow", "state", "activity", "condition") == ("building", "building", "unbuilt")
        assert 'imaginator_stream_conditions{condition="failed"} 1' in api.ask("GET", "/metrics").text


def test_a_child_is_blocked_only_while_a_stream_above_it_is_failing(site):
    site.stream("base")
    site.stream("child", FAILS, source="base")
    site.stream("grandchild", source="child")
    site.stream("sibling", source="base")
    with serving_site(site) as api:
        api.finished(api.request("child"))
        site.edit("base", FAILS)
        api.finished(api.request("grandchild", "sibling"))
        assert facts(api, "sibling", "state", "blocked_by") == ("blocked", ["base"])
        assert facts(api, "grandchild", "state", "blocked_by") == ("blocked", ["base", "child"])
        site.edit("base", MENDED)
        api.build("base")
    with serving_site(site) as api:
        assert facts(api, "sibling", "state", "blocked_by") == ("unbuilt", [])
        assert api.states()["child"] == "failed"
        assert facts(api, "grandchild", "state", "blocked_by") == ("blocked", ["child"])


def test_a_deleted_stream_has_not_failed(site):
    with serving_site(site) as api:
        site.stream("app")
        api.build("app")
        site.edit("app", FAILS)
        api.finished(api.request("app"))
        shutil.rmtree(site.project / "manifests/app")
        api.ask("POST", "reload")
        assert facts(api, "app", "state", "error", "is_defined") == ("current", None, False)
    site.stream("app")
    with serving_site(site) as api:
        assert api.states()["app"] == "current"


def test_the_descendants_of_a_stream_with_a_newer_image_are_stale(site):
    site.stream("base")
    site.stream("child", source="base")
    site.stream("grandchild", source="child")
    site.build("grandchild")
    site.cli("channel", "set", "base@stable", "base")
    site.stream("careful", source="base@stable")
    site.build("careful")
    site.edit("base", {"files/etc/motd": "new"})
    with serving_site(site) as api:
        api.build("base")
        newer = site.store.find("base").name
        for stream in ("child", "grandchild"):
            assert facts(api, stream, "state", "behind") == ("stale", newer)
        assert api.states()["careful"] == "current"
        api.ask("PUT", "channels/base@stable", json={"image": newer})
        eventually(lambda: facts(api, "careful", "state", "behind") == ("stale", newer))
        api.build("grandchild", "careful")
        assert set(api.states().values()) == {"current"}


@pytest.mark.parametrize(
    ("newer", "state"), [({}, "stale"), ({"trial": "--trial"}, "current"), ({"variant": "other"}, "current")]
)
def test_only_an_image_that_the_child_would_take_makes_it_stale(site, newer, state):
    source = commit(site.store, tree_with(1), "base")
    commit(site.store, tree_with(2), "child", source_image=source.name)
    commit(site.store, tree_with(3), "base", **newer)
    with serving_site(site) as api:
        assert api.states()["child"] == state
