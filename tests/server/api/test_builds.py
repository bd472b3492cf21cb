import json

import pytest

from tests.server.servers import serving_site
from tests.sites import TINY, sh


def test_a_request_is_built_followed_and_listed(site, api):
    site.edit("app", {"scripts/10-greet": sh("echo hello")})
    build = api.build("app")
    image = site.store.find("app").name
    assert [(it["stream"], it["status"]) for it in build["outcomes"]] == [(TINY, "built"), ("app", "built")]
    assert (build["exit_status"], build["tally"], build["users"]) == (0, {"built": 2}, ["anonymous"])
    log = api.ask("GET", f"builds/{build['id']}/log").text
    assert "app:   | hello\n" in log
    assert log.endswith(f"app: built {image}\n")
    assert "hello" in api.ask("GET", "logs/app").text

    lines = api.ask("GET", f"builds/{build['id']}/events").content.splitlines(keepends=True)
    rest = api.ask("GET", f"builds/{build['id']}/events", params={"offset": len(b"".join(lines[:3]))})
    assert rest.content == b"".join(lines[3:])
    assert json.loads(lines[-1])["event"] == "build_finished"

    again = api.build("app")
    assert again["tally"] == {"current": 2}
    assert [it["id"] for it in api.get("builds")] == [again["id"], build["id"]]
    assert [it["id"] for it in api.get("builds", before=again["id"])] == [build["id"]]
    assert api.get("builds", state="failed") == []

    assert api.states() == {"app": "current", TINY: "current"}
    assert api.get("graph")["edges"] == [{"parent": TINY, "child": "app"}]
    assert [it["image"] for it in api.get("streams/app")["history"]] == [image]
    assert [it["name"] for it in api.get("images", stream="app")] == [image]
    shown, local = api.get("images/app"), site.cli_json("show", "app")
    assert shown.keys() >= {"name", "packages", "digest", "filter", "triggers", "tags"}
    assert shown == {key: local[key] for key in shown}


def test_a_failure_is_the_streams_and_blocks_its_children(site, api):
    site.edit("app", {"scripts/10-fail": sh("exit 3")})
    site.stream("child", source="app")
    api.ask("POST", "reload")
    build = api.finished(api.request("child"))
    assert (build["state"], build["exit_status"], build["error"]) == ("failed", 1, None)
    assert api.states() == {TINY: "current", "app": "failed", "child": "blocked"}
    assert "10-fail" in api.get("streams/app")["error"]["message"]


def test_a_failure_with_variables_does_not_mark_the_stream(site, api):
    site.edit("app", {"scripts/10-check": sh('[ -z "$BREAK" ]')})
    api.build("app")
    assert api.finished(api.request("app", variables={"BREAK": "1"}))["state"] == "failed"
    assert api.states()["app"] == "current"
    assert api.get("status")["troubles"] == {}


@pytest.mark.parametrize(
    ("options", "status", "cause"),
    [
        ({"streams": []}, 400, "names no stream"),
        ({"streams": ["ap"]}, 422, 'did you mean \\"app\\"'),
        ({"streams": ["../../etc"]}, 422, "etc"),
        ({"streams": ["app"], "ref": "--upload-pack=x"}, 422, "body.ref"),
        ({"streams": ["app"], "arch": "vax"}, 400, "vax"),
        ({"streams": ["app"], "variables": {"A B": ""}}, 422, "body.variables"),
        ({"streams": ["app"], "manifests": {"app": "/etc"}}, 422, "body.manifests"),
    ],
)
def test_a_bad_request_is_refused_before_it_is_queued(api, options, status, cause):
    assert cause in api.ask("POST", "builds", status, json=options).text
    assert api.get("builds") == []


def test_equal_requests_share_a_build_until_the_files_change(site, gate):
    with serving_site(site, builds=1, queue_limit=1) as api:
        first = api.request("slow")
        api.wait_for_line(first, "waiting")
        assert api.states()["slow"] == "building"
        second = api.request("slow", "slow")
        assert (second["id"], second["shared"], first["shared"]) == (first["id"], True, False)

        site.edit("slow", {"files/new": "new"})
        third = api.request("slow")
        assert (third["state"], third["shared"]) == ("queued", False)
        assert "the queue is full" in api.request("slow", no_cache=True, status=503)["message"]
        assert api.request("slow")["id"] == third["id"]
        api.ask("POST", "cycles", 202)

        gate.open()
        api.finished(third)
        assert site.image("slow").text("/new") == "new"


def test_cancelling_and_withdrawing(site, gate):
    with serving_site(site, builds=1) as api:
        running, _ = api.request("slow"), api.request("slow")
        waiting = api.request("slow", no_cache=True)
        api.wait_for_line(running, "waiting")
        assert api.ask("POST", f"builds/{waiting['id']}/cancel").json()["state"] == "cancelled"
        assert api.ask("POST", f"builds/{running['id']}/withdraw").json()["users"] == ["anonymous"]
        assert api.get(f"builds/{running['id']}")["state"] == "running"
        api.ask("POST", f"builds/{running['id']}/withdraw")
        ended = api.finished(running)
        assert (ended["state"], ended["exit_status"]) == ("cancelled", 130)
        assert api.get("status")["troubles"] == {}
        assert site.store.newest("slow") is None
        api.ask("POST", "builds/99/cancel", 404)


@pytest.mark.extended
def test_old_logs_go_to_keep_within_the_quota(site):
    site.stream("loud", {"scripts/10-shout": sh("i=0; while [ $i -lt 500 ]; do echo $i; i=$((i+1)); done")})
    with serving_site(site, log_quota=8000) as api:
        builds = [api.build("loud", no_cache=True) for _ in range(3)]
        assert "the log is full" in api.ask("GET", f"builds/{builds[-1]['id']}/log").text
    with serving_site(site, log_quota=8000) as api:
        assert "removed to keep within the quota" in api.events(builds[0])[0]["message"]
        assert api.get(f"builds/{builds[0]['id']}")["tally"] == {"built": 2}
    assert sum(path.stat().st_size for path in site.path.glob("state/logs/*")) <= 8000
