import json
import os
import subprocess
import sys

import pytest

from tests.patch.machines import Machine, trigger
from tests.sites import write_files
from tests.store.children import needs_root

pytestmark = needs_root


@pytest.fixture
def machine(site):
    machine = Machine(site.path)
    site.settings(Patching={"ServiceCommand": machine.settings.service_command})
    return machine


@pytest.mark.extended
def test_a_built_image_is_shown_checked_applied_and_rolled_back(site, machine):
    generator = ["sh", "-c", 'printf "$0 of $1"']
    site.settings(
        Patching={
            "ServiceCommand": machine.settings.service_command,
            "Sources": {"files": {"Command": generator}},
        }
    )
    manifest = {
        "files/version": "1\n",
        "files/etc/issue": "",
        "filter": "/var/log/.*",
        "triggers": [{"Service": "web", "MatchLines": ["/version"]}],
        "computed-files": "/etc/issue files",
    }
    old = site.built(manifest).record.name
    new = site.built({"files/version": "22\n"}).record.name
    patch = ("patch", "--root", machine.root, "--hostname", "web-1")
    site.cli(*patch, old)
    assert machine.text("etc/issue") == "/etc/issue of web-1"
    write_files(machine.root, {"var/log/kept": "", "stray": ""})
    machine.calls()

    plan = "removed:\n  - /stray (to quarantine)\nfiles:\n  ~ /version: content 2 B → 3 B"
    shown = site.cli(*patch, "app", "--check", status=3).stdout
    assert shown.startswith(plan)
    assert shown.endswith(f"  restart web\n{machine.root} differs from {new}: 2 changes, 3 B to fetch\n")
    assert site.cli(*patch, "app", "--dry-run").stdout == shown
    report = site.cli_json(*patch, "app")
    assert (report["changed"], report["image"], report["previous_image"]) == (True, new, old)
    assert machine.calls() == ["web stop at 1", "web start at 22"]
    assert site.cli(*patch, "app", "--check").stdout == f"{machine.root} matches {new}\n"

    assert f"patched to {old}: 2 changes" in site.cli(*patch, "--rollback").stdout
    assert (machine.text("version"), machine.text("var/log/kept")) == ("1\n", "")


@pytest.mark.extended
def test_a_machine_needs_neither_a_project_nor_a_store(site, machine, tmp_path):
    machine.image({"/a": b"a"})
    site.cli("push", tmp_path / "remote", "app")
    command = [sys.executable, "-m", "imaginator", "--store", "none", "--cache-dir", "cache", "patch", "app"]
    command += ["--root", machine.root, "--pull-from", "remote", "--json"]
    reports = [json.loads(subprocess.check_output(command, cwd=tmp_path)) for _ in range(2)]
    assert [report["changed"] for report in reports] == [True, False]
    assert (machine.text("a"), (tmp_path / "none").exists()) == ("a", False)


def test_every_refusal_is_named_with_its_option(site, machine):
    machine.install({"/a": b"", "/b": b"", "/version": b"1"})
    machine.image({"/version": b"2"}, triggers=(trigger("db", high_impact=True),))
    patch = ("patch", "app", "--root", machine.root)
    for said in (site.cli(*patch, status=1).stderr, site.cli(*patch, "--dry-run").stdout):
        assert all(words in said for words in ("delete 2 of", "--force", "high impact", "--allow-disruption"))
    assert machine.text("version") == "1"
    machine.fail("db start")
    failed = site.cli(*patch, "--force", "--allow-disruption", status=1)
    assert "and is back at app/" in failed.stdout
    assert "error: cannot start db" in failed.stderr


def test_a_run_that_is_told_to_end_starts_what_it_stopped(site, machine):
    machine.install({"/version": b"1"})
    image = machine.image({"/version": b"2"}, triggers=(trigger("web"),))
    machine.kill_at("web stop", "TERM")
    site.cli("patch", image, "--root", machine.root, status=130)
    assert machine.calls() == ["web stop at 1", "web start at 1"]
    machine.patch(image)
    assert machine.calls() == ["web stop at 1", "web start at 2"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["app"], "Missing option '--root'"),
        (["app", "--root", ""], "--root is empty"),
        (["app", "--root", "missing"], "cannot open the root"),
        (["--root", "."], "either IMAGE or --rollback"),
        (["app", "--rollback", "--root", "."], "either IMAGE or --rollback"),
    ],
)
def test_bad_usage_changes_nothing(site, machine, arguments, message):
    # No image has that name, so not even a fault here could patch anything.
    assert message in site.cli("patch", *arguments, status=2, cwd=machine.root).stderr
    assert os.listdir(machine.root) == []


@pytest.mark.parametrize(
    ("patching", "message"),
    [
        ({"ServiceComand": ["x"]}, "ServiceCommand"),
        ({"Sources": {"files": {}}}, "either Url or Command"),
        ({"Sources": {"files": {"Url": "generator"}}}, "is not HTTP"),
    ],
)
def test_bad_settings_change_nothing(site, machine, patching, message):
    site.settings(Patching=patching)
    assert message in site.cli("patch", machine.image({"/a": b""}), "--root", machine.root, status=2).stderr
    assert os.listdir(machine.root) == []


def test_diff_lists_the_services_that_a_patch_then_restarts(site, machine):
    triggers = (
        trigger("db", high_impact=True, do_reboot=True, sort_name="2"),
        trigger("proxy", do_reload=True, sort_name="1"),
        trigger("filtered", "/data"),
        trigger("idle", "/same"),
    )
    fields = {"triggers": triggers, "filter": ("/data",)}
    old = machine.install({"/version": b"1", "/data": b"1", "/same": b""}, **fields)
    new = machine.image({"/version": b"2", "/data": b"2", "/same": b""}, **fields)
    services = "services:\n  reload proxy\n  restart db (high impact)\n  reboot the machine\n"
    assert site.cli("diff", old, new).stdout.endswith(services)
    foreseen = site.cli_json("diff", old, new)
    report = machine.patch(new, allow_disruption=True).to_json()
    assert (foreseen["services"], foreseen["reboot"]) == (report["services"], report["rebooted"])


def test_the_remote_may_be_given_as_for_a_channel(site, machine):
    image, remote = machine.image({"/version": b"1"}), site.path / "remote"
    site.cli("push", remote)
    site.cli("channel", "set", "app@production", image, "--remote", remote)
    patch = ("patch", "app@production", "--root", machine.root)
    assert "the remote that has it" in site.cli(*patch, status=1).stderr
    site.cli(*patch, "--remote", remote)
    assert machine.text("version") == "1"
