"""--auto and --changed-since."""

import subprocess
import time

import pytest

from imaginator.engine.graph.changed import changed_streams
from imaginator.errors import UsageError
from imaginator.memo import Memo
from tests.sites import TINY, TINY_COMMAND, Link, sh

EVERYTHING = {TINY, "base", "base/nested", "child", "lone", "bootstrap/own"}


def test_auto_builds_the_listed_streams_and_speaks_only_of_news(site):
    site.settings(ImageStreamsToAutoRebuild=["listed"])
    site.stream("listed")
    site.stream("unlisted")
    assert [line.split()[:2] for line in site.cli("build", "--auto").stderr.splitlines()] == [
        [f"{TINY}:", "built"],
        ["listed:", "built"],
    ]
    assert site.store.newest("unlisted") is None
    quiet = site.cli("build", "--auto", "--max-source-age", "0")
    assert quiet.stdout + quiet.stderr == ""
    site.edit("listed", {"scripts/a": sh("echo it broke; false")})
    assert "it broke" in site.cli("build", "--auto", status=1).stderr


def test_auto_goes_on_past_an_invalid_stream(site):
    site.settings(ImageStreamsToAutoRebuild=["broken", "unknown", "sound"])
    site.stream("broken", FilterLines=["("])
    site.stream("sound")
    said = site.cli("build", "--auto", status=1).stderr
    assert "manifests/broken/manifest:" in said
    assert "failed: broken, unknown" in said
    assert site.store.newest("sound")
    site.settings(NoSuchKey=1)
    site.cli("build", "--auto", status=2)


@pytest.fixture
def git(site):
    def run(*arguments):
        identity = ["-c", "user.name=tests", "-c", "user.email=tests@example.org"]
        subprocess.run(["git", "-C", site.path, *identity, *arguments], check=True, capture_output=True)

    site.write(
        {
            "shared/script": sh("true"),
            "tools/fill.sh": sh("true"),
            "rules": "/a\n",
            "../.gitignore": "/store\n/cache\n",
        }
    )
    site.bootstrap(
        "own", BootstrapCommand=["sh", "tools/fill.sh", *TINY_COMMAND[-1:]], ImageFilterUrl="rules"
    )
    site.stream("base", {"files/a b": ""})
    site.stream("base/nested")
    site.stream("child", source="base")
    site.stream("lone", {"scripts/a": Link("../../../shared/script")})
    run("init", "-b", "main")
    run("add", ".")
    run("commit", "-m", "first")
    return run


def changed(site, since):
    return set(changed_streams(site.load(), since, {}, site.store, Memo()))


@pytest.mark.parametrize(
    ("files", "streams"),
    [
        ({"README": "x"}, set()),
        ({"manifests/base/files/ü\n": "x"}, {"base", "child"}),
        ({"manifests/base/files/a b": None}, {"base", "child"}),
        ({"manifests/base/nested/files/a": "x"}, {"base/nested"}),
        ({"shared/script": sh(":")}, {"lone"}),
        ({"tools/fill.sh": sh(":")}, {"bootstrap/own"}),
        ({"rules": "/b\n"}, {"bootstrap/own"}),
        (
            {"bootstrap/tiny.yaml": {"BootstrapCommand": TINY_COMMAND, "PackagerType": "none"}},
            EVERYTHING - {"bootstrap/own"},
        ),
        ({"imaginator.yaml": {"PackagerTypes": {"toy": {}}}}, EVERYTHING),
    ],
)
def test_changed_since_finds_the_readers_of_a_file_and_their_descendants(site, git, files, streams):
    site.write(files)
    assert changed(site, "HEAD") == streams
    git("add", ".")
    git("commit", "-m", "second")
    assert changed(site, "HEAD~1") == changed(site, "HEAD~1..HEAD") == streams


def test_what_happened_on_the_other_branch_does_not_count(site, git):
    git("branch", "topic")
    site.edit("base", {"files/on-main": ""})
    git("add", ".")
    git("commit", "-m", "on main")
    git("switch", "topic")
    assert site.cli("build", "--changed-since", "main").stdout == ""
    site.edit("lone", {"files/on-topic": ""})
    assert site.cli("build", "--changed-since", "main").stdout.startswith("lone/")


@pytest.mark.parametrize("since", ["nowhere", "--output=x", "--output=..x", ""])
def test_an_unknown_commit_is_named(site, git, since):
    with pytest.raises(UsageError, match="git cannot compare"):
        changed(site, since)


def test_an_hourly_job_never_skips_a_turn(site):
    site.build(TINY)
    record = site.store.find(TINY)
    site.store.confirm(record, record.inputs, time.time() - 3300)
    assert f"{TINY}: current" in site.cli("build", TINY).stderr
    assert f"{TINY}: confirmed" in site.cli("build", "--auto", "--verbose").stderr
