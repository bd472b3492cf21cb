"""When a script runs again, and when that makes a new image."""

import socket
import time

import pytest

from imaginator.engine.progress.events import Status, StepFinished
from tests.services.apt_repository import ServedFolder
from tests.sites import sh

STAMP = "cat /proc/sys/kernel/random/uuid >"
SCRIPT = "run scripts/10"


@pytest.fixture
def server(tmp_path):
    with ServedFolder(tmp_path / "served").served() as served:
        served.port = int(served.url.rpartition(":")[2])
        yield served


def refresh(site, stream="app"):
    return site.build(stream, max_source_age=0)


def test_a_script_that_kept_to_itself_lasts_until_the_max_step_age(site):
    site.built({"scripts/10": sh(f"{STAMP} /stamp")})
    assert refresh(site).statuses["app"] is Status.CONFIRMED
    site.settings(MaxStepAge="0.001s")
    run = refresh(site)
    assert "past the MaxStepAge of" in run.reasons("app")[SCRIPT]
    assert any("changed /stamp" in warning and "raise MaxStepAge" in warning for warning in run.warnings)
    assert run.statuses["app"] is Status.BUILT


def test_a_download_that_failed_is_tried_again(site, server):
    site.built({"scripts/10": sh(f"wget -qO /key {server.url}/key || true")}, HostPorts=[server.port])
    (server.path / "key").write_text("here now")
    assert refresh(site).reasons("app")[SCRIPT].endswith("and it used the network with busybox")
    assert site.image("app").text("/key") == "here now"


def test_so_is_a_connection_that_nobody_answered(site):
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        site.built({"scripts/10": sh(f"wget -q http://127.0.0.1:{held.getsockname()[1]}/ || true")})
        assert SCRIPT in refresh(site).ran("app")


@pytest.mark.parametrize(
    ("choice", "reruns"),
    [
        ("auto", ["run scripts/online"]),
        ("inputs", []),
        ("age", ["run scripts/offline", "run scripts/online"]),
        ({"offline": "age", "scripts/online": "inputs"}, ["run scripts/offline"]),
    ],
)
def test_script_reuse_overrules_what_a_script_did(site, server, choice, reruns):
    scripts = {"scripts/offline": sh("true"), "scripts/online": sh(f"wget -qO- {server.url}")}
    site.built(scripts, ScriptReuse=choice, HostPorts=[server.port])
    run = refresh(site)
    assert [step for step in run.ran("app") if step.startswith("run")] == reruns
    assert run.statuses["app"] is Status.CONFIRMED


def test_a_hermetic_script_is_always_reused(site):
    site.built(
        {"scripts/10": sh(f"{STAMP} /stamp")}, HermeticScripts=True, ScriptReuse="age", MaxStepAge="0.001s"
    )
    assert refresh(site).ran("app") == []


def test_slips_in_script_reuse_are_named(site):
    site.stream("app", {"scripts/10-fetch": sh("true")}, ScriptReuse={"10-fecth": "age"})
    assert 'did you mean "10-fetch"?' in site.cli("validate").stderr
    for choice in ("never", {"10-fetch": "never"}):
        site.stream("app", ScriptReuse=choice)
        assert "write auto, inputs or age" in site.cli("validate", status=2).stderr


@pytest.mark.parametrize("look", ["cat {}/file", "test -e {}/absent || true", "cd {}; ls", "ls /to-it/"])
def test_any_look_into_a_mount_counts_and_nothing_else_does(site, tmp_path, look):
    (mounted := tmp_path / "mounted").mkdir()
    (mounted / "file").touch()
    site.settings(BindMounts=[str(mounted)], Cache={"MountPoint": "/cache"})
    scripts = {"scripts/05": sh(f"ln -s {mounted} /to-it"), "scripts/10": sh(look.format(mounted))}
    site.built(scripts | {"scripts/20": sh("ls /etc"), "scripts/30": sh("touch /cache/x")})
    reasons = refresh(site).reasons("app")
    assert list(reasons) == [SCRIPT, "run scripts/30"]
    assert reasons[SCRIPT].endswith(f"it used {mounted}")


def test_without_traces_a_mount_counts_as_used_and_any_edit_reruns(site, tmp_path, monkeypatch):
    monkeypatch.setenv("IMAGINATOR_TRACES", "off")
    site.built({"scripts/10": sh("true"), "files/etc/motd": "one"})
    assert refresh(site).ran("app") == []
    site.edit("app", {"files/etc/motd": "two"})
    assert site.build("app").reasons("app")[SCRIPT] == "the snapshot before it changed"
    (tmp_path / "mounted").mkdir()
    site.settings(BindMounts=[str(tmp_path / "mounted")])
    site.build("app")
    assert "it may have used" in refresh(site).reasons("app")[SCRIPT]
    assert "any edit reruns all the steps after it" in site.cli("doctor", "--runtime", "native").stdout


