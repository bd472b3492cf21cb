"""However a build ends, the daemon is left as it was."""

import signal
import socket
import subprocess
import time

import pytest

from imaginator.sandbox.docker.daemon import RUN_LABEL
from imaginator.sandbox.docker.factory import open_docker
from tests.sites import sh

pytestmark = pytest.mark.extended


def clear_leftovers():
    factory = open_docker()
    factory.clear_leftovers()
    factory.close()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_a_signal_ends_the_step_and_only_then_is_it_a_leftover(daemon, site, number):
    site.settings(Cache={"MountPoint": "/cache"})
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(120)
        echo = f"trap '' INT TERM; nc 127.0.0.1 {server.getsockname()[1]} -e cat"
        site.stream("app", {"scripts/a": sh(echo)})
        with subprocess.Popen(site.command("build", "app", "--runtime", "docker")) as builder:
            try:
                step = server.accept()[0]
                step.settimeout(120)
                clear_leftovers()
                step.sendall(b"?")
                assert step.recv(1) == b"?"
            finally:
                builder.send_signal(number)
    with step:
        assert step.recv(1) == b""
    if number == signal.SIGKILL:
        give_up = time.monotonic() + 120
        while daemon.api.containers():
            assert time.monotonic() < give_up
            time.sleep(0.1)
        assert daemon.contents()
        clear_leftovers()
    assert daemon.contents() == []


def test_a_run_without_a_keeper_is_judged_by_its_age(daemon):
    old, young = (f"{int(time.time()) - age}.abc" for age in (3600, 0))
    for run in (old, young):
        daemon.api.create_volume(f"imaginator-{run}-1", labels={RUN_LABEL: run})
    daemon.api.create_volume(f"imaginator-{old}-2")
    clear_leftovers()
    left = daemon.contents()
    for name in left:
        daemon.api.remove_volume(name)
    assert left == [f"imaginator-{old}-2", f"imaginator-{young}-1"]
