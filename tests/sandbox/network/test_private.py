"""A command has a network of its own, and the builder knows what it did there."""

import contextlib
import hashlib
import os
import random
import socket
import socketserver
import struct
import sys
from pathlib import Path

import pytest

from imaginator.errors import SandboxError
from imaginator.sandbox.command import InjectedFile, Mount
from imaginator.sandbox.network.namespace import NetworkNamespace
from imaginator.sandbox.network.netlink import add_ipv6_address, bring_up_loopback, listening_ports
from imaginator.sandbox.network.use import UNUSED, Route
from tests.services.servers import serving

WAIT_FOR_SERVER = "until netstat -ltn | grep -q LISTEN; do sleep 0.01; done"


def answering(answer, host="127.0.0.1", reset=False):
    class Server(socketserver.ThreadingTCPServer):
        address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        request_queue_size = 64

    class Handler(socketserver.BaseRequestHandler):
        def handle(self):
            self.request.sendall(answer)
            if reset:
                self.request.recv(1)
                self.request.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
                self.request.close()

    return serving(Server((host, 0), Handler))


@pytest.fixture
def python(run):
    """Runs a program with the builder's own Python."""
    folders = {"/usr/lib", "/usr/lib64", sys.base_prefix if sys.base_prefix != "/usr" else "/usr/lib"}
    mounts = [Mount(Path(folder), os.fsencode(folder)) for folder in folders if os.path.isdir(folder)]
    mounts += [Mount(Path(path), os.fsencode(path)) for path in ["/lib64"] if os.path.isdir(path)]
    program = InjectedFile(b"/usr/bin/python3", Path(sys.executable).read_bytes(), 0o755)

    def run_python(text):
        script = InjectedFile(b"/program", f"from socket import *\n{text}".encode())
        line = f"PYTHONHOME={sys.base_prefix} LD_LIBRARY_PATH={sys.base_prefix}/lib python3 -S /program"
        return run(line, mounts=tuple(mounts), injected=(program, script))

    return run_python


def on_a_builder_with_no_network(test):
    """All the addresses that the test uses are then its own."""
    with contextlib.closing(NetworkNamespace()) as namespace:
        namespace.call(bring_up_loopback)
        return namespace.call(test)


def test_a_command_binds_a_port_that_the_builder_has_and_finds_its_own_server(run):
    with answering(b"builder\n") as port:
        lines, use = run(f"nc -l -p {port} -e echo own & {WAIT_FOR_SERVER}; nc 127.0.0.1 {port}")
    assert (lines, use) == (["own"], UNUSED)


@pytest.mark.parametrize("host", ["127.0.0.1", "127.0.0.9", "::1"])
def test_the_builders_loopback_is_relayed_and_the_program_is_known(run, host):
    with answering(b"builder\n", host) as port:
        script = f"sh -c '/bin/nc {host} {port}; true'; nc -l -p {port} -e echo own & {WAIT_FOR_SERVER}"
        lines, use = run(f"{script}; nc {host} {port}; true")
    assert lines == ["builder", "own"]
    [(*place, programs)] = use.connections
    assert (place, use.unattributed) == ([host, port, Route.BUILDER], False)
    assert [program.argv[:2] for program in programs] == [("/bin/nc", host), ("sh", "-c"), ("/bin/sh", "-c")]
    assert {program.executable for program in programs} == {"/usr/bin/busybox"}


def test_many_large_transfers_at_once_arrive_whole(run):
    data = random.Random(1).randbytes(3 << 20)
    with answering(data) as port:
        lines, _ = run(f"for n in $(seq 8); do nc 127.0.0.1 {port} -e sh -c 'md5sum >&2' & done; wait")
    assert lines == [f"{hashlib.md5(data).hexdigest()}  -"] * 8


def test_a_port_that_is_not_allowed_is_closed_and_the_attempt_counts(run):
    with answering(b"first\n") as first, answering(b"second\n") as second:
        lines, use = run(f"for p in {first} {second}; do nc 127.0.0.1 $p; done 2>&1", host_ports={second})
    assert "refused" in lines[0]
    assert lines[1:] == ["second"]
    assert [(c.port, c.route) for c in use.connections] == [(first, Route.NOWHERE), (second, Route.BUILDER)]


