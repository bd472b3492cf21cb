"""Package steps with Debian's real apt and dpkg."""

import pytest

from imaginator.engine.plan import plan
from imaginator.engine.progress.events import Status, StreamFinished
from imaginator.engine.request import Request
from tests.sites import TINY, sh

pytestmark = pytest.mark.debian
STALE = {"max_source_age": 0}


def test_a_new_version_rebuilds_exactly_the_images_that_contain_it(apt_site, repository):
    site = apt_site
    repository.release("libtls", "3.0.17")
    repository.release("server", "1.0", depends="libtls")
    repository.release("editor", "1.0")
    site.stream("web", {"package-list": "server\n"})
    site.stream("web/child", {"files/a": ""}, source="web")
    site.stream("api", {"package-list": "libtls\n"})
    site.stream("sibling", {"package-list": "editor\n"})
    everything = (TINY, "web", "web/child", "api", "sibling")
    site.build(*everything, jobs=2)

    repository.requests.clear()
    run = site.build(*everything, jobs=2, **STALE)
    assert set(run.statuses.values()) == {Status.CONFIRMED}
    assert repository.fetches("/InRelease") == 1
    assert not [line for line in run.output() if "Reading" in line], "nothing needed simulating"

    repository.release("libtls", "3.0.18")
    assert set(site.build(*everything).statuses.values()) == {Status.CURRENT}
    forecasts = plan(site.load(), site.store, site.cache, Request(everything, **STALE))
    assert {f.stream: f.reason for f in forecasts if f.reason} == {
        "api": "libtls 3.0.17 → 3.0.18",
        "web": "libtls 3.0.17 → 3.0.18",
        "web/child": "web would be built",
    }
    repository.requests.clear()
    run = site.build(*everything, **STALE)
    assert {name for name, status in run.statuses.items() if status is Status.BUILT} == {
        "web",
        "web/child",
        "api",
    }
    assert run.ran("sibling") == run.ran(TINY) == []
    assert run.reasons("web")["install packages"] == "libtls 3.0.17 → 3.0.18"
    changes = {e.stream: [str(c) for c in e.package_changes] for e in run.of(StreamFinished)}
    assert changes["web/child"] == ["libtls 3.0.17 → 3.0.18"]
    assert site.image("web/child").text("/usr/share/libtls/version") == "3.0.18"
    assert repository.fetches(".deb") == 1, "downloads are shared"

    run = site.build(*everything, **STALE)
    assert [run.ran(stream) for stream in everything] == [[]] * 5

    repository.release("core", "1.1")
    said = site.cli("build", *everything, "--max-source-age", "0").stderr
    assert f"{TINY}: bootstrap (core 1.0 → 1.1)" in said
    assert {site.image(stream).record.versions["core"] for stream in everything} == {"1.1"}


def test_installs_are_unattended_and_leave_nothing_of_the_builder(apt_site, repository):
    postinst = sh("/usr/sbin/policy-rc.d daemon start || echo $? $DEBIAN_FRONTEND > /refused")
    control = {"conffiles": "/etc/daemon.conf\n", "postinst": postinst}
    repository.release("daemon", "1.0", files={"etc/daemon.conf": "of the package"}, control=control)
    repository.release("late", "1.0")
    image = apt_site.built(
        {
            "files/etc/daemon.conf": "of the manifest",
            "package-list": "daemon\n",
            "post-cleanup-scripts/a": sh("apt-get update", "apt-get install late"),
        }
    )
    assert image.text("/etc/daemon.conf") == "of the manifest"
    assert image.text("/refused") == "101 noninteractive\n"
    assert image.record.versions.items() >= {("daemon", "1.0"), ("late", "1.0")}
    assert image.names("/var/lib/apt/lists") == image.names("/var/cache/apt/archives") == []
    assert not [name for name in image.names("/etc/apt/apt.conf.d") if "imaginator" in name]

    apt_site.edit("app", {"post-cleanup-scripts/b": sh("touch /edit")})
    assert "list packages" not in apt_site.build("app").ran("app")
    apt_site.edit("app", {"post-cleanup-scripts/b": sh("dpkg -r late")})
    apt_site.build("app")
    assert "late" not in apt_site.image("app").record.versions


