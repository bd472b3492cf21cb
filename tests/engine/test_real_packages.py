"""Debian's own packages, on a builder that has much for them to pick up."""

import contextlib
import os
import re
import socket
import subprocess
from pathlib import Path

import pytest

from tests.sites import sh

pytestmark = [pytest.mark.debian, pytest.mark.extended]
PACKAGES = "nginx-light nvme-cli openssh-server postfix postgresql python3 ssl-cert systemd"
CLUSTER = "/var/lib/postgresql/15/main"
UNIT = "[Service]\nExecStart=/bin/true\n"
FILES = {
    "package-list": "\n".join(PACKAGES.split()),
    "files/lib/systemd/system/nginx.service": UNIT,
    "files/etc/systemd/system/own.service": f"{UNIT}[Install]\nWantedBy=default.target\n",
    "files/srv/conf.py": "print(1)\n",
    "scripts/1-systemctl": sh(
        "systemctl daemon-reload", "systemctl enable --now own", "systemctl restart nginx"
    ),
    "scripts/2-postgresql": sh("service postgresql start"),
    "scripts/3-import": sh("cd /srv; env -u SOURCE_DATE_EPOCH python3 -c 'import conf'; test -d __pycache__"),
    "scripts/4-edit": sh("echo 'print(2)' > /srv/conf.py"),
    "scripts/5-import": sh("cd /srv; python3 -c 'import conf' > printed"),
    "scripts/6-lastlog": sh("useradd -u 1500000000 dev; lastlog -S -u dev"),
    "tests/serves": sh("nginx", "python3 -c \"import urllib.request as r; r.urlopen('http://localhost/')\""),
}
FIRST_BOOT = sh(
    "if /usr/sbin/sshd -t; then exit 1; fi",
    "systemctl is-enabled make-identity; systemd-analyze verify --man=no make-identity.service",
    "/usr/lib/imaginator/make-identity; mkdir -p /run/sshd; /usr/sbin/sshd -t",
    "grep ^nqn /etc/nvme/hostnqn; test -s /etc/nvme/hostid",
    "openssl pkey -in /etc/ssl/private/*snakeoil.key -noout",
)


@pytest.fixture(scope="module")
def warnings(examples):
    """Those of building the stream `server`."""
    examples.stream("server", FILES, source="bootstrap/debian-12", TestTimeout="2m")
    resolver = examples.path / "resolv.conf"
    resolver.write_text(f"{Path('/etc/resolv.conf').read_text()}\nsearch corp.example\n")
    cover = ["unshare", "--mount", "sh", "-c", f'mount --bind {resolver} /etc/resolv.conf && exec "$@"', "-"]
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):  # The builder may have a real one.
            stack.enter_context(socket.create_server(("127.0.0.1", 5432)))
        done = subprocess.run(
            [*cover, *examples.command("build", "server", "--max-source-age", "1d")],
            env=os.environ | {"TZ": "Asia/Tokyo"},
            capture_output=True,
            text=True,
        )
    assert done.returncode == 0, done.stderr
    return "\n".join(re.findall("warning: .*", done.stderr))


@pytest.fixture
def image(examples, warnings):
    return examples.image("server")


def test_the_builders_port_zone_and_domain_stay_out(image, warnings):
    settings = image.text("/etc/postgresql/15/main/postgresql.conf")
    assert re.findall(r"(?m)^(?:port|timezone) = (\S+)", settings) == ["5432", "'Etc/UTC'"]
    assert "corp" not in image.text("/etc/postfix/main.cf")
    assert "of the builder" not in warnings


def test_systemctl_enables_a_unit(image):
    assert image.entry("/etc/systemd/system/default.target.wants/own.service")


def test_a_cluster_that_is_left_running_ships_shut_down(image, warnings):
    assert "left postgres running" in warnings
    assert image.entry(f"{CLUSTER}/postmaster.pid") is None
    assert "database system is shut down" in image.text("/var/log/postgresql/postgresql-15-main.log")


def test_python_runs_the_edited_code(image):
    assert image.text("/srv/printed") == "2\n"


def test_the_lastlog_of_a_high_user_id_ships(image):
    assert image.entry("/var/log/lastlog").size > 400e9


def test_the_warnings_name_what_packages_replaced_and_made(warnings):
    assert re.findall(r"package (\S+) replaced (\S+),", warnings) == [
        ("nginx-common", "/usr/lib/systemd/system/nginx.service")
    ]
    for name in ("ssh_host_ed25519_key", "ssl-cert-snakeoil.key", "/etc/nvme/hostnqn", "/etc/machine-id"):
        assert name in warnings
    assert "a private key" not in warnings


def test_after_a_reset_the_first_boot_makes_what_the_services_need(examples, warnings):
    examples.stream(
        "reset", {"tests/boot": FIRST_BOOT}, source="server", ResetIdentity=True, TestTimeout="2m"
    )
    assert examples.build("reset", max_source_age=86400).warnings == []
