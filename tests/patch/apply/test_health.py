"""Restarts without triggers, health, and the way back. systemd and the table of processes are stand-ins."""

import shutil
import signal
import socket
from pathlib import Path

import pytest

from imaginator.patch.apply import services
from imaginator.patch.fleet import FleetServer
from tests.patch.machines import boot_again, trigger
from tests.sites import write_files
from tests.store import children
from tests.trees import directory, file, symlink

pytestmark = children.needs_root
CHECK = "/etc/imaginator/health.d/web"
FILES = {CHECK: (b"", file(0o755)), "/usr/lib/libssl.so": b"1", "/version": b"1"}
WANTS = "/etc/systemd/system/multi-user.target.wants"


@pytest.fixture
def checked(machine):
    """Its health check fails at version 2."""
    script = '#!/bin/sh\nread -r v < "$IMAGINATOR_ROOT/version"; [ "$v" != 2 ] || { echo "$1" >&2; exit 1; }'
    machine.configure(health_command=(machine.program("health", script),), health_timeout=0.01)
    return machine.install(FILES, triggers=(trigger("web"),))


def version(machine, number, **fields):
    return machine.image(FILES | {"/version": b"%d" % number}, triggers=(trigger("web"),), **fields)


def test_an_unhealthy_machine_goes_back_and_does_not_take_that_image_again_unasked(machine, checked):
    write_files(machine.root, {"etc/local": "mine", "opt/db/rows": "mine"})
    before, bad = machine.entries(), version(machine, 2, filter=("/opt/db",))
    report = machine.attempt("app")
    assert (report.image, report.rolled_back_to, machine.entries()) == (bad, checked, before)
    assert report.failures == [
        f"the health check {CHECK} fails: {machine.manager}/health exited with 1: {CHECK}"
    ]
    assert machine.calls() == ["web stop at 1", "web start at 2", "web stop at 2", "web start at 1"]
    assert machine.refusal("app") == f"{bad} was rolled back here"
    assert machine.attempt(bad).rolled_back_to == checked
    good = version(machine, 3)
    assert machine.patch("app").image == good


def test_an_image_that_was_rolled_back_by_hand_is_held_too(machine, checked):
    image = version(machine, 3)
    machine.patch("app")
    machine.patch(None)
    machine.calls()
    assert machine.refusal("app") == f"{image} was rolled back here"
    machine.patch(image)
    assert not machine.patch("app").has_drift


@pytest.mark.parametrize("call", ["web start", "web stop"])
def test_a_kill_loses_neither_the_check_nor_the_rollback(machine, checked, call):
    version(machine, 2)
    (machine.manager / f"do {call}").write_text(
        f'[ "$version" != 2 ] || {{ rm "$here/do {call}"; kill -KILL $PPID; }}'
    )
    assert children.status_of(children.start(lambda: machine.attempt("app"))) == -signal.SIGKILL
    assert machine.attempt("app").rolled_back_to == checked
    assert (machine.text("version"), machine.calls()[-1]) == ("1", "web start at 1")


@pytest.fixture
def rebooting(machine, checked):
    """Takes version 3, which reboots."""
    fields = {"triggers": (trigger("web", do_reboot=True),)}
    machine.configure(health_command=(str(machine.manager / "record"), "check"))
    assert machine.patch(machine.image(FILES | {"/version": b"3"}, **fields), allow_disruption=True).rebooted
    machine.patch("app")
    assert machine.calls()[-2:] == [f"check {CHECK} at 3", "reboot at 3"]


def test_the_checks_run_once_more_after_the_reboot(machine, rebooting, monkeypatch):
    boot_again(monkeypatch)
    machine.patch("app")
    machine.patch("app")
    assert machine.calls() == [f"check {CHECK} at 3"]


def test_a_machine_that_is_unhealthy_after_the_reboot_goes_back_without_its_remote(
    machine, checked, rebooting, monkeypatch
):
    boot_again(monkeypatch)
    machine.configure(health_command=("false",))
    shutil.rmtree(machine.store)
    monkeypatch.setattr(FleetServer, "tell", lambda *_: None)  # It would try for a while, and then only warn.
    with socket.socket() as unreachable:
        unreachable.bind(("127.0.0.1", 0))
        report = machine.attempt("app", pull_from=f"http://127.0.0.1:{unreachable.getsockname()[1]}")
    assert (report.rolled_back_to, machine.calls()[-1]) == (checked, "reboot at 1")
    assert [failure.partition(" fails")[0] for failure in report.failures] == [
        f"after the reboot, the health check {CHECK}"
    ]


def test_without_a_rollback_an_unhealthy_reboot_is_a_failure(machine, rebooting, monkeypatch):
    boot_again(monkeypatch)
    machine.configure(health_command=("false",))
    machine.configure(auto_rollback=False)
    report = machine.attempt("app")
    assert (len(report.failures), machine.text("version")) == (1, "3")


