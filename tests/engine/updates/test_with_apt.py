"""Every image takes an update or says that it has not, with Debian's real apt."""

import json
import random

import pytest

from imaginator.engine.progress.events import Status
from tests.services.apt_repository import AptRepository
from tests.sites import TINY, sh

pytestmark = [pytest.mark.debian, pytest.mark.extended]
STALE = {"max_source_age": 0}
NO_PAUSES = {"files/etc/apt/apt.conf.d/fast": 'Acquire::Retries::Delay "false";'}


@pytest.fixture
def vendor(tmp_path):
    (tmp_path / "vendor").mkdir()
    with AptRepository(tmp_path / "vendor/repository").served() as served:
        served.release("agent", "1.0")
        yield served


def source_of(repository):
    return NO_PAUSES | {
        "files/etc/apt/sources.list.d/vendor.list": f"deb [trusted=yes] {repository.url} ./\n"
    }


def outdated(site, *names, status=3):
    images = json.loads(site.cli("outdated", *names, "--json", status=status).stdout)
    return {it["stream"]: [" ".join(update.values()) for update in it["updates"]] for it in images}


def warnings(run):
    return [text.split("\n")[0].removeprefix("warning: ") for text in run.warnings]


def test_what_was_imported_warns_until_a_manifest_upgrades_it(apt_site, repository):
    site = apt_site
    site.build(TINY)
    site.cli("export", TINY, "-o", site.path / "root.tar")
    site.cli("import", "vendor/root", site.path / "root.tar")
    site.stream("app", {"files/a": ""}, source="vendor/root")
    assert site.build("app").warnings == []
    assert outdated(site, status=0) == {TINY: [], "app": [], "vendor/root": []}
    repository.release("core", "1.1")
    assert warnings(site.build("app", **STALE)) == ["not updated (imported): core 1.0 → 1.1"]
    assert outdated(site) == {
        "app": ["core 1.0 1.1 imported"],
        TINY: ["core 1.0 1.1 not rebuilt yet"],
        "vendor/root": ["core 1.0 1.1 imported"],
    }
    site.settings(CheckForUpdates=False)
    assert site.build("app", **STALE).warnings == []
    site.settings()
    site.stream("app", source="vendor/root", Upgrade=True)
    assert site.build("app").warnings == []
    assert site.image("app").record.versions["core"] == "1.1"


def test_holds_and_pins_are_told_to_cron_once_for_each_version(apt_site, repository):
    site = apt_site
    for name in ("held", "preferred"):
        repository.release(name, "1.0")
    site.stream(
        "base",
        {"package-list": "held=1.0\npreferred\n", "scripts/a": sh("apt-mark hold held")},
        HermeticScripts=True,
    )
    preferences = "Package: preferred\nPin: version 1.*\nPin-Priority: 900\n"
    site.stream("app", {"files/etc/apt/preferences.d/old": preferences}, source="base", Upgrade=True)
    site.settings(ImageStreamsToAutoRebuild=["app"])
    site.build("app")
    repository.release("held", "2.0")

    def cron():
        lines = site.cli("build", "--auto", "--max-source-age", "0").stderr.splitlines()
        return [line for line in lines if line.startswith("app: warning")]

    plan = site.cli("plan", "app", "--max-source-age", "0").stdout
    assert plan.count("not updated (held): held 1.0 → 2.0") == 2
    assert cron() == ["app: warning: not updated (held): held 1.0 → 2.0"]
    assert cron() == []
    assert "not updated (held): held 1.0 → 2.0" in warnings(site.build("app", **STALE))
    assert "not updated (held): held 1.0 → 2.0" in site.cli("plan", "app", "--offline").stdout
    repository.release("held", "3.0")
    assert cron() == ["app: warning: not updated (held): held 1.0 → 3.0"]
    repository.release("preferred", "2.0")
    repository.release("core", "2.0", depends="absent")
    assert outdated(site, "app")["app"] == [
        "core 1.0 2.0 kept back",
        "held 1.0 3.0 held",
        "preferred 1.0 2.0 pinned",
    ]


def test_a_listed_version_holds_until_a_descendant_lists_the_name(apt_site, repository):
    site = apt_site
    for name, version in [("tool", "1.0"), ("tool", "2.0"), ("other", "1.0")]:
        repository.release(name, version)
    site.stream("base", {"package-list": "tool=1.0\n"})
    site.stream("child", {"package-list": "other\n", "scripts/a": sh("apt-get -y upgrade")}, source="base")
    site.stream("same", {"package-list": "tool=1.0\n"}, source="child")
    site.stream("free", {"package-list": "tool\n"}, source="child")
    run = site.build("same", "free")
    records = [site.image(name).record for name in ("child", "same", "free")]
    assert [(it.versions["tool"], it.requested_packages) for it in records] == [
        ("1.0", ("tool=1.0", "other")),
        ("1.0", ("tool=1.0", "other")),
        ("2.0", ("other", "tool")),
    ]
    assert warnings(run) == ["not updated (pinned): tool 1.0 → 2.0"] * 3
    assert site.image("child").names("/etc/apt/preferences.d") == []


