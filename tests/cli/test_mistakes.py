"""The slips of a first day: the wrong folder, a typo, an option in the wrong place."""

import json
import os
import subprocess
import sys

import pytest

from imaginator.directories import default_project
from tests.sites import sh


def run_in(site, folder, *arguments):
    places = ["--store", site.store.path, "--cache-dir", site.cache]
    command = [sys.executable, "-m", "imaginator", *places, *arguments]
    return subprocess.run(command, cwd=site.project / folder, capture_output=True, text=True, check=True)


def test_a_stream_builds_from_inside_its_folder(site):
    site.stream("app/web", {"files/etc/motd": "hi"})
    run_in(site, "manifests/app/web/files", "build", "app/web")
    assert site.image("app/web").text("/etc/motd") == "hi"


def test_init_there_adds_a_stream_to_the_project_but_takes_a_folder_as_typed(site):
    site.stream("app/web")
    assert "ImageStreamsToAutoRebuild" in run_in(site, "manifests/app", "init", "app/db").stderr
    assert (site.project / "manifests/app/db/manifest").exists()
    run_in(site, "manifests/app", "init", "../../../other")
    assert (site.path / "other/imaginator.yaml").exists()


@pytest.mark.parametrize(
    ("folder", "is_found"),
    [
        ("manifests", True),
        ("bootstrap", True),
        ("manifests/app/files/manifests", True),
        ("manifests/nested", False),
        ("manifests/nested/notes", False),
        ("notes", False),
        (".", False),
    ],
)
def test_only_the_folders_of_streams_lead_up_to_the_project(site, monkeypatch, folder, is_found):
    site.write({"manifests/nested/imaginator.yaml": "", f"{folder}/file": ""})
    monkeypatch.chdir(site.project / folder)
    assert default_project() == (str(site.project) if is_found else ".")


def test_the_settings_of_another_owner_are_not_picked_up(site, monkeypatch):
    os.chown(site.project / "imaginator.yaml", 1234, 1234)
    monkeypatch.chdir(site.project / "bootstrap")
    assert default_project() == "."


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["biuld"], "Did you mean 'build'?"),
        (["zzz"], "No such command"),
        (["build", "app", "--store", "x"], "--store goes before the command"),
        (["token", "list", "-C", "x"], "-C goes before the command"),
        (["build", "--zzz"], "No such option"),
    ],
)
def test_a_slip_on_the_command_line_is_named(site, arguments, words):
    assert words in site.cli(*arguments, status=2).stderr


def test_the_log_of_a_stream_that_has_only_failed_points_to_the_failure(site):
    site.stream("app", {"scripts/fail": sh("false")})
    site.fail("app")
    assert "log --failed app" in site.cli("log", "app", status=1).stderr
    site.edit("app", {"scripts/fail": sh("echo mended")})
    [name] = site.cli("build", "app").stdout.split()
    assert "mended" in site.cli("log", "app").stdout
    assert "mended" in site.cli("log", name).stdout


@pytest.mark.parametrize(
    "arguments",
    [["build", "--bogus"], ["biuld"], ["show"], ["--bogus", "images"], ["images", "--store", "x"], []],
)
def test_a_usage_error_is_json_like_any_other(site, arguments):
    [line] = site.cli("--log-format", "json", *arguments, status=2).stderr.splitlines()
    error = json.loads(line)
    assert (error["event"], error["exit_status"]) == ("error", 2)
    assert error["message"] in site.cli(*arguments, status=2).stderr


@pytest.mark.parametrize("arguments", [["validate"], ["build", "app"], ["build", "only-in-the-settings"]])
def test_settings_that_cannot_be_read_are_the_only_error(site, arguments):
    site.stream("app")
    site.write({"imaginator.yaml": "PackagerTypes:\n\ttoy: {}\n"})
    assert site.cli(*arguments, status=2).stderr.splitlines() == [
        "imaginator.yaml:2: YAML cannot be indented with a tab",
        "  hint: use spaces",
    ]
