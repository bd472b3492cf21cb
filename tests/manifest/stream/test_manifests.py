import json
import os
from pathlib import Path

import pytest

from imaginator.errors import Location
from imaginator.image.patching import ComputedFile, Trigger
from imaginator.image.record import Owners
from imaginator.manifest.model import Metadata, SourceImage


def manifest(**fields):
    return {"app/manifest": json.dumps({"SourceImage": "base", **fields})}


def test_defaults(site):
    stream = site.stream()
    assert (stream.test_timeout, stream.build_timeout, stream.hermetic_scripts) == (10, 4 * 3600, False)
    assert stream.metadata == Metadata()
    assert stream.directory == site.app


def test_keys_in_any_case_comments_nulls_and_unknown_fields(site):
    text = """! one
{
  // two
  "sourceIMAGE": "base/$V",
  # three
  "SourceImageBuildVariables": {"lower": "1", "Absent": null},
  "sourceimagetagstomatch": {"Role": ["a", "b"]},
  "SourceImageGitCommitId": "$C",
  "FilterLines": null,
  "Notes": {"sourceimage": [1.5, null], "Url": "a//b#c"},
  "Secrets": ["TOKEN"], "BuildTimeout": "1h30m", "TestTimeout": 0.5
}"""
    stream = site.stream({"app/manifest": text})
    location = Location("manifests/app/manifest", 4)
    assert stream.source == SourceImage("base/$V", location, {"lower": "1"}, {"Role": ("a", "b")}, "$C")
    assert stream.metadata.extra == {"Notes": {"sourceimage": [1.5, None], "Url": "a//b#c"}}
    assert (stream.secrets, stream.build_timeout, stream.test_timeout) == (("TOKEN",), 5400, 0.5)


def test_spaces_around_names_and_numbers_in_quotes(site):
    fields = {"SourceImage": " base ", "TestTimeout": "30", "FileAttributes": {"/a": {"Owner": " app "}}}
    stream = site.stream(manifest(**fields) | {"app/triggers": '[{"Service": "ssh "}]'})
    assert (stream.source.stream, stream.test_timeout, stream.file_attributes[0].owner) == ("base", 30, "app")
    assert stream.metadata.triggers == (Trigger("ssh"),)


def test_a_misspelt_source_image(site):
    assert site.problems({"app/manifest": '{"SourceImages": "base"}'}) == [
        'manifest:1: warning: the key "SourceImages" has no effect\n  hint: did you mean "SourceImage"?',
        'manifest:1: the file has no SourceImage\n  hint: for example: "base/debian-12"',
    ]


def test_a_key_that_should_be_a_file(site):
    assert site.problems(manifest(SourceImage="base", Packages=["jq"], Owner="us")) == [
        'manifest:1: warning: the key "Packages" has no effect\n'
        "  hint: put these in package-list, beside this file"
    ]


def test_other_files_are_checked_when_the_manifest_is_unreadable(site):
    assert len(site.problems({"app/manifest": "{", "app/package-list": "-y"})) == 2
    assert site.project().load("app").stream is None


def test_a_repeated_unknown_key_is_only_a_warning(site):
    assert "warning" in site.problem({"app/manifest": '{"SourceImage": "a", "_": "one", "_": "two"}'})


@pytest.mark.parametrize("limit", [0, -1, "0", "400d", 1e300, True, "1s" * 51])
def test_time_limits_out_of_range(site, limit):
    assert "manifest:1: BuildTimeout" in site.problem(manifest(BuildTimeout=limit))


def test_the_mtime_filter_is_replaced_or_extended(site):
    assert site.stream(manifest(MtimesCopyAddFilterLines=["/a"])).mtime_filter_lines == (".*[.]py$", "/a")
    site.write({"imaginator.yaml": "MtimesCopyFilterLines: [/s]"})
    assert site.stream().mtime_filter_lines == ("/s", "/a")
    assert site.stream(manifest(MtimesCopyFilterLines=[])).mtime_filter_lines == ()


def test_file_attributes(site):
    attributes = {
        "//var/./lib/": {"mode": "2770", "Owner": "77"},
        "/../etc/key": {"Owner": "app", "Group": 5},
    }
    assert [each[:5] for each in site.stream(manifest(FileAttributes=attributes)).file_attributes] == [
        ("/etc/key", False, None, "app", 5),
        ("/var/lib", True, 0o2770, 77, None),
    ]


@pytest.mark.parametrize(
    ("attributes", "says"),
    [
        ({"/a": {"Mode": "0999"}}, "is not a mode"),
        ({"/a": {"Mode": "u+x"}}, "is not a mode"),
        ({"/a": {"Owner": "app:app"}}, "separately"),
        ({"/a": {"Owner": -1}}, "out of range"),
        ({"/a": {"Group": "4294967295"}}, "out of range"),
        ({"/a": {}, "/a/": {}}, "the same path"),
        ({"/" + "a" * 256: {}}, "too long"),
    ],
)
def test_wrong_file_attributes(site, attributes, says):
    assert says in site.problem(manifest(FileAttributes=attributes))


