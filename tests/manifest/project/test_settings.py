import json
from pathlib import Path

import pytest

from imaginator.image.patching import Trigger
from imaginator.image.record import Owners
from imaginator.manifest.bootstrap.packagers import DEB
from imaginator.manifest.model import CacheMount, Metadata, PackagerType, Settings
from imaginator.manifest.names import host_arch


@pytest.mark.parametrize("text", [None, "", "# nothing yet\n", "Streams:\n"])
def test_settings_are_optional(site, text):
    project = site.project({"imaginator.yaml": text})
    assert (project.settings, project.problems) == (Settings(build_cache_limit=20_000_000_000), ())


def test_every_setting(site):
    text = """
bindmounts: [/srv//mirror/]
Cache: {BaseDirectory: caches, MountPoint: /var/./cache/, SizeLimit: 2GiB}
BuildCacheSizeLimit: 5000
BuildTimeout: 20m
ImageStreamsCheckInterval: 60
ImageStreamsToAutoRebuild: [app]
RelationshipsQuickLinks: [{Name: All, Url: /graph}]
"""
    project = site.project({"imaginator.yaml": text})
    cache = CacheMount(site.root / "caches", "/var/cache", 2 << 30)
    assert project.settings == Settings(("/srv/mirror",), (), cache, ("app",), (("All", "/graph"),), 60, 5000)
    assert project.settings_files == (site.root / "imaginator.yaml",)
    assert site.stream().build_timeout == 1200


@pytest.mark.parametrize(
    ("text", "says"),
    [
        ("BindMount: [/a]", 'unknown key "BindMount"\n  hint: did you mean "BindMounts"?'),
        ("BindMounts: /a", "BindMounts must be a list, not text"),
        ("BindMounts: [/]", 'BindMounts: "/" is the root directory'),
        ("Cache: {MountPoint: cache}", 'Cache.MountPoint: "cache" is not an absolute path'),
        ("Cache: {SizeLimit: 1G}", "Cache has no MountPoint"),
        ("BuildCacheSizeLimit: lots", 'BuildCacheSizeLimit: "lots" is not a size'),
        ("Streams: {../a: {}}", '"../a" cannot name a stream'),
        ("BootstrapStreams: {a/$OTHER: {}}", '"a/$OTHER" cannot name a stream'),
        ("StreamPatterns: {'(': {}}", 'StreamPatterns: "(" is not a regular expression'),
        ("- a", "the file must be a mapping, not a list"),
    ],
)
def test_wrong_settings(site, text, says):
    assert site.problem({"imaginator.yaml": f"# line 1\n{text}"}).startswith(f"imaginator.yaml:2: {says}")


def test_a_misnamed_settings_file(site):
    assert site.problem({"imaginator.yml": ""}).endswith('did you mean "imaginator.yaml"?')


def test_the_go_imaginators_configuration(site, tmp_path):
    streams = tmp_path / "streams.json"
    git_stream = {"ManifestUrl": "https://me:hush@git.invalid/a.git", "BuilderUsers": ["me"]}
    local = {
        "ManifestUrl": f"dir://{site.root}",
        "ManifestDirectory": "manifests/$IMAGE_STREAM_DIRECTORY_NAME",
    }
    streams.write_text(json.dumps({"Streams": {"remote": git_stream, "app/amd64": local}}))
    conf = {
        "BootstrapStreams": {
            "bootstrap/$ARCH": {"BootstrapCommand": ["make", "$dir"], "PackagerType": "deb"}
        },
        "ImageStreamsUrl": streams.as_uri(),
        "PackagerTypes": {"deb": {"InstallCommand": ["add"], "ListCommand": {"ArgList": ["ls"]}}},
    }
    (tmp_path / "conf.json").write_text(json.dumps(conf, indent="\t"))
    project = site.project({"imaginator.yaml": "not read"}, config=tmp_path / "conf.json")
    assert (project.problems, project.settings_files) == ((), (tmp_path / "conf.json", streams))
    assert project.stream_names() == ["app", "app/amd64", f"bootstrap/{host_arch()}", "remote"]
    packager = project.load(f"bootstrap/{host_arch()}").stream.packager
    assert packager == PackagerType("deb", install=("add",), list=("ls",))
    assert project.load("app/amd64").stream.directory == site.app
    stream, [problem], *_ = project.load("remote")
    assert stream is None
    assert "git needs a cache directory" in problem.message
    assert "hush" not in str(problem)


