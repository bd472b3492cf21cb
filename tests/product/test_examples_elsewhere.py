"""The project's own streams on real Debian: in every runtime, twice over, and from other roots."""

import os
import shutil
import struct
import subprocess

import pytest

from imaginator.errors import SandboxError
from imaginator.manifest.names import host_arch
from imaginator.sandbox.emulation import check_emulation
from imaginator.store.store import Store
from tests.ordinary_user import as_ordinary_user
from tests.services.dockerd import running_dockerd
from tests.sites import sh

pytestmark = [pytest.mark.debian, pytest.mark.extended]
EPOCH = {"SOURCE_DATE_EPOCH": "1700000000"}
ELF_MACHINES = {"amd64": 62, "arm64": 183}
QEMU_NAMES = {"amd64": "x86_64", "arm64": "aarch64"}
# Bytecode that is out of date would be written again, and bytecode with a hash is checked as it is loaded.
BYTECODE_IS_VALID = sh(
    "cd /opt/tool; python3 -v -c 'import json, argparse, tool' 2> /tmp/said",
    "grep -q 'tool.cpython.* matches' /tmp/said",
    "! grep -E 'bytecode is stale|^# created' /tmp/said",
)


def succeed(command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr


def copy_of(examples, make_site, name):
    site = make_site(name)
    shutil.rmtree(site.project)
    shutil.copytree(examples.project, site.project)
    return site


def digest_of(site, stream):
    with Store(site.store.path, create=False) as store:
        return store.find(stream).digest


def test_every_runtime_makes_the_same_tree_of_one_parent(examples, make_site):
    seed = copy_of(examples, make_site, "seed")
    seed.cache = examples.cache
    seed.cli("build", "base/debian-12", env=os.environ | EPOCH)
    digests = {}
    with running_dockerd() as daemon:
        for form, environment in {
            "root": {"IMAGINATOR_RUNTIME": "native"},
            "user": {"IMAGINATOR_RUNTIME": "native"},
            "copies": {"IMAGINATOR_RUNTIME": "native", "IMAGINATOR_SNAPSHOTS": "copy"},
            "docker": {"IMAGINATOR_RUNTIME": "docker", **daemon.environment},
        }.items():
            site = copy_of(examples, make_site, form)
            shutil.rmtree(site.store.path)
            shutil.copytree(seed.store.path, site.store.path)
            command = site.command("build", "app/web")
            succeed(
                as_ordinary_user(site.path, command) if form == "user" else command,
                env=os.environ | EPOCH | environment,
            )
            assert digest_of(site, "base/debian-12") == digest_of(seed, "base/debian-12")
            digests[form] = digest_of(site, "app/web")
    assert len(set(digests.values())) == 1, digests


def test_a_locked_chain_is_the_same_bytes_from_nothing_and_its_bytecode_is_valid(examples, make_site):
    first = copy_of(examples, make_site, "first")
    files = {
        "package-list": "python3\nnginx-light\n",
        "files/opt/tool/tool.py": "ANSWER = 42\n",
        "scripts/compile": sh("cd /opt/tool; env -u SOURCE_DATE_EPOCH python3 -c 'import tool'"),
        "tests/bytecode": BYTECODE_IS_VALID,
    }
    first.stream("python", files, source="base/debian-12")
    first.cache = examples.cache
    first.cli("lock", "python")
    first.cache = first.path / "cache"
    second = copy_of(first, make_site, "second/deeper")
    for site, umask in ((first, 0o022), (second, 0o077)):
        succeed(site.command("build", "python"), env=os.environ | EPOCH, umask=umask)
        site.cli("export", "python", "-o", site.path / "image.tar", umask=umask)
    differences = first.image("python").tree.walk(), second.image("python").tree.walk()
    assert [
        path
        for (path, one), (_, other) in zip(*differences, strict=True)
        if one != other and not one.is_directory
    ] == []
    assert digest_of(first, "python") == digest_of(second, "python")
    succeed(["cmp", first.path / "image.tar", second.path / "image.tar"])


def with_emulation(arch, home, command):
    """Where the machine has none, a user namespace gets its own, which takes Linux 6.7."""
    try:
        check_emulation(arch)
    except SandboxError:
        register = 'mount -t binfmt_misc none "$1" && cat "$2" > "$1/register" && shift 2 && exec "$@"'
        places = ("/proc/sys/fs/binfmt_misc", f"/usr/lib/binfmt.d/qemu-{QEMU_NAMES[arch]}.conf")
        namespace = ("unshare", "--map-auto", "--map-root-user", "--mount")
        return as_ordinary_user(home, [*namespace, "sh", "-c", register, "-", *places, *command])
    return command


def test_a_foreign_debian_image_builds_and_passes_its_tests(examples, make_site):
    site, arch = copy_of(examples, make_site, "site"), "amd64" if host_arch() == "arm64" else "arm64"
    site.stream(
        "foreign",
        {"package-list": "hello\n", "tests/greets": sh("hello | grep world")},
        source="bootstrap/debian-12",
        TestTimeout="2m",
    )
    succeed(with_emulation(arch, site.path, site.command("build", "foreign", "--arch", arch)))
    image = site.image("foreign")
    assert image.record.arch == arch
    assert struct.unpack_from("<H", image.tree.read(b"/bin/sh"), 18) == (ELF_MACHINES[arch],)
    assert "/tests/foreign/greets passed" in site.cli("log", "foreign").stdout


@pytest.mark.parametrize(("source", "release"), [("bootstrap/debian-13", "13"), ("bootstrap/plain", "12")])
def test_debian_13_and_plain_debootstrap_take_packages(examples, make_site, source, release):
    site = copy_of(examples, make_site, "site")
    site.bootstrap(
        "plain", PackagerType="deb", BootstrapCommand=["debootstrap", "--variant=minbase", "bookworm", "$dir"]
    )
    site.stream("app", {"package-list": "hello\n", "tests/greets": sh("hello | grep world")}, source=source)
    succeed(site.command("build", "app"))
    assert site.image("app").text("/etc/debian_version").startswith(release)
    assert site.build("app", max_source_age=0).ran(source) == []
