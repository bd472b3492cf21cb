"""Package steps with Debian's real dnf and rpm."""

import os

import pytest

from imaginator.engine.progress.events import Status
from imaginator.engine.repositories.kind import in_order
from imaginator.engine.repositories.rpm import rpm_database
from tests.services import apt_repository, rpm_repository
from tests.sites import TINY, sh

pytestmark = [pytest.mark.debian, pytest.mark.extended]
STALE = {"max_source_age": 0}


@pytest.fixture
def repository(tmp_path):
    with rpm_repository.RpmRepository(tmp_path / "repository").served() as served:
        served.release("core", "1.0")
        yield served


@pytest.fixture
def site(site, repository, shared_folder):
    root = apt_repository.debian_root(shared_folder, "dnf", "rpm")
    command = ["sh", "-ec", rpm_repository.BOOTSTRAP, "-", "$dir", str(root), repository.url]
    site.bootstrap("tiny", PackagerType="rpm", BootstrapCommand=command)
    return site


def test_a_new_version_rebuilds_exactly_the_images_that_contain_it(site, repository):
    repository.release("libtls", "3.9", fields="Epoch: 1")
    repository.release("server", "1.0", fields="Requires: libtls")
    repository.release("editor", "1.0")
    site.stream("web", {"package-list": "server\n"})
    site.stream("api", {"package-list": "libtls\n"})
    site.stream("sibling", {"package-list": "editor\n"})
    everything = (TINY, "web", "api", "sibling")
    site.build(*everything, jobs=2)

    repository.requests.clear()
    run = site.build(*everything, jobs=2, **STALE)
    assert set(run.statuses.values()) == {Status.CONFIRMED}
    assert repository.requests == ["/repodata/repomd.xml"]
    assert run.output().count("Metadata cache created.") == 1

    repository.release("libtls", "3.10", fields="Epoch: 1")
    repository.requests.clear()
    run = site.build(*everything, **STALE)
    assert {name for name, status in run.statuses.items() if status is Status.BUILT} == {"web", "api"}
    assert run.ran("sibling") == run.ran(TINY) == []
    assert run.reasons("web")["install packages"] == "libtls 1:3.9-1 → 1:3.10-1"
    assert site.image("web").names("/usr/share/libtls") == ["3.10"]
    assert (repository.fetches(".rpm"), repository.fetches("primary.xml.gz")) == (1, 1), "they are shared"

    repository.release("base", "2.0", fields="Obsoletes: core")
    reason = site.build(TINY, **STALE).reasons(TINY)["bootstrap"]
    assert "base" in reason
    assert "core" in reason


def test_installs_are_unattended_and_leave_nothing_of_the_builder(site, repository, tmp_path):
    repository.release(
        "daemon",
        "1.0",
        files={"%config(noreplace) /etc/daemon.conf": "of the package"},
        fields="Provides: /bin/sh",
        sections="%post\necho $SYSTEMD_OFFLINE > /offline",
    )
    repository.release("late", "1.0")
    site.build(TINY)
    repository.requests.clear()
    image = site.built(
        {
            "files/etc/daemon.conf": "of the manifest",
            "package-list": "daemon\n",
            "scripts/a": sh("/usr/bin/dnf --cacheonly search late > /found", "dnf install late"),
        }
    )
    assert (image.text("/etc/daemon.conf"), image.text("/offline")) == ("of the manifest", "1\n")
    assert "late.noarch : test" in image.text("/found")
    assert repository.fetches("repomd.xml") == 1
    assert image.record.versions == {"core": "1.0-1", "daemon": "1.0-1", "late": "1.0-1"}
    assert tuple(in_order(rpm_database.packages(image.tree, tmp_path))) == image.record.packages
    traces = (
        b"imaginator",
        b"dnf-downloads",
        b"dnf-plugins",
        b"/var/cache/dnf/",
        b"history.sqlite",
        b"dnf.log",
    )
    assert [path for path, _ in image.tree.walk() if any(trace in path for trace in traces)] == []


def test_installing_the_same_packages_later_gives_the_same_image(site, repository):
    repository.release("tool", "1.0")
    as_user = "setpriv --reuid=65534 rpm -q tool"
    by_transaction = "rpm -q --tid $(rpm -q --queryformat '%{BUILDTIME}' tool) | grep tool"
    site.stream(
        "app",
        {"package-list": "tool\n", "tests/rpm": sh(as_user, by_transaction, "rpmdb --verifydb", "rpm -Va")},
    )
    site.build("app")
    run = site.build("app", use_cache=False)
    assert run.statuses == {TINY: Status.CONFIRMED, "app": Status.CONFIRMED}


def test_a_locked_chain_gets_its_versions_or_fails_by_name(site, repository):
    repository.release("tool", "1.0")
    repository.release("late", "1.0")
    site.stream("app", {"package-list": "tool\n", "scripts/a": sh("dnf install late")})
    site.cli("lock", "app")
    for name in ("core", "tool", "late"):
        repository.release(name, "2.0")
    repository.release("successor", "1.0", fields="Obsoletes: tool")

    assert "install locked versions" in site.build("app").ran(TINY)
    assert site.image("app").record.versions == {"core": "1.0-1", "late": "1.0-1", "tool": "1.0-1"}
    assert "install packages" not in site.build("app", **STALE).ran("app")
    assert "its lock is behind: late 1.0-1 → 2.0-1" in site.cli("plan", "app").stdout

    repository.withdraw("late", "1.0")
    assert "late is 2.0-1, locked at 1.0-1" in site.fail("app", use_cache=False).message


def test_a_second_kernel_counts_as_an_update(site, repository):
    kernel = "Provides: installonlypkg(kernel)"
    repository.release("kernel", "5.8", fields=kernel)
    repository.release("kernel", "5.9", fields=kernel)
    # Not a package-list, whose version would hold for the child.
    site.stream("base", {"scripts/a": sh("dnf -y install kernel-5.8")})
    site.built({"package-list": "core\n"}, source="base")
    repository.release("kernel", "5.10", fields=kernel)
    assert site.build("app", **STALE).reasons("app")["install packages"] == "kernel 5.9-1 → 5.10-1"
    assert [package.version for package in site.image("app").record.packages] == ["1.0-1", "5.8-1", "5.10-1"]


def test_an_unreachable_repository_is_named_and_a_broken_download_replaced(site, repository):
    repository.release("tool", "1.0")
    site.stream("app", {"package-list": "tool\n"})
    site.build(TINY)
    repository.refusals = 1000
    failure = site.fail("app")
    assert (failure.step, failure.message) == ("install packages", "cannot fetch the repository local")
    repository.refusals = 6
    site.build("app")
    assert repository.refusals == 0

    [download] = site.cache.glob("**/local/tool-1.0-1.noarch.rpm")
    os.truncate(download, 100)
    repository.requests.clear()
    for name in ("second", "third"):
        site.stream(name, {"package-list": "tool\n"})
        site.build(name)
    assert repository.fetches(".rpm") == 1


def test_a_package_that_replaces_a_manifests_file_is_warned_of(site, repository):
    repository.release("web", "1.0", files={"/opt/replaced": "1", "/opt/upgraded": "1"})
    repository.release("web", "2.0", files={"/opt/replaced": "2", "/opt/upgraded": "2"})
    first = sh("dnf -y install web-1.0", "echo mine > /opt/replaced")
    site.stream("app", {"pre-install-scripts/a": first, "package-list": "web\n"})
    [warning] = site.build("app").warnings
    assert "the package web replaced /opt/replaced" in warning