def test_a_connection_that_breaks_off_does_not_look_ended(python):
    with answering(b"a", reset=True) as port:
        lines, _ = python(
            f"s = create_connection(('127.0.0.1', {port}), 5); s.recv(1); s.send(b'b')\n"
            "try: print(s.recv(1))\nexcept ConnectionResetError: print('reset')"
        )
    assert lines == ["reset"]


@pytest.mark.parametrize("host", ["10.0.2.2", "2001:db8::7", "fd00::2"])
def test_other_machines_are_within_reach(run, host):
    def test():
        if ":" in host:
            add_ipv6_address("lo", host, 128)
        else:
            assert os.system(f"busybox ip address add {host}/32 dev lo") == 0
        with answering(b"outside\n", host) as port:
            return port, *run(f"nc {host} {port} -e sh -c 'cat >&2'", host_ports=())

    port, lines, use = on_a_builder_with_no_network(test)
    assert lines == ["outside"]
    assert ([c[:3] for c in use.connections], use.unattributed) == ([(host, port, Route.OUTSIDE)], False)


@pytest.mark.parametrize("call", ["sendto(b'x', place)", "sendmsg([b'x'], [], 0, place)"])
def test_a_datagram_is_blamed_on_its_program(python, call):
    text = f"for place in ('127.0.0.1', 9), ('192.0.2.9', 9): socket(type=SOCK_DGRAM).{call}"
    _, use = on_a_builder_with_no_network(lambda: python(text))
    [connection] = use.connections
    assert (*connection[:3], use.unattributed) == ("192.0.2.9", 9, Route.OUTSIDE, False)
    assert connection.programs[0].executable == "/usr/bin/python3"


@pytest.mark.parametrize(("family", "host"), [("AF_INET", "192.0.2.9"), ("AF_INET6", "2001:db8::9")])
def test_a_packet_whose_call_was_not_seen_counts_as_unattributed(python, monkeypatch, family, host):
    monkeypatch.setattr("imaginator.sandbox.network.seccomp.peers_of", lambda call: [])
    text = f"socket({family}, SOCK_DGRAM).sendto(b'x', ('{host}', 9))"
    assert on_a_builder_with_no_network(lambda: python(text)) == ([], ((), True))


def test_a_command_sees_none_of_the_builders_addresses_and_leaves_nothing_open(run):
    before = os.listdir("/proc/self/fd")
    lines, use = run("ip -o address | grep global; sleep 0.1")
    assert [line.split()[3] for line in lines] == ["192.88.99.100/24", "fd69:6d61:6769::100/128"]
    assert use == UNUSED
    assert len(os.listdir("/proc/self/fd")) <= len(before)


def test_listeners_are_found_on_a_kernel_without_sock_diag_too(monkeypatch):
    def test():
        with answering(b"") as first, answering(b"", "::1") as second:
            assert listening_ports() == {first, second}
            monkeypatch.setattr("imaginator.sandbox.network.netlink._SOCK_DIAG", 31)
            assert listening_ports() == {first, second}

    on_a_builder_with_no_network(test)


def test_a_way_out_that_cannot_be_opened_is_an_error_even_if_the_script_goes_on(run, monkeypatch):
    run("true")
    monkeypatch.setattr("imaginator.sandbox.network.slirp._OPTIONS", ("--mtu=0",))
    assert run("logger only a Unix socket; echo done") == (["done"], UNUSED)
    with pytest.raises(SandboxError, match=r"slirp4netns failed: .*MTU"):
        run("ip link")


def test_a_call_that_the_watcher_fails_at_goes_on_and_counts_as_unattributed(run, monkeypatch):
    monkeypatch.setattr("imaginator.sandbox.network.seccomp.peers_of", lambda call: 1 / 0)
    assert run("ip link >/dev/null; echo done") == (["done"], ((), True))
