"""The `BuildFiles` of a manifest."""

import pytest

from imaginator.engine.progress.events import Status
from imaginator.errors import InvalidProjectError
from tests.sites import Link, sh

SCRIPTS = {
    "scripts/1-word": sh(". /.build/lib/word.sh", "echo $WORD > /word"),
    "scripts/2-tool": sh("/.build/lib/link > /tool"),
    "scripts/3-list": sh("ls /.build/src/app > /list"),
}


@pytest.fixture
def lent(site):
    site.write({"lib/word.sh": "WORD=one\n", "lib/tool": sh("echo tool"), "lib/link": Link("tool")})
    site.write({"src/app/a": "", "src/other": ""})
    site.stream("app", SCRIPTS, BuildFiles=["lib/", "./src/app", "lib/tool"])
    return site


def scripts_run(site):
    return [step.rpartition("/")[2] for step in site.build("app").ran("app") if "scripts/" in step]


def test_only_a_script_that_read_a_changed_file_runs_again(lent):
    lent.build("app")
    image = lent.image("app")
    assert [image.text(path) for path in ("/word", "/tool", "/list")] == ["one\n", "tool\n", "a\n"]
    assert image.entry("/.build") is None
    lent.write({"src/other": "not lent"})
    assert lent.build("app").statuses["app"] is Status.CURRENT

    lent.write({"lib/word.sh": "WORD=two\n"})
    assert scripts_run(lent) == ["1-word"]
    lent.write({"src/app/b": ""})
    assert scripts_run(lent) == ["3-list"]
    lent.write({"lib/unread": ""})
    assert scripts_run(lent) == []
    assert (lent.image("app").text("/word"), lent.image("app").text("/list")) == ("two\n", "a\nb\n")


def test_without_traces_every_script_runs_again(lent, monkeypatch):
    monkeypatch.setenv("IMAGINATOR_TRACES", "off")
    lent.build("app")
    lent.write({"lib/unread": ""})
    reasons = lent.build("app").reasons("app")
    assert [reasons[f"run {name}"] for name in SCRIPTS] == ["a build file changed"] * 3


def test_they_are_read_only_but_can_be_copied(site):
    site.write({"lib/a": "a"})
    script = sh("if touch /.build/lib/new; then exit 1; fi", "mv /.build/lib /moved || true")
    assert site.built({"scripts/1": script}, BuildFiles=["lib"]).text("/moved/a") == "a"


def test_a_variable_that_only_a_build_file_names_reaches_a_parent(site):
    site.write({"lib/dev/word.sh": "echo $GREETING > /word\n"})
    site.stream("base", {"scripts/1": sh(". /.build/lib/*/word.sh")}, BuildFiles=["lib/$FLAVOUR"])
    site.stream("app", source="base")
    site.build("app", variables={"GREETING": "hello", "FLAVOUR": "dev"})
    assert site.image("app").text("/word") == "hello\n"


@pytest.mark.parametrize(
    ("path", "message"),
    [
        ("missing", "does not exist"),
        ("../store", "not a path inside"),
        ("/lib", "not a path inside"),
        ("$UNSET", "not a path inside"),
        ("out", "leads outside the project"),
    ],
)
def test_a_path_must_be_in_the_repository(site, path, message):
    site.write({"out": Link(str(site.path))})
    site.stream("app", BuildFiles=[path])
    with pytest.raises(InvalidProjectError, match=message):
        site.build("app")
