import json
from pathlib import Path

import pytest
import yaml
from click.testing import CliRunner
from jsonschema import Draft7Validator, Draft202012Validator, validators

from imaginator.cli.commands.project.schema import SCHEMA_KINDS
from imaginator.cli.main import command_line
from imaginator.manifest.project.project import Project
from imaginator.manifest.publish_layouts import LAYOUTS
from tests.sites import TINY, Link

REPOSITORY = Path(__file__).parents[3]
BUILT_IN = sorted(path.stem for path in REPOSITORY.glob("bootstrap/*.yaml"))


def run(*arguments, status=0):
    done = CliRunner().invoke(command_line, list(map(str, arguments)), catch_exceptions=False)
    assert done.exit_code == status, done.stderr
    return done


def everything_in(folder):
    return {path.relative_to(folder): path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.fixture(autouse=True)
def _own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("IMAGINATOR_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setenv("IMAGINATOR_STORE", str(tmp_path / "store"))


@pytest.mark.parametrize("bootstrap", BUILT_IN)
def test_a_new_project_is_valid(tmp_path, bootstrap):
    done = run("init", tmp_path / "a b", "--bootstrap", bootstrap)
    assert f"imaginator -C '{tmp_path}/a b' build app/hello\n" in done.stderr
    assert run("-C", tmp_path / "a b", "validate", "--strict").stdout == "2 streams valid\n"
    definition = f"bootstrap/{bootstrap}.yaml"
    assert (tmp_path / "a b" / definition).read_bytes() == (REPOSITORY / definition).read_bytes()


def test_new_streams_build_on_each_other_and_their_tests_can_fail(site):
    odd = 'team/it\'s "é" @FOLDER@;`x`'
    run("-C", site.project, "init", odd)
    run("-C", site.project, "init", "--stream", "app", "--from", odd)
    assert sum("has-greeting passed" in line for line in site.build("app").output()) == 3
    assert site.image("app").text(f"/opt/{odd}/greeting") == f"Hello from {odd}\n"
    site.edit("app", {"scripts/20-spoil": "echo Goodbye > /opt/app/greeting"})
    assert "1 of 2 tests failed" in site.fail("app").message


def test_a_name_is_a_folder_outside_a_project_or_after_a_dot(tmp_path, monkeypatch):
    (tmp_path / "top").mkdir()
    monkeypatch.chdir(tmp_path / "top")
    run("init", "one")
    run("init", "two")
    run("-C", "two", "init", "./three")
    assert all(Path(name, "imaginator.yaml").exists() for name in ("one", "two", "two/three"))


def test_streams_under_the_root_stay_streams(site):
    site.write({"old/manifest": {"SourceImage": TINY}})
    run("-C", site.project, "init", "new", "--bootstrap", "debian-13")
    assert Project(site.project).stream_names() == ["bootstrap/debian-13", TINY, "new", "old"]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ([], "is a project already"),
        (["base"], "is a stream already"),
        (["--stream", "../out"], "cannot name a stream"),
        (["--stream", ""], "it is empty"),
        (["new", "--from", "bass"], 'did you mean "base"'),
        (["new", "--bootstrap", "../imaginator"], "use one of debian-12"),
        (["new", "--from", "base", "--bootstrap", "debian-12"], "give one of them"),
        (["./new", "--from", "base"], "--from is for a new stream"),
        (["base/files/x"], "part of another stream"),
        (["link/x"], "symbolic link"),
        (["half"], "half/scripts exists already"),
        (["base/manifest", "--bootstrap", "debian-12"], "base/manifest exists already"),
        (["./taken"], "hello/files exists already"),
    ],
)
def test_a_refusal_changes_nothing(site, arguments, words):
    site.stream("base")
    site.write({"manifests/link": Link(".."), "manifests/half/scripts/mine": "mine"})
    site.write({"taken/manifests/app/hello/files/opt/app/hello/salutation": "mine"})
    before = everything_in(site.project)
    assert words in run("-C", site.project, "init", *arguments, status=2).stderr
    assert everything_in(site.project) == before


@pytest.mark.parametrize("kind", SCHEMA_KINDS)
def test_each_schema_stands_alone_and_accepts_its_examples(kind):
    text = run("schema", kind).stdout
    assert '"$ref"' not in text
    schema = json.loads(text)
    assert validators.validator_for(schema) is Draft7Validator
    Draft7Validator.check_schema(schema)
    later_keywords = Draft202012Validator.VALIDATORS.keys() - Draft7Validator.VALIDATORS.keys()
    assert [keyword for keyword in later_keywords if f'"{keyword}":' in text] == []
    validator = Draft7Validator(schema)
    assert all(map(validator.is_valid, schema.get("examples", ())))
    assert not validator.is_valid(3)


def test_every_schema_is_offered():
    files = {path.stem: path.read_text() for path in REPOSITORY.glob("imaginator/manifest/schemas/*.json")}
    parts = {name for name in files if any(f'"$ref": "{name}.json' in text for text in files.values())}
    parts |= {f"target-{layout}" for layout in LAYOUTS}
    assert files.keys() - parts <= set(SCHEMA_KINDS) <= files.keys()


def test_an_editor_accepts_the_files_of_this_repository():
    for kind, pattern in [("settings", "imaginator.yaml"), ("bootstrap", "bootstrap/*.yaml")]:
        for path in REPOSITORY.glob(pattern):
            Draft7Validator(json.loads(run("schema", kind).stdout)).validate(yaml.safe_load(path.read_text()))
