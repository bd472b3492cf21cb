"""Folders as machines, which follow a channel on a real server."""

import json

import pytest

from imaginator.server import fleet
from imaginator.store.journals.decisions import Author, pause_channel, roll_back, set_channel
from tests.patch.machines import Machine, trigger
from tests.server.servers import serving_site, tokens_of
from tests.sites import write_files
from tests.store.children import needs_root

pytestmark = needs_root
CHANNEL, ANN = "app@production", Author("ann")


class Farm:
    def __init__(self, site, api, size):
        self.site, self.api, self.builder = site, api, Machine(site.path)
        self.machines = [Machine(site.path / f"machine-{number}") for number in range(size)]
        for number, machine in enumerate(self.machines):
            write_files(machine.root, {"etc/machine-id": f"{number:032x}\n"})
            machine.configure(hostname=f"<web-{number}>")
        self.good = self.release(b"good")
        assert {report.image for report in self.round()} == {self.good}

    def release(self, version, **share):
        fields = {"triggers": (trigger("web"),), "filter": ("/etc/machine-id",)}
        image = self.builder.image({"/version": version, "/etc/issue": b""}, **fields)
        set_channel(self.site.store, CHANNEL, image, ANN, details=share)
        return image

    def round(self, machines=None):
        return [machine.attempt(CHANNEL, pull_from=self.api.url) for machine in machines or self.machines]

    def having(self, version):
        return {number for number, machine in enumerate(self.machines) if machine.text("version") == version}


@pytest.fixture
def api(site, monkeypatch):
    site.settings(Patching={"MaxDisrupted": 1, "MaxFailures": 2})
    token = tokens_of(site).create("web", is_machine=True)
    monkeypatch.setenv("IMAGINATOR_TOKEN", token)
    with serving_site(site) as anybody:
        yield anybody.holding(token)


@pytest.mark.parametrize(("size", "percent"), [(8, 70), pytest.param(200, 10, marks=pytest.mark.extended)])
def test_a_bad_roll_out_halts_and_only_those_that_went_back_saw_it(site, api, size, percent):
    farm = Farm(site, api, size)
    for machine in farm.machines:
        machine.calls()
        (machine.manager / "do web start").write_text('[ "$version" != bad ] || exit 1')
    bad = farm.release(b"bad", percent=percent)
    reports = farm.round()
    in_share = [report for report in reports if report.image == bad]
    assert 2 < len(in_share) < size * percent / 50
    assert [report.rolled_back_to for report in in_share[:2]] == [farm.good] * 2
    assert all("is halted: 2 machines failed" in report.refusals[0].message for report in in_share[2:])
    assert len([machine for machine in farm.machines if machine.calls()]) == 2
    assert len(farm.having("good")) == size

    assert api.get("rollouts") == [{"follows": CHANNEL, "image": bad, "failures": 2, "halted": True}]
    listed = api.get("machines")
    assert (len(listed), {it["image"] for it in listed}) == (size, {farm.good})
    assert [it["result"] for it in listed].count("rolled back") == 2
    page = api.ask("GET", "/machines").text
    assert ("is halted: 2 machines failed" in page, "&lt;web-" in page, "<web-" in page) == (
        True,
        True,
        False,
    )
    pause_channel(site.store, CHANNEL, ANN, paused=False)
    assert api.get("rollouts") == []


def test_a_share_grows_waits_while_paused_and_goes_back(site, api):
    farm = Farm(site, api, 6)
    new = farm.release(b"new", percent=50)
    farm.round()
    first = farm.having("new")
    assert 0 < len(first) < 6
    assert site.store.follow(CHANNEL).name == farm.good
    site.cli("channel", "set", CHANNEL, new, "--percent", "99")
    site.cli("channel", "pause", CHANNEL)
    farm.round()
    assert farm.having("new") == first
    pause_channel(site.store, CHANNEL, ANN, paused=False)
    farm.round()
    assert farm.having("new") > first
    roll_back(site.store, CHANNEL, ANN)
    farm.round()
    assert farm.having("new") == set()


def test_machines_wait_for_their_turn_and_silence_is_a_failure(site, api, monkeypatch):
    farm = Farm(site, api, 1)
    other = {"secret": "0" * 32, "hostname": "other", "follows": CHANNEL, "wanted": farm.release(b"new")}
    assert api.ask("POST", "machines/turns", json=other).json()["granted"]
    assert "1 other machines are being patched" in farm.round()[0].refusals[0].message
    monkeypatch.setattr(fleet, "TURN_SECONDS", 0)
    api.ask("POST", "machines/turns", json=other)
    assert [it["failures"] for it in api.get("rollouts")] == [1]
    assert farm.round()[0].applied
    kept = fleet.Fleet(site.path / "state/machines", site.store, lambda: (1, 1)).machines()
    assert [it.result for it in kept] == ["patched", "silent"]


def test_what_the_server_shows_of_a_machine_is_not_enough_to_report_for_it(site, api):
    farm = Farm(site, api, 1)
    [listed] = api.get("machines")
    [kept] = (site.path / "state/machines").iterdir()
    assert "secret" not in (*listed, *json.loads(kept.read_text()))
    report = {"hostname": "z", "follows": CHANNEL, "wanted": farm.good, "result": "rolled back"}
    api.ask("POST", "machines/reports", 422, json=report | {"id": listed["id"]})
    api.ask("POST", "machines/reports", 204, json=report | {"secret": listed["id"], "id": listed["id"]})
    assert [it for it in api.get("machines") if it["id"] == listed["id"]] == [listed]


def test_a_machines_token_only_reads_and_a_readers_does_not_report(site, api):
    document = api.get("openapi.json")["paths"]
    writes = [(method, path) for path in document for method in document[path] if method != "get"]
    allowed = {path for method, path in writes if api.send(method, path, json={}).status_code != 403}
    assert {path for path in allowed if "/webhooks/" not in path} == {
        "/api/v1/machines/turns",
        "/api/v1/machines/reports",
    }
    report = {"secret": "0" * 32, "hostname": "a", "follows": "app", "wanted": "app/1", "result": "failed"}
    api.holding(tokens_of(site).create("ann")).ask("POST", "machines/reports", 403, json=report)
    api.ask("POST", "machines/reports", 204, json=report)