def test_a_script_gets_the_time_of_its_first_run_and_no_mtime_is_clamped(site):
    began = int(time.time())
    site.stream(
        "app",
        {"scripts/10": sh("echo $SOURCE_DATE_EPOCH > /epoch; touch -t 209901010000 /late")},
        ScriptReuse="age",
    )
    site.build("app")
    epoch = int(site.image("app").text("/epoch"))
    assert began <= epoch <= time.time() < site.image("app").entry("/late").mtime
    time.sleep(max(0, epoch + 1 - time.time()))
    run = refresh(site)
    assert (SCRIPT in run.ran("app"), run.statuses["app"]) == (True, Status.CONFIRMED)
    site.cache = site.path / "another cache"
    assert refresh(site).statuses["app"] is Status.CONFIRMED
    site.build("app", variables={"SOURCE_DATE_EPOCH": "5"})
    assert site.image("app").text("/epoch") == "5\n"


def test_volatile_paths_make_no_new_image_but_tmp_reaches_the_next_step(site):
    scripts = {"scripts/10": sh(f"{STAMP} /var/log/run.log", f"mkdir -p /opt; {STAMP} /opt/id")}
    site.built(scripts, ScriptReuse="age", VolatilePaths=["/opt/id$"])
    run = refresh(site)
    assert (run.ran("app"), run.statuses["app"], run.warnings) == ([SCRIPT], Status.CONFIRMED, [])
    scripts = {"scripts/10": sh(f"{STAMP} /tmp/download"), "scripts/20": sh("cp /tmp/download /installed")}
    site.built(scripts, ScriptReuse={"10": "age"})
    run = refresh(site)
    assert run.reasons("app")["run scripts/20"] == "/tmp/download changed"
    assert 'set ScriptReuse to {"10": "inputs"}' in run.warnings[0]


PICK_THE_NEWEST = sh(
    "newest=$(apt-cache pkgnames tool- | sort | tail -n 1)", 'apt-get install "$newest"', f"{STAMP} /initrd"
)


@pytest.mark.debian
def test_a_script_that_picks_the_newest_package_goes_by_the_indexes(apt_site, repository):
    site = apt_site
    for name in ("tool-1", "tool-2"):
        repository.release(name, "1.0")
    site.built({"scripts/10": PICK_THE_NEWEST, "scripts/20": sh(f"{STAMP} /stamp")})
    run = refresh(site)
    assert (run.ran("app"), run.statuses["app"]) == ([], Status.CONFIRMED)

    repository.release("unrelated", "1.0")
    run = refresh(site)
    assert run.reasons("app")[SCRIPT] == "the package indexes that it saw have changed"
    assert (run.ran("app"), run.statuses["app"], run.warnings) == ([SCRIPT], Status.CONFIRMED, [])

    repository.release("tool-3", "1.0")
    run = refresh(site)
    assert "tool-3" in site.image("app").record.versions
    assert [event.step for event in run.of(StepFinished) if event.replayed] == ["run scripts/20"]
    assert run.warnings == []


@pytest.mark.debian
@pytest.mark.extended
def test_only_packages_that_the_lent_indexes_list_count_as_such(apt_site, repository, tmp_path):
    repository.release("tool", "1:1.0")
    repository.release("lost", "1.0")
    (repository.path / "lost_1.0_all.deb").unlink()
    with type(repository)(tmp_path / "vendor").served() as vendor:
        vendor.release("agent", "1.0")
        listed = "/etc/apt/sources.list.d/vendor.list"
        scripts = {
            "0-plain": "apt-get update; apt-get install tool; apt-get clean; rm -rf /var/lib/apt/lists/*",
            "1-helper": f"/usr/lib/apt/apt-helper download-file {repository.url}/Release /release",
            "2-vendor": f"echo deb [trusted=yes] {vendor.url} ./ > {listed}; apt-get update\n"
            f"apt-get install agent; rm {listed}",
            "3-failed": "apt-get -o Acquire::Retries=0 install lost > /dev/null 2>&1 || true",
            "4-elsewhere": "mkdir /l; apt-get -o Dir::State::lists=/l update; apt-get install tool",
        }
        apt_site.built({f"scripts/{name}": sh(text) for name, text in scripts.items()})
        ran = refresh(apt_site).ran("app")
    assert ran == [f"run scripts/{name}" for name in list(scripts)[1:]]