def test_a_bootstrap_definition(site):
    definition = """
BootstrapCommand: [tool, --version, 20.10, $dir, $MIRROR]
PackagerType: deb
Variables: {MIRROR: ""}
FilterLines: [/etc/hostname]
ImageTriggersUrl: bootstrap/triggers.json
Owners: {Groups: [ops]}
BuildTimeout: 600
"""
    files = {"bootstrap/a/b.yaml": definition, "bootstrap/triggers.json": '[{"Service": "s"}]'}
    stream = site.stream(files, "bootstrap/a/b")
    assert stream.command == ("tool", "--version", "20.10", "$dir", "$MIRROR")
    assert (stream.packager, stream.variables, stream.build_timeout) == (DEB, {"MIRROR": ""}, 600)
    assert stream.filter_lines == ("/etc/hostname",)
    assert stream.metadata == Metadata(triggers=(Trigger("s"),), owners=Owners(groups=("ops",)))


@pytest.mark.parametrize(
    ("text", "says"),
    [
        ("PackagerType: deb", "has no BootstrapCommand"),
        ("BootstrapCommand: [a]", "has no PackagerType"),
        ("BootstrapCommand: [a]\nPackagerType: debb", 'did you mean "deb"?'),
        ("BootstrapCommand: a $dir\nPackagerType: deb", "must be a list"),
        ("BootstrapCommand: []\nPackagerType: deb", "is empty"),
        ("BootstrapTarball: {Url: a, Sha256: b}\nPackagerType: deb", "is not a SHA-256 digest"),
    ],
)
def test_a_wrong_bootstrap_definition_affects_only_its_stream(site, text, says):
    assert says in site.problem({"bootstrap/b.yaml": text}, "bootstrap/b")
    assert site.stream()


def test_entries_for_folders_of_the_project(site):
    text = """
Streams:
  app: {Variables: {A: 1}}
  app/arm64: {ManifestDirectory: $IMAGE_STREAM_DIRECTORY_NAME}
  other: {ManifestDirectory: manifests/$WHICH, Variables: {WHICH: app}}
"""
    assert site.stream({"imaginator.yaml": text}).variables == {"A": "1"}
    assert site.stream(name="app/arm64").directory == site.stream(name="other").directory == site.app
    assert site.project().discovery_problems() == ()


@pytest.mark.parametrize(
    ("entry", "says"),
    [
        ("{}", 'has no manifest in "manifests/x"'),
        ("{ManifestDirectory: ../outside}", "leads outside the project"),
        ("{ManifestDirectory: TMP/outside}", "leads outside the project"),
        ("{ManifestDirectory: link}", "leads outside the project"),
        ("{ManifestUrl: 'dir://TMP/project', ManifestDirectory: ../outside}", "leads outside ManifestUrl"),
        ("{ManifestUrl: 'dir://TMP/none'}", "is not a folder"),
        ("{ManifestUrl: 'dir://relative'}", "three slashes"),
    ],
)
def test_an_entry_that_leads_to_no_manifest(site, tmp_path, entry, says):
    site.write({"../outside/manifest": '{"SourceImage": "a"}', "link": tmp_path / "outside"})
    settings = f"Streams:\n  x: {entry}".replace("TMP", str(tmp_path))
    assert says in site.problem({"imaginator.yaml": settings}, "x")


def test_links_stay_inside_a_dir_url(site, tmp_path):
    files = {"../other/x/manifest": '{"SourceImage": "a"}', "../other/list": "a", "list": "b"}
    entry = f"{{ManifestUrl: 'dir://{tmp_path}/other', ManifestDirectory: x}}"
    site.write(files | {"imaginator.yaml": f"Streams: {{x: {entry}}}"})
    assert site.stream({"../other/x/package-list": Path("../list")}, "x").packages == ("a",)
    assert "leads outside" in site.problem({"../other/x/package-list": site.root / "list"}, "x")


def test_an_entry_that_hides_a_folder(site):
    files = {
        "imaginator.yaml": "Streams: {app: {ManifestDirectory: b}}",
        "b/manifest": '{"SourceImage": "a"}',
    }
    assert "warning: this folder is not used" in site.problem(files)


def test_stream_patterns(site):
    text = """
StreamPatterns:
  users/[^/]+: {ManifestDirectory: app}
  users/tw.*: {ManifestDirectory: app}
  a.*: {Variables: {A: b}}
"""
    project = site.project({"imaginator.yaml": text})
    assert [name for name in ["users/a", "users/a/b", "x/users/a", "abc"] if project.has_stream(name)] == [
        "users/a"
    ]
    assert project.stream_names() == ["app"]
    assert site.stream(name="users/a").directory == site.app
    assert site.stream().variables == {"A": "b"}
    assert "also defined at imaginator.yaml:3" in site.problem(name="users/two")


def test_spaces_around_a_name_are_no_part_of_it(site):
    settings = """
Streams: {app: {BuilderUsers: [" ci "], BuilderGroups: ["ops "]}}
ImageStreamsToAutoRebuild: [" app"]
KeepRules: [{Streams: "app* ", Last: 2}]
"""
    project = site.project({"imaginator.yaml": settings})
    assert project.builders("app") == (("ci",), ("ops",))
    assert (project.settings.auto_rebuild, project.settings.keep_rules) == (("app",), (("app*", 2),))
