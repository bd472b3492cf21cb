import json
import signal
import socket
import subprocess

import pytest

from tests.server.servers import Gate, eventually, serve_command, serving_site
from tests.sites import sh


def test_a_build_on_a_server_reads_and_exits_as_a_local_one(site, make_site):
    site.stream("app", {"scripts/10-greet": sh("echo hello")})
    site.stream("failing", {"scripts/10-fail": sh("echo the cause", "false")})
    laptop = make_site("laptop")
    with serving_site(site) as api:
        done = laptop.cli("build", "app", "--server", api.url, "--verbose")
        assert done.stdout == f"{site.store.find('app').name}\n"
        assert done.stderr.startswith(f"build 1 is on the server: {api.url}/builds/1\n")
        assert "hello" in done.stderr
        assert "the cause" in laptop.cli("build", "failing", "--server", api.url, "-q", status=1).stderr
        invalid = laptop.cli("build", "ap", "--server", api.url, status=2)
        assert invalid.stderr == site.cli("build", "ap", status=2).stderr
        as_json = laptop.cli("--log-format", "json", "build", "--auto", "--server", api.url, "-v")
        assert json.loads(as_json.stderr.splitlines()[-1])["event"] == "run_finished"
        refused = laptop.cli("build", "app", "--server", api.url, "--jobs", "2", status=2)
        assert "--jobs cannot go with --server" in refused.stderr
    assert laptop.store.newest("app") is None


def test_a_git_server_that_is_down_gives_the_status_of_a_local_build(site):
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        site.settings(Streams={"app": {"ManifestUrl": f"http://127.0.0.1:{held.getsockname()[1]}/images"}})
        with serving_site(site) as api:
            assert "cannot be reached" in site.cli("build", "app", "--server", api.url, status=1).stderr


@pytest.fixture
def gate(site):
    gate = Gate(site.path / "gate")
    site.settings(BindMounts=gate.mounts)
    site.stream("slow", gate.script)
    return gate


def waiting_client(site, api):
    command = site.command("build", "slow", "--server", api.url, "-v")
    client = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
    assert any(line.endswith("waiting\n") for line in client.stderr)
    return client


def test_an_interruption_takes_the_request_back(site, gate):
    with serving_site(site) as api, waiting_client(site, api) as client:
        client.send_signal(signal.SIGINT)
        assert client.wait() == 130
        eventually(lambda: api.get("builds", state="cancelled"))


@pytest.mark.extended
def test_a_client_follows_its_build_through_a_restart(site, gate):
    with serve_command(site, "--interval", "0") as first:
        client = waiting_client(site, first)
    assert first.process.returncode == 0
    gate.open()
    with client, serve_command(site, "--interval", "0", listen=first.url.removeprefix("http://")):
        output, errors = client.communicate()
    assert (client.returncode, output) == (0, f"{site.store.find('slow').name}\n"), errors
