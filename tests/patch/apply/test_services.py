import signal

import pytest

from imaginator.errors import ImageNotFoundError
from tests.patch.machines import trigger
from tests.store import children
from tests.trees import file

pytestmark = children.needs_root
WEB_STATE = [f"show --property={name} --value -- web.service" for name in ("ActiveState", "NRestarts")]


def next_image(machine, *triggers, files=None):
    """The root gets version 1. Returns the name of version 2."""
    machine.install({"/version": b"1"}, triggers=triggers)
    return machine.image({"/version": b"2"} | (files or {}), triggers=triggers)


def die_in(machine, call, image, **options):
    machine.kill_at(call)
    assert children.status_of(children.start(lambda: machine.patch(image, **options))) == -signal.SIGKILL
    machine.calls()


def test_services_stop_before_the_change_and_start_after_it_in_order_and_once(machine):
    image = next_image(
        machine,
        trigger("app", "/version", "/etc/.*", sort_name="10"),
        trigger("app", do_reload=True),
        trigger("proxy", "/etc/a", do_reload=True, sort_name="5"),
        trigger("store", sort_name="2"),
        trigger("idle", "version", "/etc/a.+"),
        files={"/etc/a": b"", "/etc/b": b""},
    )
    machine.patch(image)
    assert machine.calls() == [
        *("store stop at 1", "app stop at 1"),
        *("store start at 2", "proxy reload at 2", "app start at 2"),
    ]
    machine.patch(image)
    assert machine.calls() == []


def test_repairing_drift_restarts_too_but_a_new_mtime_does_not(machine):
    fields = {"triggers": (trigger("web"),)}
    machine.install({"/version": b"1"}, **fields)
    image = machine.image({"/version": (b"1", file(mtime=5))}, **fields)
    assert (len(machine.patch(image).changes), machine.calls()) == (1, [])
    (machine.root / "version").write_text("edited")
    machine.patch(image)
    assert machine.calls() == ["web stop at edited", "web start at 1"]


def test_a_service_that_goes_with_its_files_is_only_stopped(machine):
    machine.install({"/a": b"", "/old": b""}, triggers=(trigger("old", "/old"),))
    machine.patch(machine.image({"/a": b""}))
    assert machine.calls() == ["old stop"]


def test_a_new_service_need_not_be_there_to_stop(machine):
    image = next_image(machine, trigger("web"))
    machine.fail("web stop", 5)
    machine.patch(image)
    assert machine.calls()[-1] == "web start at 2"


def test_the_reboot_waits_until_every_restart_has_succeeded(machine):
    image = next_image(machine, trigger("db"), trigger("web", do_reboot=True))
    machine.configure(auto_rollback=False)
    fault = machine.fail("db start")
    report = machine.attempt(image, allow_disruption=True)
    assert report.failures[0].startswith("cannot start db: ")
    assert report.failures[0].endswith("exited with 1: broken")
    assert "not rebooted" in report.failures[1]
    assert machine.calls() == ["db stop at 1", "web stop at 1", "db start at 2", "web start at 2"]
    assert machine.attempt(image, dry_run=True).has_drift
    fault.unlink()
    assert machine.patch(image).rebooted
    assert machine.calls() == ["db start at 2", "reboot at 2"]
    assert not machine.patch(image).has_drift


def test_a_reboot_that_is_owed_does_not_pass_to_another_image_unasked(machine):
    image = next_image(machine, trigger("reboot"))
    machine.fail("reboot")
    assert "cannot reboot" in machine.attempt(image, allow_disruption=True).failures[0]
    machine.calls()
    assert "would reboot" in machine.refusal(machine.image({"/version": b"2", "/other": b""}))


def test_a_run_that_its_reboot_ends_does_not_reboot_again(machine, monkeypatch):
    image = next_image(machine, trigger("reboot"))
    die_in(machine, "reboot", image, allow_disruption=True)
    monkeypatch.setattr("imaginator.patch.run.boot_id", lambda: "the next boot")
    assert (machine.patch(image).has_drift, machine.calls()) == (False, [])


