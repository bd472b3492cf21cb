"""The command line, as a user meets it."""

import contextlib
import importlib.util
import json
import os
import pty
import re
import subprocess
import sys
import tarfile

import pytest

from tests.sites import TINY, sh


@pytest.fixture
def family(site):
    site.stream("base", {"files/hello": "hi\n", "scripts/talk": sh("echo talking"), "tags.json": {"A": "b"}})
    site.stream("team/a", source="base")
    site.stream("team/b", source="base")
    return site


def test_build_then_inspect_and_export(family):
    built = family.cli("build", "base")
    [name] = built.stdout.split()
    assert re.fullmatch(r"base/\d{4}-\d\d-\d\d:\d\d:\d\d:\d\d", name)
    assert "base: run scripts/talk (it has not run before)\n" in built.stderr
    assert "\x1b" not in built.stderr
    assert "talking" not in built.stderr
    assert family.cli("build", "base/").stdout == built.stdout

    shown = family.cli_json("show", "base")
    assert (shown["name"], shown["tags"], shown["filter"]) == (name, {"A": "b"}, None)
    assert shown["packages"] == [{"name": "busybox", "version": "1.35", "size": 2048}]
    assert shown["digest"] in family.cli("show", name).stdout
    assert [image["stream"] for image in family.cli_json("images")] == ["base", TINY]
    assert family.cli("images", "base").stdout.splitlines()[1].startswith(name)
    assert "\ntalking\n" in family.cli("log", "base").stdout
    assert {row["name"]: row["image"] for row in family.cli_json("streams")}["base"] == name

    for target in ("a.tar", "a.tar.lz4", "unpacked/"):
        family.cli("export", "base", "-o", f"{family.path}/{target}")
    with tarfile.open(family.path / "a.tar") as archive:
        assert [archive.extractfile(m).read() for m in archive if m.name.endswith("hello")] == [b"hi\n"]
    tar = (family.path / "a.tar").read_bytes()
    assert subprocess.check_output(["lz4", "-dc", family.path / "a.tar.lz4"]) == tar
    assert subprocess.check_output(family.command("export", "base", "-o", "-")) == tar
    assert (family.path / "unpacked/hello").read_text() == "hi\n"


def test_a_failure_shows_the_step_and_its_last_lines(family):
    family.edit("base", {"scripts/talk": sh(r"printf '\033[31mno widget\033]0;title\007\n'; exit 3")})
    failed = family.cli("build", "team/a", status=1)
    assert (
        "error: run scripts/talk: exited with status 3\n    | no widget\\x1b]0;title\\x07\n" in failed.stderr
    )
    assert "skipped: team/a" in failed.stderr
    assert failed.stdout == ""
    assert "no widget" in family.cli("log", "--failed", "base").stdout
    family.cli("show", "base", status=1)


def test_closed_streams_do_no_harm(family):
    subprocess.run(["sh", "-c", '"$@" <&- >&- 2>&-', "-", *family.command("build", "base")], check=True)
    assert family.image("base").text("/hello") == "hi\n"


def test_json_logs_are_one_event_a_line(family):
    lines = [
        json.loads(line) for line in family.cli("--log-format", "json", "build", "base").stderr.splitlines()
    ]
    assert (lines[0]["event"], lines[-1]["event"]) == ("run_started", "run_finished")
    assert [(e["stream"], e["step"], e["line"]) for e in lines if e["event"] == "step_output"] == [
        ("base", "run scripts/talk", "talking")
    ]
    refused = family.cli("--log-format", "json", "build", "nothing", status=2)
    assert [json.loads(line)["event"] for line in refused.stderr.splitlines()] == ["problem_found", "error"]


def test_a_terminal_gets_live_progress(family):
    family.edit("base", {"scripts/talk": sh("echo '[bold]talking'; sleep 1")})
    ours, theirs = pty.openpty()
    with subprocess.Popen(
        family.command("build", "base"), stdout=theirs, stderr=theirs, env=os.environ | {"TERM": "xterm"}
    ) as builder:
        os.close(theirs)
        screen = b""
        with contextlib.suppress(OSError):
            while data := os.read(ours, 65536):
                screen += data
    os.close(ours)
    assert builder.returncode == 0
    assert b"\x1b[2K" in screen
    assert b"[bold]talking" in screen
    assert re.search(rb"run scripts/talk.*\d(\.\d+)?s", screen)


