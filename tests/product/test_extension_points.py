"""A publishing layout and a runtime each take their own files and one line of a table, and nothing else."""

import shutil

import pytest

from tests.conftest import CHECKOUT
from tests.sites import sh, write_files

LAYOUT = """
from imaginator.errors import ImaginatorError

def publish(request):
    raise ImaginatorError(f"{request.images[0].record.stream} goes to {request.target.options['Room']}")
"""
RUNTIME = """
from imaginator.sandbox.native.native import NativeFactory

def open_factory(cache_directory, privilege_fault):
    factory = NativeFactory(cache_directory)
    factory.description = "a toy"
    return factory, True
"""


@pytest.fixture
def extend(tmp_path):
    """Adds to a copy of the package, and returns the folder in which commands use that copy."""

    def extend(files, table, first_line, new_line):
        package = shutil.copytree(CHECKOUT / "imaginator", tmp_path / "fork/imaginator")
        text = (package / table).read_text()
        write_files(package, files | {table: text.replace(first_line, f"{new_line}, {first_line}", 1)})
        return package.parent

    return extend


def test_a_new_layout_is_validated_and_published_to(site, extend):
    room = {"type": "string", "description": "Where."}
    schema = {
        "type": "object",
        "properties": {"Layout": {"type": "string"}, "Room": room},
        "required": ["Room"],
    }
    files = {"publish/toy/releases.py": LAYOUT, "manifest/schemas/target-toy.json": schema}
    fork = extend(files, "manifest/publish_layouts.py", '"gardenlinux":', '"toy": {}')
    site.built()
    site.settings(PublishTargets={"attic": {"Layout": "toy"}})
    assert "has no Room" in site.cli("validate", cwd=fork, status=2).stderr
    site.settings(PublishTargets={"attic": {"Layout": "toy", "Room": "the attic"}})
    assert "app goes to the attic" in site.cli("publish", "app", "--to", "attic", cwd=fork, status=1).stderr


def test_a_new_runtime_is_offered_checked_and_used(site, extend):
    line = '"toy": "imaginator.sandbox.toy"'
    fork = extend({"sandbox/toy.py": RUNTIME}, "sandbox/runtimes.py", '"docker":', line)
    site.stream("app", {"scripts/10-run": sh("true")})
    assert "a toy" in site.cli("doctor", "--runtime", "toy", cwd=fork).stdout
    assert "using a toy" in site.cli("build", "app", "--runtime", "toy", cwd=fork).stderr
