"""What commands get of the builder: its servers, its resolver and nothing else."""

import os
import re
import select
import socketserver
import subprocess
import sys

import pytest

from tests.ordinary_user import as_ordinary_user
from tests.services.servers import serving
from tests.sites import TINY_COMMAND, TOY, sh

# Runs its arguments while it gives each name in the domain corp.example the address 127.0.0.7.
NAME_SERVER = """
import socket, subprocess, sys, threading
host = sys.argv[1]
server = socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET, socket.SOCK_DGRAM)
server.bind((host, 53))
def answer():
    while True:
        query, client = server.recvfrom(512)
        end = query.index(0, 12) + 5
        known = query[end - 3] == 1 and b"corp" in query
        record = bytes.fromhex("c00c 0001 0001 00000001 0004 7f000007") * known
        header = query[:2] + bytes([0x81, 0x80, 0, 1, 0, known, 0, 0, 0, 0])
        server.sendto(header + query[12:end] + record, client)
threading.Thread(target=answer, daemon=True).start()
sys.exit(subprocess.call(sys.argv[2:]))
"""

SERVER = "{ timeout 60 busybox nc -l -p 7000 -e echo builder >/dev/null 2>&1 & }"


@pytest.fixture
def port():
    """Of a server on the builder's loopback."""

    class Handler(socketserver.StreamRequestHandler):
        def handle(self):
            self.wfile.write(b"builder\n")

    with serving(socketserver.TCPServer(("127.0.0.1", 0), Handler)) as port:
        yield port


