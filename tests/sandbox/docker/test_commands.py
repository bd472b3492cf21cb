"""What a command in a container has, and how it ends."""

import os
import socketserver
import subprocess

import pytest

from imaginator.engine.request import Request
from imaginator.engine.run import build
from imaginator.errors import TimeLimitError
from imaginator.sandbox.command import SYSTEM_PATH, Command, CommandFailedError, Mount
from tests.services.servers import serving
from tests.sites import sh

pytestmark = pytest.mark.extended


def shell(script, **fields):
    return Command(("/bin/sh", "-ec", script), {"PATH": SYSTEM_PATH}, **fields)


def test_streams_and_statuses(sandbox, busybox):
    snapshot, lines = sandbox.save(busybox), []
    script = "echo out; echo err >&2; setsid sleep 600 & kill -INT 1; ! echo noise 2>/dev/null > /proc/1/fd/1"
    assert sandbox.capture_output(snapshot, shell(f"sh -c '{script}' || :"), lines.append) == "out\n"
    assert lines[0] == "err"

    sandbox.keeps_failures = True
    with pytest.raises(CommandFailedError, match="status 137"):
        sandbox.run(snapshot, shell("echo so far > /done; kill -KILL $$"), print)
    assert sandbox.failure_point.snapshot.tree.read(b"/done") == b"so far\n"

    with pytest.raises(CommandFailedError, match="could not be started"):
        sandbox.run(snapshot, Command(("missing",), {}), lines.append)
    assert lines[-1] == "cannot run missing: No such file or directory"


def test_a_time_limit_counts_only_the_command_and_removes_its_container(daemon, sandbox, busybox):
    lines, deadline = [], sandbox.deadline.within(3, "it", "")
    with pytest.raises(TimeLimitError):
        sandbox.run_and_discard(sandbox.save(busybox), shell("echo begun; sleep 600"), lines.append, deadline)
    assert lines == ["begun"]
    assert [container["Names"][0][-6:] for container in daemon.api.containers(all=True)] == ["keeper"]


def test_the_network_is_the_hosts_or_a_private_loopback(sandbox, busybox):
    class Handler(socketserver.StreamRequestHandler):
        def handle(self):
            self.wfile.write(b"host\n")

    snapshot = sandbox.save(busybox)
    with serving(socketserver.TCPServer(("127.0.0.1", 0), Handler)) as port:
        script = f"nc 127.0.0.1 {port} || {{ ping -c1 127.0.0.1 > /dev/null && echo private; }}"
        assert sandbox.capture_output(snapshot, shell(script, network=True), print) == "host\n"
        assert sandbox.capture_output(snapshot, shell(script, network=False), print) == "private\n"


def test_mounts_travel_both_ways_and_stay_out_of_the_tree(sandbox, busybox, tmp_path):
    given, cache = tmp_path / "given", tmp_path / "cache"
    for folder in (given, cache, cache / "old"):
        folder.mkdir()
        (folder / "file").write_text("one\n")
    os.link(cache / "file", tmp_path / "other-name")
    mounts = (Mount(given, b"/mnt/given"), Mount(cache, b"/var/my cache", writable=True))
    snapshot = sandbox.save(busybox)

    script = "cat /mnt/given/file > /seen; if touch /mnt/given/new; then exit 1; fi; cd '/var/my cache'; "
    script += "echo two >> file; rm -r old; mkdir new; ln file new/same; ln -s /etc new/link"
    after = sandbox.run(snapshot, shell(script, mounts=mounts), print).snapshot.tree
    assert (after.read(b"/seen"), after.get(b"/mnt"), after.get(b"/var/my cache")) == (b"one\n", None, None)
    assert (sorted(os.listdir(cache)), os.readlink(cache / "new/link")) == (["file", "new"], "/etc")
    assert (cache / "new/same").samefile(cache / "file")
    assert [path.read_text() for path in (cache / "file", tmp_path / "other-name")] == ["one\ntwo\n", "one\n"]

    (given / "file").write_text("ONE\n")
    (cache / "new/same").unlink()
    script = "cd '/var/my cache'; { cat /mnt/given/file file; ls new; } > result; exit 3"
    with pytest.raises(CommandFailedError, match="status 3"):
        sandbox.run(snapshot, shell(script, mounts=mounts), print)
    assert (cache / "result").read_text() == "ONE\none\ntwo\nlink\n"


def test_a_secret_never_reaches_the_daemons_disk(daemon, site):
    secret = os.urandom(12).hex()
    site.secrets = {"TOKEN": secret}
    site.stream(
        "app", {"scripts/a": sh("wc -c < /run/secrets/TOKEN > /size; echo holding")}, Secrets=["TOKEN"]
    )
    found = []

    def search(event):
        if getattr(event, "line", "") == "holding":
            found.append(subprocess.run(["grep", "-rlsF", secret, daemon.data], capture_output=True).stdout)

    build(site.load(), site.store, site.cache, Request(("app",), runtime="docker"), search)
    assert found == [b""]
    assert (site.image("app").text("/size"), site.image("app").entry("/run/secrets")) == ("24\n", None)