def test_validate_reports_all_problems_and_strict_counts_warnings(family):
    assert family.cli("validate").stdout == "4 streams valid\n"
    family.edit("team/a", {"script/a": sh("true")})
    assert "did you mean" in family.cli("validate").stderr
    family.cli("validate", "--strict", status=2)
    family.stream("team/b", source="bass")
    assert 'manifests/team/b/manifest:2: SourceImage "bass"' in family.cli("validate", status=2).stderr
    report = json.loads(family.cli("validate", "--json", status=2).stdout)
    assert [problem["severity"] for problem in report["problems"]] == ["warning", "error"]
    family.cli("validate", "base")


def test_the_graph_in_each_format(family):
    assert family.cli("graph").stdout == "bootstrap/tiny\n└─ base\n   ├─ team/a\n   └─ team/b\n"
    assert '  "base" -> "team/b";\n' in family.cli("graph", "--format", "dot").stdout
    assert '  n1 --> n2["team/a"]\n' in family.cli("graph", "--format", "mermaid").stdout
    nodes = json.loads(family.cli("graph", "team/a", "--format", "json").stdout)["nodes"]
    assert [(node["stream"], node["parent"]) for node in nodes] == [
        (TINY, None),
        ("base", TINY),
        ("team/a", "base"),
    ]


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        (["build"], 2, "name a stream"),
        (["build", "../base"], 2, "cannot name a stream"),
        (["build", "manifests/base"], 2, 'did you mean "base"'),
        (["build", "base", "--var", "oops"], 2, "NAME=value"),
        (["build", "base", "--max-source-age", "soon"], 2, "not a duration"),
        (["show", "base"], 1, 'no image "base"'),
        (["log", "--failed", "base"], 1, "has failed"),
        (["export", "base", "-o", "x.tar"], 1, 'no image "base"'),
        (["-C", "/nonexistent", "validate"], 2, "not a folder"),
        (["--cache-dir", "/dev/null/cache", "build", "base"], 1, "Not a directory"),
    ],
)
def test_bad_usage_gets_a_cause_and_a_status(family, arguments, status, words):
    assert words in family.cli(*arguments, status=status).stderr


def test_an_edit_in_files_loads_no_slow_library(family):
    family.cli("build", "base")
    family.edit("base", {"files/hello": "edited"})
    command = family.command("build", "base")
    imports = subprocess.run(
        [sys.executable, "-X", "importtime", *command[1:]], capture_output=True, text=True
    ).stderr
    assert "base: built" in imports
    assert (
        re.findall(r"\| +(networkx|jsonschema|yaml|git|docker|rich|structlog)$", imports, re.MULTILINE) == []
    )


def test_a_build_with_nothing_to_do_loads_nothing_that_builds(family):
    family.cli("build", "base")
    command = [sys.executable, "-X", "importtime", *family.command("build", "base")[1:]]
    imports = subprocess.run(command, capture_output=True, text=True).stderr
    assert "base: current" in imports
    loaded = set(re.findall(r"\| +imaginator\.(\S+)$", imports, re.MULTILINE))
    unneeded = {
        *("engine.execution.step_runner", "engine.repositories.index_cache", "engine.steps.checks.findings"),
        *("sandbox.sandbox", "sandbox.supervisor", "sandbox.snapshots.cache", "sandbox.network.use"),
        *("audit", "export", "publish", "patch", "server"),
    }
    assert all(importlib.util.find_spec(f"imaginator.{name}") for name in unneeded)
    assert "engine.run" in loaded
    assert "re2" not in imports
    assert loaded & unneeded == set()


def test_memory_stays_small_with_a_huge_file(site):
    site.stream("app", {"scripts/a": sh("head -c 300000000 /dev/urandom > /random; truncate -s 2G /random")})
    # A process inherits the peak of the one that starts it, so a small one does that.
    measure = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True, stdout=2);"
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    kilobytes = subprocess.check_output([sys.executable, "-c", measure, *site.command("build", "app")])
    assert site.image("app").entry("/random").size == 2 << 30
    assert int(kilobytes) < 200_000


def test_a_container_export_says_when_it_cannot_inherit(family):
    family.build("team/a")
    assert family.cli("export", "team/a", "-o", family.path / "a.oci.tar").stderr == ""
    family.cli("delete", "base", "--force")
    assert (
        "Container settings and the shared layers of base/"
        in family.cli("export", "team/a", "-o", family.path / "a.oci.tar").stderr
    )
