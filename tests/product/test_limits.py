"""Goes past each limit of docs/settings.md with the real command, in a process that has little memory."""

import json
import os
import subprocess
from pathlib import Path

import pytest

from tests.sites import TINY, sh

MEMORY = 512 << 20
MANUAL = (Path(__file__).parents[2] / "docs/settings.md").read_text().partition("\n## Limits\n")[2]
LAUGHS = "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 9}]\n" for n in range(20))


def capped(site, *arguments, **streams):
    # Each thread's arena would reserve 64 MiB of addresses.
    environment = os.environ | {"MALLOC_ARENA_MAX": "1"}
    command = ["prlimit", f"--as={MEMORY}", *site.command(*arguments)]
    return subprocess.run(command, env=environment, text=True, timeout=300, **streams)


def refusal(site, *arguments):
    done = capped(site, *arguments, capture_output=True)
    assert done.returncode == 2, done.stderr[-2000:]
    assert "Traceback" not in done.stderr
    assert "hint: " in done.stdout + done.stderr
    return done.stdout + done.stderr


def yaml(text):
    return {"manifest": None, "manifest.yaml": text}


def manifest(**fields):
    return {"manifest": {"SourceImage": TINY, **fields}}


def sparse(path, size):
    path.parent.mkdir(exist_ok=True)
    with open(path, "wb") as file:
        file.write(b"#!/bin/sh\n")
        file.truncate(size)


# A stream's name, its files, what the refusal says, and what the manual says.
CASES = [
    ("lines", {"filter": "\n" * 4_000_000}, "more than 100,000 lines", "100,000 lines"),
    ("values", {"triggers": "[" + "0," * 2_000_000}, "more than 100,000 values", "100,000 values"),
    ("json-nesting", {"manifest": "[" * 4_000_000}, "nested more than 32 deep", "nested 32 deep"),
    ("yaml-nesting", yaml("[" * 4_000_000), "nested more than 32 deep", "nested 32 deep"),
    ("aliases", yaml(LAUGHS), "more than 100,000 values", "aliases expanded"),
    ("alias-text", yaml(f"a: &a {'x' * 10**6}\nb: [{'*a,' * 9999}]"), "more than 4 MiB", "4 MiB"),
    ("problems", {"package-list": "-x\n" * 99_000}, "98800 more problems follow", "| 200 |"),
    ("tree", {"files/" + "d/" * 201 + "f": ""}, "more than 200 folders deep", "200 folders deep"),
    ("path", manifest(FileAttributes={"/abc" * 1024: {}}), "at most 4095 bytes", "4,095 bytes"),
    ("path-name", {"computed-files": f"/{'n' * 256} host"}, "each name in it 255", "255 for each name"),
    ("variable", manifest(SourceImageBuildVariables={"A": "x" * 100_001}), "100,000 bytes", "100,000 bytes"),
    ("time", manifest(BuildTimeout="366d"), "at most 365d", "365 days"),
    ("ports", manifest(Container={"Ports": ["1-65535"] * 5000}), "196,605 ports", "196,605"),
    ("package", {"package-list": "x" * 1001}, "longer than 1,000 characters", "1,000 characters"),
]


def test_limits_of_a_manifest(site):
    for name, files, _, _ in CASES:
        site.stream(name, files)
    for name in ("size", "scripts"):
        site.stream(name)
    sparse(site.project / "manifests/size/package-list", 8 * MEMORY)
    for number in range(40):
        sparse(site.project / f"manifests/scripts/scripts/{number:02}", 30 << 20)
    others = [("size", None, "limit of 4 MiB", "4 MiB"), ("scripts", None, "limit of 32 MiB", "32 MiB")]

    problems = json.loads(capped(site, "validate", "--json", capture_output=True).stdout)["problems"]

    for name, _, says, stated in CASES + others:
        errors = [
            p for p in problems if p["severity"] == "error" and p["path"].startswith(f"manifests/{name}/")
        ]
        assert any(says in f"{error['message']} {error['hint']}" for error in errors), (name, errors[:3])
        assert len(errors) <= 201
        assert stated in MANUAL


@pytest.mark.parametrize("option", ["--config", "--variables-file"])
def test_the_size_of_a_file_that_an_option_names(site, option):
    sparse(site.path / "large", 8 * MEMORY)
    assert "larger than the limit of 4 MiB" in refusal(site, option, site.path / "large", "validate")


def test_a_streams_name_and_chain(site):
    site.stream("n" * 200 + "/" + "n" * 55)
    for number in range(100):
        site.stream(f"s{number}", source=f"s{number - 1}" if number else TINY)
    said = refusal(site, "validate")
    assert "longer than 255 bytes" in said
    assert "the chain of s99 is over 100 streams long" in said
    assert "| 255 bytes |" in MANUAL
    assert "100 streams" in MANUAL


def test_a_variable_that_doubles_along_a_chain(site):
    for number in range(1, 60):
        source = f"s{number - 1}" if number > 1 else TINY
        doubled = {f"A{number - 1}": f"x$A{number}$A{number}"}
        site.stream(f"s{number}", source=source, SourceImageBuildVariables=doubled)
    assert "variables add more than 100,000 characters" in refusal(site, "validate", "s59")
    assert "100,000 characters" in MANUAL


def test_a_path_that_is_too_long_for_the_host(site):
    site.stream("app", {"files/a": ""})
    subprocess.run(
        ["mkdir", "-p", f"{'d' * 200}/" * 21], cwd=site.project / "manifests/app/files", check=True
    )
    assert "a path has at most 4095 bytes" in refusal(site, "validate")


def test_a_log_is_cut_and_the_build_goes_on(site):
    # Three bytes a character, since the limit is one of bytes.
    double = ["line=\u20ac", *['line="$line$line"'] * 12]
    repeat = ["n=0", 'while [ $n -lt 6000 ]; do echo "$line"; n=$((n + 1)); done']
    site.stream(
        "app",
        {"scripts/10-loud": sh(*double, *repeat), "scripts/20-more": sh(*double, *repeat, "echo the end")},
    )

    assert capped(site, "build", "app", stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL).returncode == 0

    with open(site.path / "log", "w+b") as log:
        assert capped(site, "log", "app", stdout=log).returncode == 0
        assert log.seek(-200_000, os.SEEK_END) == pytest.approx(64 << 20, abs=200_000)
        tail = log.read()
    assert tail.index(b"the log is full") < tail.index(b"\nthe end\n")
    assert "64 MiB" in MANUAL
