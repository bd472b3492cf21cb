import os
import random
import socket
import subprocess

import pytest

from imaginator.image.filter import PathFilter
from imaginator.manifest.bootstrap.packagers import BUILT_IN, DEB, RPM, packager_script
from imaginator.manifest.model import PackagerType

SHOW = ("printf", "%s\\0")


@pytest.fixture(params=["sh", "busybox sh"])
def call(request, tmp_path):
    def call(packager, *arguments, stdin=b"", **environment):
        (tmp_path / "packager").write_bytes(packager_script(packager))
        command = [*request.param.split(), "packager", *arguments]
        return subprocess.run(
            command, cwd=tmp_path, input=stdin, capture_output=True, env=os.environ | environment
        )

    return call


@pytest.mark.parametrize("verb", ["update", "upgrade", "install", "remove", "clean", "list"])
def test_a_verb_runs_its_command_or_nothing(call, verb):
    packager = PackagerType("p")._replace(**{verb: (*SHOW, verb)})
    assert call(packager, verb, "a b", "$c").stdout == f"{verb}\0a b\0$c\0".encode()
    done = call(BUILT_IN["none"], verb, "a")
    assert (done.returncode, done.stdout) == (0, b"")


def test_the_other_verbs(call, tmp_path):
    packager = PackagerType(
        "p", size_multiplier=7, clean_patterns=(r"/a\n'", "/b$"), verbatim=("export A=1",)
    )
    assert call(packager, "run", "sh", "-c", "exit $((A + 2))").returncode == 3
    assert call(packager, "show-size-multiplier").stdout == b"7\n"
    assert call(packager, "show-clean-patterns").stdout == b"/a\\n'\n/b$\n"
    assert call(BUILT_IN["none"], "show-clean-patterns").stdout == b""
    call(packager, "copy-in", "a b", stdin=b"\0text")
    assert (tmp_path / "a b").read_bytes() == b"\0text"
    assert call(packager, "unknown").returncode == call(packager).returncode == 2


def test_single_words_expand_variables_and_wildcards(call):
    words = ("$OPTIONS", '"$OPTIONS"', "$UNSET", "--x=${UNSET:-d}", "packag*", "${A} ${B}\n")
    packager = PackagerType("p", list=(*SHOW, *words), verbatim=("OPTIONS='-a -b'",))
    assert call(packager, "list").stdout == b"-a\0-b\0-a -b\0--x=d\0packager\0${A} ${B}\n\0"


def test_all_other_words_stay_text(call):
    chance = random.Random(1)
    words = ["", "$(id)", "`id`", "a;b", ">x", "#", "~", "${binary:Package}"]
    for _ in range(200):
        letters = [*chance.choices('a$"*{}', k=4), chance.choice(" \n'\\;&|<>()`")]
        words.append("".join(chance.sample(letters, 5)))
    assert call(PackagerType("p", list=(*SHOW, *words)), "list").stdout.decode().split("\0")[:-1] == words


@pytest.mark.parametrize("call", ["sh"], indirect=True)  # busybox would run its own dpkg.
def test_deb_lists_only_installed_packages(call, tmp_path):
    native = subprocess.check_output(["dpkg", "--print-architecture"], text=True).strip()
    stanzas = [
        ("held", "hold ok installed", "all", "Installed-Size: 5"),
        ("lib", "install ok installed", native, "Multi-Arch: same"),
        ("lib", "install ok installed", "m68k", "Multi-Arch: same"),
        ("removed", "deinstall ok config-files", "all", "Installed-Size: 5"),
    ]
    template = (
        "Package: {}\nStatus: {}\nArchitecture: {}\n{}\nVersion: 1:2\nMaintainer: m\nDescription: d\n\n"
    )
    (tmp_path / "status").write_text("".join(template.format(*stanza) for stanza in stanzas))
    listed = call(DEB, "list", DPKG_ADMINDIR=str(tmp_path)).stdout.decode().splitlines()
    assert sorted(listed) == ["held 1:2 5", "lib 1:2 0", "lib:m68k 1:2 0"]
    (tmp_path / "status").write_text("broken")
    assert call(DEB, "list", DPKG_ADMINDIR=str(tmp_path)).returncode != 0


@pytest.mark.parametrize("call", ["sh"], indirect=True)
def test_deb_retries_and_then_fails_on_a_repository_that_is_down(call, tmp_path):
    with socket.socket() as not_listening:
        not_listening.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{not_listening.getsockname()[1]}"
        for folder in ("etc/apt", "var/lib/apt/lists", "var/cache/apt"):
            (tmp_path / folder).mkdir(parents=True)
        (tmp_path / "etc/apt/sources.list").write_text(f"deb {url} ./\n")
        settings = f'Dir "{tmp_path}"; Acquire::Retries::Delay "false"; Acquire::http::Proxy "DIRECT";'
        (tmp_path / "apt.conf").write_text(settings + "\n")
        done = call(DEB, "update", APT_CONFIG=str(tmp_path / "apt.conf"), LC_ALL="C")
    assert done.returncode == 100
    assert done.stdout.decode().count(f"{url} ./ InRelease") == 4


def test_deb_cleans_what_changes_from_build_to_build():
    dropped = """/var/lib/apt/lists/x_InRelease /var/lib/apt/lists/partial /var/cache/apt/archives/a.deb
        /var/cache/apt/pkgcache.bin /var/lib/dpkg/status-old /var/cache/debconf/config.dat-old
        /var/cache/ldconfig/aux-cache /var/log/dpkg.log /var/log/apt/history.log /var/log/bootstrap.log"""
    kept = """/var/lib/apt/lists /var/cache/apt/archives /var/log/apt /var/lib/apt/extended_states
        /var/lib/dpkg/status /var/lib/dpkg/alternatives/java-old /var/cache/debconf/config.dat"""
    clean = PathFilter(DEB.clean_patterns)
    assert [path for path in f"{dropped} {kept}".split() if clean.covers(path.encode())] == dropped.split()


def test_rpm_takes_dnf_where_there_is_one(call, tmp_path):
    for shell in ("sh", "busybox"):  # This machine's own dnf must not be found.
        (tmp_path / shell).symlink_to(f"/bin/{shell}")
    for program in ("yum", "dnf"):
        (tmp_path / program).write_text(f'#!/bin/sh\necho {program} "$@"\n')
        (tmp_path / program).chmod(0o755)
        words = call(RPM, "install", "a", PATH=str(tmp_path)).stdout.decode().split()
        assert [words[0], *words[-2:]] == [program, "install", "a"]
