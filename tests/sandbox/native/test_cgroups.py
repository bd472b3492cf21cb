"""Limits on a step. Each build runs in a cgroup of the test's own, and its load is bounded without any."""

import os
import subprocess
from pathlib import Path

import pytest

from imaginator.errors import BuildError
from imaginator.sandbox.command import Limits
from imaginator.sandbox.native import cgroups
from imaginator.sandbox.native.cgroups import Cgroup, cgroup_fault
from tests.sites import sh
from tests.store.children import needs_root

LOADS = {
    "32.0 MB of memory": "dd if=/dev/zero of=/dev/null bs=100M count=1",
    "32 processes": "for n in $(seq 60); do sleep 1 & done; wait",
}


def build_in_a_cgroup(site):
    outer = Cgroup(Limits(600 << 20, 400))
    with outer:
        argv = outer.joined_by(site.command("build", "app"))
        done = subprocess.run(argv, capture_output=True, text=True, timeout=300)
        folders = [Path(word) for word in argv[4 : argv.index("--")]]
        assert [it for folder in folders for it in folder.glob("imaginator-[0-9]*")] == []
    return done


@needs_root
@pytest.mark.extended
@pytest.mark.parametrize("limit", LOADS)
def test_a_script_that_reaches_a_limit_fails_even_if_it_takes_no_notice(site, limit):
    site.stream("app", {"scripts/greedy": sh(f"({LOADS[limit]}) || true")})
    site.settings(StepLimits={"Memory": "32MB", "Processes": 32})
    done = build_in_a_cgroup(site)
    assert (done.returncode, site.store.newest("app")) == (1, None)
    assert f"reached its limit of {limit}" in done.stderr
    assert "StepLimits" in done.stderr

    site.settings(StepLimits={"Memory": "300MB", "Processes": 200})
    done = build_in_a_cgroup(site)
    assert done.returncode == 0, done.stderr


@pytest.fixture
def unified(tmp_path, monkeypatch):
    """Plain files in the place of a service's cgroup of version 2, which not every kernel offers."""
    own, service = tmp_path / "self", tmp_path / "cgroup/builder.service"
    files = {
        own / "cgroup": "0::/builder.service\n",
        own / "mountinfo": f"30 20 0:26 / {service.parent} rw shared:4 - cgroup2 cgroup2 rw,nsdelegate\n",
        service / "cgroup.controllers": "cpu memory pids\n",
        service / "cgroup.subtree_control": "",
        service / "cgroup.procs": "123\n",
    }
    for path, text in files.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    monkeypatch.setattr(cgroups, "OWN_PROCESS", own)
    return service


def test_in_a_delegated_cgroup_the_builder_steps_aside(unified):
    os.setxattr(unified, "user.delegate", b"1")

    def run_out_of_memory():
        with Cgroup(Limits(memory=10**8)):
            [limit] = unified.glob("*/memory.max")
            assert limit.read_text() == "100000000"
            limit.with_name("memory.events").write_text("max 9\noom 1\noom_kill 1\n")

    with pytest.raises(BuildError, match="MB of memory"):
        run_out_of_memory()
    assert (unified / "imaginator-builder/cgroup.procs").read_text() == "123"
    assert (unified / "cgroup.subtree_control").read_text() == "+memory"


def test_a_cgroup_that_is_not_delegated_is_left_alone_and_the_build_warns(unified, site):
    before = sorted(unified.iterdir())
    assert "Delegate=yes" in str(cgroup_fault(Limits(processes=100)))
    site.settings(StepLimits={"Processes": 100})
    site.stream("app", {"scripts/a": sh("true")})
    assert any("StepLimits do not apply" in warning for warning in site.build("app").warnings)
    assert sorted(unified.iterdir()) == before
