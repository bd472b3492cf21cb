import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import imaginator
from imaginator.errors import UsageError
from imaginator.manifest.project.project import Project
from imaginator.memo import Memo

MANIFEST = '{"SourceImage": "base"}'
BOOTSTRAP = "BootstrapCommand: [x, $dir]\nPackagerType: none\n"


def test_a_missing_root_or_config(site):
    with pytest.raises(UsageError, match="not a folder"):
        Project(site.root / "none")
    with pytest.raises(UsageError, match="does not exist"):
        Project(site.root, site.root / "none.yaml")


@pytest.mark.parametrize("top", ["manifests/", ""])
def test_discovery_and_lookup_agree(site, top):
    site.write({"app/manifest": None})
    os.removedirs(site.app)
    streams = ["a", "a/nested", "base/Debian-12/amd64", "hyper+zfs", "plain/files/b"]
    others = ["a/files/etc", "a/tests", "a/scripts/b", ".git/b"]
    files = {f"{top}{name}/manifest": MANIFEST for name in streams + others}
    files |= {f"{top}y/manifest.yaml": "SourceImage: a", f"{top}alias": Path("a")}
    files |= {"bootstrap/d/12.yaml": BOOTSTRAP, "bootstrap/filters/a": "", f"{top}folder/manifest/a": ""}
    project = site.project(files)
    expected = sorted([*streams, "y", "alias", "bootstrap/d/12"])
    assert (project.stream_names(), project.discovery_problems()) == (expected, ())
    wrong = [*others, "base", "folder", "alias/nested", "bootstrap/filters/a", "a/../a", "a/", "", "a\0"]
    assert [name for name in expected + wrong if project.has_stream(name)] == expected
    assert all(project.load(name).stream for name in expected)


def test_discovery_problems(site):
    project = site.project(
        {
            "manifests/bad\nname/manifest": MANIFEST,
            "manifests/capital/Manifest": MANIFEST,
            "manifests/json/manifest.json": MANIFEST,
            "manifests/loop": Path("."),
            "manifests/bootstrap/b/manifest": MANIFEST,
            "bootstrap/b.yaml": BOOTSTRAP,
            "bootstrap/c.yml": BOOTSTRAP,
            "imaginator.yaml": "ImageStreamsToAutoRebuild: [apq]",
        }
    )
    assert sorted(str(problem).partition("\n")[0] for problem in project.discovery_problems()) == [
        "bootstrap/c.yml: warning: this file defines no stream",
        'imaginator.yaml:1: warning: ImageStreamsToAutoRebuild: "apq" is not a stream',
        r'manifests/bad\nname: "bad\nname" cannot name a stream: it has a control character or is not UTF-8',
        'manifests/bootstrap/b: "bootstrap/b" is also defined at bootstrap/b.yaml',
        "manifests/capital/Manifest: warning: its folder has no manifest, so it is no stream",
        "manifests/json/manifest.json: warning: its folder has no manifest, so it is no stream",
        "manifests/loop: warning: no streams are sought behind a link",
    ]
    assert "also defined" in site.problem(name="bootstrap/b")


def test_an_unknown_stream(site):
    assert site.problem(name="apps") == '"apps" is not a stream\n  hint: did you mean "app"?'
    assert "has no manifest" in site.problem({"manifests/new/package-list": ""}, "new")
    assert 'has no manifest: rename "manifest.yml" to manifest.yaml' in site.problem(
        {"manifests/new/manifest.yml": ""}, "new"
    )
    assert "cannot name a stream" in site.problem(name="../app")


def test_a_stream_is_loaded_once(site):
    project = site.project()
    assert project.load("app") is project.load("app")


def test_work_on_one_stream_does_not_grow_with_the_project(site):
    def calls():
        project, seen = site.project(), []
        sys.setprofile(lambda *event: seen.append(None))
        found = project.has_stream("app") and project.load("app").stream
        sys.setprofile(None)
        assert found
        return len(seen)

    calls()  # Imports.
    alone = calls()
    site.write({f"manifests/s{number}/manifest": MANIFEST for number in range(300)})
    assert calls() < alone + 100


def test_a_second_load_imports_no_slow_library(site, tmp_path):
    files = {"imaginator.yaml": "BuildTimeout: 1h", "bootstrap/b.yaml": BOOTSTRAP, "app/triggers": "[{}]"}
    site.write(files | {"app/README.md": "", "app/package-list": "a", "app/tests/a": "#!/bin/sh\n"})
    program = """
import re, sys
from pathlib import Path
from imaginator.manifest.project.project import Project
from imaginator.memo import Memo
project = Project(Path(sys.argv[1]), memo=Memo(Path(sys.argv[2])))
print(re.sub(" at 0x[0-9a-f]+", "", str([project.load(name)[:2] for name in project.stream_names()])))
print(*sorted({"jsonschema", "yaml", "difflib", "urllib.request", "git"} & {*sys.modules}))
"""
    # A copy, since the memo is void once any file of the package changes.
    shutil.copytree(Path(imaginator.__file__).parent, tmp_path / "imaginator")
    command = [sys.executable, "-c", program, site.root, tmp_path / "memo"]
    first, second = (subprocess.check_output(command, cwd=tmp_path, text=True).splitlines() for _ in range(2))
    assert {"jsonschema", "yaml"} <= set(first[1].split())
    assert second == [first[0], ""]


def test_what_is_remembered_follows_content_and_names_no_file(site, tmp_path):
    site.write({"app/manifest": "{,}", "manifests/b/manifest": "{,}"})
    project = Project(site.root, memo=Memo(tmp_path / "memo"))
    paths = [project.load(name).problems[0].location.path for name in ("app", "b")]
    assert paths == ["manifests/app/manifest", "manifests/b/manifest"]
    site.write({"app/manifest": MANIFEST})
    assert Project(site.root, memo=Memo(tmp_path / "memo")).load("app").problems == ()