def test_a_repair_that_breaks_the_machine_is_undone(machine, checked):
    machine.configure(auto_rollback=False)
    bad = version(machine, 2)
    assert (machine.attempt(bad).rolled_back_to, machine.text("version")) == (None, "2")
    machine.configure(auto_rollback=True, health_command=("true",))
    machine.patch(bad)
    machine.configure(health_command=(str(machine.manager / "health"),))
    write_files(machine.root, {"version": "mended"})
    assert (machine.attempt("app").rolled_back_to, machine.text("version")) == (bad, "mended")


def test_a_filtered_directory_that_the_machine_lacks_is_made(machine):
    machine.install({"/var/log": directory()}, filter=("/var/log/.*",))
    write_files(machine.root, {"var/log/old/log": ""})
    logs = {
        "/var/log/redis": directory(0o750, uid=7),
        "/var/log/redis/log": b"",
        "/var/log/old": directory(0o700),
    }
    machine.install(logs, filter=("/var/log/.*",))
    found = machine.entries()
    assert (found[b"/var/log/redis"].uid, found[b"/var/log/redis"].mode) == (7, 0o750)
    assert (b"/var/log/redis/log" in found, found[b"/var/log/old"].mode) == (False, 0o755)


@pytest.fixture
def processes(machine, systemd, monkeypatch):
    """Makes processes in these control groups, which have the root's libssl mapped."""
    machine.install(FILES | {CHECK: b""})
    (machine.path / "proc").mkdir()
    monkeypatch.setattr(services, "PROCESSES", machine.path / "proc")

    def make(*groups, inode=None):
        inode = inode or (machine.root / "usr/lib/libssl.so").stat().st_ino
        for group in groups:
            maps = f"1000-2000 r-xp 0 08:01 {inode}    /usr/lib/libssl.so\n3000-4000 rw-p 0 00:00 0\n"
            number = len(list(Path(machine.path / "proc").iterdir())) + 5_000_000
            write_files(machine.path / f"proc/{number}", {"maps": maps, "cgroup": f"0::{group}\n"})

    return make


def acts(machine):
    return [call for call in machine.calls() if not call.startswith("show")]


def test_units_that_use_a_replaced_file_are_restarted_or_named(machine, processes):
    processes("/system.slice/nginx.service", "/system.slice/system-pg.slice/pg@15.service", "/init.scope")
    processes(
        "/system.slice/dbus.service", "/user.slice/user-0.slice/session-1.scope", "/system.slice/db.service"
    )
    processes("/system.slice/container.service", inode=1)
    machine.configure(never_restart=("db",))
    report = machine.patch(machine.image(FILES | {CHECK: b"", "/usr/lib/libssl.so": b"2"}))
    assert acts(machine) == ["daemon-reexec", "try-restart -- nginx.service", "try-restart -- pg@15.service"]
    assert (report.outdated_units, report.needs_reboot) == (
        ("db.service", "dbus.service", "session-1.scope"),
        True,
    )


def test_a_new_unit_is_started_and_one_that_goes_down_rolls_the_machine_back(machine, processes):
    processes("/system.slice/nginx.service")
    unit = {
        "/usr/lib/systemd/system/new.service": b"",
        f"{WANTS}/new.service": symlink(b"/usr/lib/new.service"),
    }
    image = machine.image(FILES | unit | {CHECK: b"", "/usr/lib/libssl.so": b"2"})
    (machine.manager / "do show --property=ActiveState --value -- new.service").write_text(
        "echo failed; exit"
    )
    report = machine.attempt(image)
    assert report.failures == ["new.service is not up: it is failed"]
    assert acts(machine) == [
        *("daemon-reload", "start -- new.service", "try-restart -- nginx.service"),
        *("stop -- new.service", "daemon-reload"),
        *("reset-failed -- new.service", "reset-failed -- nginx.service", "restart -- nginx.service"),
    ]
    assert machine.text("usr/lib/libssl.so") == "1"


def test_a_service_that_keeps_crashing_is_not_up(machine, processes):
    processes("/system.slice/nginx.service")
    (machine.manager / "do show --property=NRestarts --value -- nginx.service").write_text(
        '[ "$version" = 1 ] || echo $$; exit 0'
    )
    report = machine.attempt(
        machine.image(FILES | {CHECK: b"", "/usr/lib/libssl.so": b"2", "/version": b"2"})
    )
    assert report.failures[0].startswith("nginx.service is not up: systemd has had to restart it")
    assert machine.text("version") == "1"


def test_a_new_service_gets_its_folder_in_run_before_it_starts(machine, processes):
    machine.program("systemd-tmpfiles")
    files = {"/usr/lib/tmpfiles.d/new.conf": b"d /run/new", f"{WANTS}/new.service": symlink(b"/new.service")}
    machine.patch(machine.image(FILES | files | {CHECK: b""}))
    assert acts(machine) == ["daemon-reload", "--create -- new.conf", "start -- new.service"]