def on_another_builder(set_up, command):
    """It has a network, a name and mounts of its own, which the shell commands of `set_up` change."""
    script = f'busybox ip link set lo up; {set_up}; exec "$@"'
    argv = ["unshare", "--net", "--uts", "--mount", "sh", "-ec", script, "-", *command]
    done = subprocess.run(argv, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done


def test_a_test_reaches_only_the_ports_that_are_listed_and_proxies(site, port, monkeypatch):
    files = {"tests/a": sh(f"nc 127.0.0.1 {port}")}
    site.stream("app", files)
    assert f"port {port} of the builder's, list that under HostPorts" in site.fail("app").hint
    site.stream("app", files, HostPorts=[port])
    site.build("app")
    site.stream("app", files)
    monkeypatch.setenv("https_proxy", f"http://proxy.example:{port}/")
    site.fail("app")
    monkeypatch.setenv("https_proxy", f"http://user:password@localhost:{port}/")
    site.build("app")


def test_the_settings_can_list_a_port_for_all_streams(site, port):
    site.settings(HostPorts=[port])
    site.stream("app", {"tests/a": sh(f"nc 127.0.0.1 {port}"), "scripts/a": sh(f"nc 127.0.0.1 {port}")})
    assert site.build("app").warnings == []


def test_a_script_that_reaches_the_builder_is_warned_of_until_the_port_is_listed(site, port):
    elsewhere = {"files/etc/apt/sources.list": f"deb http://mirror.example:{port}/d ./\n"}
    site.stream("app", {"scripts/a": sh(f"nc 127.0.0.1 {port} > /answer")} | elsewhere)
    [warning] = site.build("app").warnings
    assert f"run scripts/a reached port {port} of the builder with /usr/bin/busybox" in warning
    assert site.image("app").text("/answer") == "builder\n"
    site.edit("app", {"post-scripts-files/x": ""})
    cached = site.build("app")
    assert (cached.warnings, "run scripts/a" in cached.ran("app")) == ([warning], False)
    site.stream("app", {"post-scripts-files/x": "x"}, HostPorts=[port])
    assert site.build("app").warnings == []


@pytest.mark.parametrize("role", ["source", "proxy"])
def test_a_package_source_or_a_proxy_gets_no_warning(site, port, monkeypatch, role):
    files = {"scripts/a": sh(f"nc 127.0.0.1 {port}")}
    if role == "source":
        files["files/etc/apt/sources.list.d/own.list"] = f"deb [trusted=yes] http://localhost:{port}/d ./\n"
    else:
        monkeypatch.setenv("http_proxy", f"127.0.0.1:{port}")
    site.stream("app", files)
    assert site.build("app").warnings == []


def test_a_bootstrap_command_binds_any_port_and_reaches_the_builders(site, port):
    script = f'"$@"; cd "$4"; busybox nc 127.0.0.1 {port} > answer; busybox httpd -p 127.0.0.1:{port}'
    site.bootstrap("tiny", BootstrapCommand=["sh", "-ec", script, "-", *TINY_COMMAND])
    assert site.built().text("/answer") == "builder\n"


@pytest.mark.parametrize("server", ["127.0.0.53", "::1"])
def test_a_resolver_on_the_loopback_works_and_only_scripts_see_the_search_list(site, server):
    note = "grep -v '^#' /etc/resolv.conf > /seen; echo $LOCALDOMAIN >> /seen"
    site.settings(PackagerTypes={"toy": TOY | {"InstallCommand": ["sh", "-c", note]}})
    seen = "/etc/resolv.conf /etc/hostname /proc/sys/kernel/hostname"
    bootstrap = f'"$@"; cat {seen} > "$4/bootstrap"; getent ahostsv4 mirror'
    site.bootstrap("tiny", BootstrapCommand=["sh", "-ec", bootstrap, "-", *TINY_COMMAND])
    script = sh("grep search /etc/resolv.conf > /script", "nslookup -type=a mirror.corp.example > /answer")
    site.stream("app", {"package-list": "a\n", "scripts/a": script})
    site.stream("short", {"package-list": "a\n", "files/etc/apt/sources.list": "deb http://mirror/d ./\n"})
    (site.path / "resolv.conf").write_text(f"search corp.example\nnameserver {server}\n")
    on_another_builder(
        f"hostname builder-7; mount --bind {site.path}/resolv.conf /etc/resolv.conf",
        [sys.executable, "-c", NAME_SERVER, server, *site.command("build", "app", "short")],
    )
    image = site.image("app")
    assert "127.0.0.7" in image.text("/answer")
    assert image.text("/script") == "search corp.example\n"
    assert "corp" not in image.text("/seen") + image.text("/bootstrap")
    assert image.text("/bootstrap").endswith("\nlocalhost\nlocalhost\n")
    assert site.image("short").text("/seen") == image.text("/seen").rstrip() + "\ncorp.example\n"


def test_the_network_is_private_in_a_user_namespace_too(site):
    site.stream(
        "app", {"scripts/a": sh("ip -o link > /links", "nc 127.0.0.1 7000 > /answer")}, HostPorts=[7000]
    )
    on_another_builder(
        SERVER, ["unshare", "--map-root-user", *site.command("build", "app", "--runtime", "native")]
    )
    image = site.image("app")
    assert ("tap0" in image.text("/links"), image.text("/answer")) == (True, "builder\n")


def test_a_user_who_may_not_open_the_devices_builds_and_is_told_why_with_less(site):
    fetch = "su web -c 'nc 127.0.0.1 7000' > /answer"
    site.stream("app", {"scripts/a": sh("ip -o link > /links", fetch)}, HostPorts=[7000])
    roots_only = "mount -t tmpfs -o mode=700 none /dev/net; install -m 600 /dev/null /dev/net/closed"
    roots_only += "; mount --bind /dev/net/closed /dev/fuse"
    build, doctor = (
        as_ordinary_user(site.path, site.command(*words, "--runtime", "native"))
        for words in (["build", "app"], ["doctor"])
    )
    on_another_builder(f"{roots_only}; {SERVER}", build)
    image = site.image("app")
    assert ("tap0" in image.text("/links"), image.text("/answer")) == (False, "builder\n")
    said = on_another_builder(roots_only, doctor).stdout
    assert "cannot open /dev/net/tun: Permission denied" in said
    assert "any edit reruns all the steps after it: cannot open /dev/fuse: Permission denied" in said


def test_without_slirp4netns_the_doctor_gives_the_remedy(site):
    hide = 'mount --bind /dev/null "$(command -v slirp4netns)"'
    said = on_another_builder(hide, site.command("doctor", "--runtime", "native")).stdout
    assert "remedy: sudo apt-get install slirp4netns" in said


@pytest.mark.parametrize(("builder", "seen"), [("300:4096", "1024 4096"), ("512:512", "512 512")])
def test_limits_are_fixed_as_far_as_the_hard_ones_allow(site, builder, seen):
    site.stream("app", {"scripts/a": sh("echo $(ulimit -n) $(ulimit -Hn) $(ulimit -s) > /limits")})
    unable_to_raise = ["setpriv", "--bounding-set=-sys_resource", *site.command("build", "app")]
    subprocess.run(["prlimit", f"--nofile={builder}", "--stack=4000000:", *unable_to_raise], check=True)
    assert site.image("app").text("/limits") == f"{seen} 8192\n"


def test_the_time_zone_is_a_variable_like_any_other(site, monkeypatch):
    site.built({"scripts/a": sh('echo "[$TZ]" > /zone')})
    monkeypatch.setenv("TZ", "Asia/Tokyo")
    assert site.build("app").ran("app") == []
    site.build("app", variables={"TZ": "Europe/Oslo"})
    assert site.image("app").text("/zone") == "[Europe/Oslo]\n"


def test_systemctl_does_not_get_the_option_that_it_would_refuse(site):
    refusal = 'case "$*" in *--now*) exit 1; esac'
    systemctl = sh(refusal, 'echo "$#: $*" > /called')
    image = site.built(
        {"files/usr/bin/systemctl": systemctl, "scripts/a": sh("systemctl enable --now 'a b'")}
    )
    assert (image.text("/called"), image.entry("/usr/local")) == ("2: enable a b\n", None)


def test_a_killed_build_leaves_no_slirp4netns(site):
    site.stream("app", {"scripts/a": sh("ip link; echo started; sleep 600")})
    with subprocess.Popen(site.command("build", "app", "-v"), stderr=subprocess.PIPE, text=True) as build:
        assert any(line.endswith(" started\n") for line in build.stderr)
        found = subprocess.check_output(["busybox", "ps", "-o", "pid,ppid,comm"], text=True)
        [slirp] = re.findall(rf"(\d+) +{build.pid} +slirp4netns", found)
        ended = os.pidfd_open(int(slirp))
        build.kill()
    with open(ended, "rb", buffering=0) as process:
        assert select.select([process], [], [], 60)[0]