def test_a_service_that_would_not_stop_is_restarted_by_the_next_run(machine):
    image = next_image(machine, trigger("web"))
    fault = machine.fail("web stop")
    assert "cannot stop web" in machine.attempt(image).failures[0]
    fault.unlink()
    machine.calls()
    machine.patch(image)
    assert machine.calls() == ["web stop at 2", "web start at 2"]


def test_a_service_command_that_hangs_is_ended(machine):
    image = next_image(machine, trigger("web", do_reload=True))
    (machine.manager / "do web reload").write_text("sleep 600")
    machine.configure(service_timeout=0.1)
    assert "did not end within" in machine.attempt(image).failures[0]


def test_the_next_run_starts_only_what_a_killed_one_had_not(machine):
    image = next_image(machine, trigger("a"), trigger("b"), trigger("c", do_reload=True))
    die_in(machine, "b start", image)
    assert machine.patch(image).unfinished
    assert machine.calls() == ["b start at 2", "c reload at 2"]


def test_what_was_allowed_stays_allowed_for_the_run_that_finishes(machine):
    image = next_image(machine, trigger("db", high_impact=True))
    die_in(machine, "db stop", image, allow_disruption=True)
    machine.patch(image)
    assert machine.calls() == ["db stop at 1", "db start at 2"]


def test_a_run_that_cannot_finish_still_starts_what_was_stopped(machine):
    die_in(machine, "web stop", next_image(machine, trigger("web")))
    with pytest.raises(ImageNotFoundError):
        machine.attempt("missing")
    assert machine.calls() == ["web start at 1"]


def test_an_interrupted_update_rolls_back_to_where_it_began(machine):
    machine.install({"/version": b"0"})
    die_in(machine, "web stop", next_image(machine, trigger("web")))
    machine.patch(None)
    assert machine.calls()[-1] == "web start at 1"


def test_an_interrupted_rollback_does_not_turn_round(machine):
    machine.patch(next_image(machine, trigger("web")))
    die_in(machine, "web start", None)
    machine.patch(None)
    assert machine.calls() == ["web start at 1"]


def test_new_files_are_relabelled_before_services_start(machine):
    image = next_image(machine, trigger("web"))
    machine.configure(relabel_command=(machine.program("relabel", '#!/bin/sh\nxargs -0 "${0%/*}/record"'),))
    machine.patch(image)
    assert machine.calls() == ["web stop at 1", f"{machine.root}/version at 2", "web start at 2"]


@pytest.mark.usefixtures("stand_ins")
def test_this_machines_services_are_left_alone_for_another_root(machine):
    image = next_image(machine, trigger("web", do_reboot=True))
    report = machine.patch(image, allow_disruption=True)
    assert (machine.text("version"), machine.calls(), report.rebooted) == ("2", [], False)
    assert any("no service is touched" in getattr(event, "message", "") for event in machine.notices)


@pytest.mark.usefixtures("systemd")
def test_systemd_reads_changed_units_before_the_start(machine):
    unit = {"/usr/lib/systemd/system/web.service": b""}
    machine.patch(next_image(machine, trigger("web", do_reboot=True), files=unit), allow_disruption=True)
    assert machine.calls() == ["stop web", "daemon-reload", "start web", *WEB_STATE, "reboot"]


@pytest.mark.usefixtures("systemd")
def test_the_unit_that_runs_the_patch_is_restarted_last_and_never_stopped(machine):
    machine.patch(next_image(machine, trigger("patch"), trigger("web")))
    assert machine.calls() == ["stop web", "start web", *WEB_STATE, "--no-block try-restart patch"]


@pytest.mark.usefixtures("systemd")
@pytest.mark.parametrize(("state", "failures"), [("inactive", 0), ("active", 1)])
def test_a_unit_that_is_switched_off_need_not_reload(machine, state, failures):
    image = next_image(machine, trigger("web", do_reload=True))
    machine.configure(auto_rollback=False)
    machine.fail("reload web")
    (machine.manager / "do show --property=ActiveState --value web").write_text(f"echo {state}")
    assert len(machine.attempt(image).failures) == failures