def test_scripts_have_indexes_without_an_update_even_beside_a_broken_source(apt_site, repository):
    repository.release("tool", "1.0")
    source = "files/etc/apt/sources.list.d/later.list"
    image = apt_site.built(
        {
            source: f"deb [trusted=yes] {repository.url}/absent ./\n",
            "scripts/a": sh("apt-cache search tool > /found", "apt-get install tool"),
        }
    )
    assert "tool - test\n" in image.text("/found")
    assert image.record.versions["tool"] == "1.0"


def test_a_repository_is_retried_and_then_fails_the_build_by_name(apt_site, repository):
    repository.release("tool", "1.0")
    apt_site.stream(
        "app", {"package-list": "tool\n", "files/etc/apt/apt.conf.d/fast": 'Acquire::Retries::Delay "false";'}
    )
    apt_site.build(TINY)
    repository.refusals = 1000
    failure = apt_site.fail("app")
    assert (failure.step, failure.message) == (
        "install packages",
        f"cannot fetch the repository {repository.url} ./",
    )
    repository.refusals = 3
    apt_site.build("app")
    assert repository.refusals == 0


def test_a_repository_inside_the_image_is_read_again_when_it_changes(apt_site, repository):
    apt_site.stream(
        "app", {"package-list": "tool\n", "files/etc/apt/sources.list": "deb [trusted=yes] file:/opt/debs ./"}
    )
    folder = apt_site.project / "manifests/app/files/opt/debs"
    folder.mkdir(parents=True)
    for version in ("1.0", "2.0"):
        repository.release("tool", version)
        for file in repository.path.iterdir():
            (folder / file.name).write_bytes(file.read_bytes())
        apt_site.build("app")
        assert apt_site.image("app").record.versions["tool"] == version


@pytest.mark.extended
def test_a_package_that_replaces_a_manifests_file_is_warned_of(apt_site, repository):
    site, unit = apt_site, "lib/systemd/system/web.service"
    shipped = {unit: "package", "etc/web.conf": "package", "usr/share/web/own": "1"}
    repository.release("web", "1.0", files=shipped, control={"conffiles": "/etc/web.conf\n"})
    site.stream("early", {"package-list": "web\n", f"files/{unit}": "mine", "files/etc/web.conf": "mine"})
    [warning] = site.build("early").warnings
    assert f"the package web replaced /usr/{unit}" in warning
    assert "post-install-files/" in warning

    site.stream("parent", {"package-list": "web\n", f"post-install-files/{unit}": "mine"})
    assert site.build("parent").warnings == []
    site.cli("export", "parent", "-o", site.path / "parent.tar")
    site.cli("import", "frozen", site.path / "parent.tar")
    shipped["usr/share/web/own"] = "2"
    repository.release("web", "2.0", files=shipped, control={"conffiles": "/etc/web.conf\n"})
    site.stream("child", {"package-list": "core\n"}, source="frozen")
    assert site.build("child", **STALE).warnings == [warning]
    site.edit("child", {f"post-install-files/{unit}": "mine"})
    assert site.build("child").warnings == []


@pytest.mark.parametrize(("option", "kept"), [("", "mine"), ("--force-confnew", "package")])
def test_dpkg_keeps_a_manifests_configuration_unless_told_otherwise(apt_site, repository, option, kept):
    repository.release(
        "web", "1.0", files={"etc/web.conf": "package"}, control={"conffiles": "/etc/web.conf\n"}
    )
    script = sh("cd /tmp; apt-get download web", f"dpkg -i {option} web_*.deb")
    image = apt_site.built({"files/etc/web.conf": "mine", "scripts/a": script})
    assert image.text("/etc/web.conf") == kept
    assert image.entry("/etc/dpkg/dpkg.cfg.d/00-imaginator") is None