def test_a_lock_is_named_as_the_reason(apt_site, repository):
    repository.release("tool", "1.0")
    apt_site.stream("app", {"package-list": "tool\n"})
    apt_site.cli("lock", "app")
    apt_site.build("app")
    repository.release("tool", "2.0")
    assert outdated(apt_site, "app") == {"app": ["tool 1.0 2.0 locked"]}


def test_a_repository_may_change_its_names(apt_site, repository):
    repository.relabel(Label="Old", Codename="one", Origin="old")
    repository.release("tool", "1.0")
    apt_site.built({"package-list": "tool\n"})
    repository.relabel(Label="New", Codename="two", Origin="new")
    repository.release("tool", "2.0")
    apt_site.build("app", **STALE)
    assert apt_site.image("app").record.versions["tool"] == "2.0"
    # With an empty cache, a trusted source needs no Release file either.
    repository.release("tool", "3.0")
    (repository.path / "Release").unlink()
    apt_site.build("app", **STALE)
    assert apt_site.image("app").record.versions["tool"] == "3.0"


def test_an_image_whose_script_could_not_reach_a_source_is_not_confirmed(apt_site, vendor):
    site = apt_site
    site.stream("app", source_of(vendor) | {"scripts/a": sh("apt-get -y upgrade")})
    vendor.is_down = True
    site.stream("idle", source_of(vendor) | {"scripts/a": sh("touch /idle")})
    assert warnings(site.build("idle")) == [
        f"updates may be missing: cannot fetch the repository {vendor.url} ./"
    ]
    assert site.build("idle").statuses["idle"] is Status.CURRENT
    [warning] = warnings(site.build("app"))
    assert warning.startswith("the image is not confirmed")
    assert warning.endswith(f"cannot fetch the repository {vendor.url} ./")
    assert site.image("app").record.confirmed == 0
    assert site.build("app").statuses["app"] is Status.UNCONFIRMED
    assert "is not judged: cannot fetch" in site.cli("outdated", "app", status=1).stderr
    vendor.is_down = False
    assert site.build("app").statuses["app"] is Status.CONFIRMED
    confirmed = site.image("app").record.confirmed
    vendor.is_down = True
    assert site.build("app", **STALE).statuses["app"] is Status.UNCONFIRMED
    assert site.image("app").record.confirmed == confirmed
    site.edit("app", {"post-scripts-files/edit": ""})
    site.build("app")
    assert site.image("app").record.confirmed, "the source answered within the maximum source age"


def test_a_named_source_may_lag_for_the_stated_time(apt_site, repository, vendor):
    site = apt_site
    repository.release("tool", "1.0")
    site.built(source_of(vendor) | {"package-list": "agent\ntool\n"})
    vendor.is_down = True
    repository.release("tool", "1.1")
    for refused in ({}, {repository.url: "1h"}, {vendor.url: "1ms"}):
        site.settings(SourceLag=refused)
        assert site.fail("app", **STALE).message == f"cannot fetch the repository {vendor.url} ./"
    site.settings(SourceLag={vendor.url: "1h"})
    [warning] = warnings(site.build("app", **STALE))
    assert warning.startswith(f"{vendor.url} has not answered for ")
    assert site.image("app").record.versions.items() >= {("agent", "1.0"), ("tool", "1.1")}


def test_a_package_that_is_published_again_is_fetched_again(apt_site, repository):
    def publish(text):
        repository.release("tool", "1.0", files={"content": text})
        return (repository.path / "tool_1.0_all.deb").stat().st_size

    size, chance = publish("first text"), random.Random(0)
    apt_site.stream("other", {"package-list": "tool\n"})
    apt_site.built({"package-list": "tool\n"})
    apt_site.build("other")
    while publish(text := chance.randbytes(chance.randint(3, 7)).hex()) != size:
        pass
    repository.requests.clear()
    apt_site.build("app", "other", **STALE)
    assert [apt_site.image(name).text("/content") for name in ("app", "other")] == [text, text]
    assert repository.fetches("/tool_1.0_all.deb") == 1


def test_a_phased_update_is_taken_whatever_the_machine_id(apt_site, repository):
    repository.release("tool", "1.0")
    repository.release("tool", "2.0", more_fields="Phased-Update-Percentage: 0\n")
    apt_site.stream("base", {"scripts/a": sh("apt-get install tool=1.0")})
    apt_site.stream("app", {"files/etc/machine-id": "1" * 32 + "\n"}, source="base", Upgrade=True)
    apt_site.build("app")
    assert apt_site.image("app").record.versions["tool"] == "2.0"