def test_package_list(site):
    text = "nginx  # the server\nlibc6:i386=2.36-9+b1\n@Development Tools\nbash >= 5\nvim-\n"
    packages = ("nginx", "libc6:i386=2.36-9+b1", "@Development Tools", "bash >= 5", "vim-")
    assert site.stream({"app/package-list": text}).packages == packages


@pytest.mark.parametrize("line", ["-y", " --force", "a b", "a,b", '"a"', "a\u2013b", "a\\"])
def test_a_line_that_is_not_one_package(site, line):
    assert site.problem({"app/package-list": f"fine\n{line}\n"}).startswith('package-list:2: "')


def test_metadata(site):
    files = {
        "app/filter.add": "# note\n/b\n/a\n",
        "app/triggers": '[{"service": "ssh", "matchlines": ["/etc/ssh"], "DoReload": true, "SortName": "1"}]',
        "app/computed-files.add.json": '[{"Filename": "/etc//motd", "Source": "gen:1"}]',
        "app/tags.json": '{"Role": "$ROLE"}',
        "app/owners.json": '{"users": ["a"], "Groups": ["b"]}',
    }
    assert site.stream(files).metadata == Metadata(
        tags={"Role": "$ROLE"},
        filter=("/b", "/a"),
        inherits_filter=True,
        triggers=(Trigger("ssh", ("/etc/ssh",), do_reload=True, sort_name="1"),),
        computed_files=(ComputedFile("/etc/motd", "gen:1"),),
        inherits_computed_files=True,
        owners=Owners(("a",), ("b",)),
    )


def test_empty_files_still_count(site):
    metadata = site.stream({"app/filter": "", "app/triggers.add": "", "app/computed-files.add": ""}).metadata
    assert metadata == Metadata(filter=(), inherits_triggers=True, inherits_computed_files=True)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("filter", "filter.add"),
        ("triggers", "triggers.add"),
        ("computed-files", "computed-files.add.json"),
        ("computed-files", "computed-files.json"),
    ],
)
def test_forms_that_exclude_each_other(site, first, second):
    assert f'"{second}" cannot be beside "{first}"' in site.problem({f"app/{first}": "", f"app/{second}": ""})


def test_two_manifests(site):
    assert "cannot be beside" in site.problem({"app/manifest.yaml": "SourceImage: other"})


@pytest.mark.parametrize("line", ["/etc/a", "etc/a gen:1", "/ gen:1", "/a b gen:1"])
def test_wrong_computed_files(site, line):
    assert site.problem({"app/computed-files": line}).startswith('computed-files:1: "')


@pytest.mark.parametrize("line", ["etc/a", "^var", '"/etc/a"', "!/etc/a", "/etc/a # why"])
def test_an_expression_that_cannot_be_meant(site, line):
    assert site.problem({"app/filter": line}).startswith("filter:1: warning: ")


def test_expressions_are_re2(site):
    assert site.stream(manifest(FilterLines=[r"/[[:digit:]]\z", "(?i)/a", "a|/b"]))
    assert "not a regular expression" in site.problem(manifest(FilterLines=["/(?!a)"]))


@pytest.mark.parametrize(
    ("name", "meant"),
    [
        ("script/10", "scripts"),
        ("Files/a", "files"),
        ("package_list", "package-list"),
        ("package-list.txt", "package-list"),
        ("triggers.json", "triggers"),
        ("tags", "tags.json"),
        ("filters.add", "filter.add"),
        ("post-install-scripts/10", "scripts"),
    ],
)
def test_misspelt_names(site, name, meant):
    assert site.problem({f"app/{name}": ""}).endswith(f'did you mean "{meant}"?')


def test_other_names_are_left_alone(site):
    names = ["README.md", "Makefile", "src/a.c", "manifest~", ".gitignore", "test/one/manifest"]
    assert site.stream({f"app/{name}": "" for name in names})


@pytest.mark.parametrize("name", ["manifest", "package-list", "tags.json", "scripts/10", "scripts", "files"])
def test_no_link_leads_outside_the_project(site, tmp_path, name):
    outside = tmp_path / "project-other"
    outside.mkdir() if name in ("scripts", "files") else outside.write_text("hush")
    assert site.problem({f"app/{name}": outside}).startswith(f"{name}: it leads outside the project")


def test_links_inside_the_project(site):
    files = {"shared/list": "one\n", "shared/scripts/10": "#!/bin/sh\n"}
    links = {"app/package-list": Path("../../shared/list"), "app/scripts": site.root / "shared/scripts"}
    stream = site.stream(files | links)
    assert (stream.packages, stream.scripts[0].name) == (("one",), "10")


def test_files_of_the_wrong_kind(site):
    os.mkfifo(site.path("app/filter"))
    files = {
        "app/scripts": "",
        "app/package-list/a": "",
        "app/tags.json": Path("gone"),
        "app/files": Path("files"),
    }
    assert [problem.partition("\n")[0] for problem in site.problems(files)] == [
        "files: it is a symbolic link that leads nowhere",
        "filter: it must be a regular file",
        "package-list: it must be a regular file",
        "scripts: it must be a folder",
        "tags.json: it is a symbolic link that leads nowhere",
    ]
