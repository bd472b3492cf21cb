"""The same promises with real dnf."""

import json

import pytest

from imaginator.engine.progress.events import Status
from tests.engine.repositories.test_dnf import repository, site  # noqa: F401
from tests.services.rpm_repository import RpmRepository
from tests.sites import sh

# ruff: noqa: F811
pytestmark = [pytest.mark.debian, pytest.mark.extended]
STALE = {"max_source_age": 0}


def test_listed_versions_hold_and_what_is_not_taken_is_told(site, repository):
    for name, version in [("tool", "1.0"), ("tool", "2.0"), ("other", "1.0"), ("hidden", "1.0")]:
        repository.release(name, version)
    site.stream("base", {"package-list": "tool-1.0\nhidden\n"})
    settings = {"files/etc/dnf/dnf.conf": "[main]\nexclude=hidden\n"}
    site.stream("child", {"package-list": "other\n"} | settings, source="base")
    site.stream("free", {"package-list": "tool\n"}, source="child")
    run = site.build("free")
    assert [site.image(name).record.versions["tool"] for name in ("child", "free")] == ["1.0-1", "2.0-1"]
    assert ["not updated (pinned): tool 1.0-1 → 2.0-1" in it for it in run.warnings] == [True, True]
    repository.release("hidden", "2.0")
    repository.release("other", "2.0")
    repository.release("core", "2.0", fields="Requires: absent")
    [image] = json.loads(site.cli("outdated", "child", "--json", status=3).stdout)
    assert {it["package"]: it["reason"] for it in image["updates"]} == {
        "core": "kept back",
        "hidden": "held",
        "other": "not rebuilt yet",
        "tool": "pinned",
    }


def test_a_repository_that_is_down_may_lag_or_leaves_an_image_unconfirmed(
    site, repository, tmp_path, monkeypatch
):
    monkeypatch.setattr("imaginator.engine.repositories.rpm.dnf.Dnf.retry_pauses", ())
    (tmp_path / "vendor").mkdir()
    with RpmRepository(tmp_path / "vendor/repository").served() as vendor:
        vendor.release("agent", "1.0")
        repository.release("tool", "1.0")
        source = {"files/etc/yum.repos.d/a.repo": f"[a-vendor]\nname=v\ngpgcheck=0\nbaseurl={vendor.url}\n"}
        site.stream("scripted", source | {"scripts/a": sh("dnf -y upgrade || true")})
        site.built(source | {"package-list": "agent\ntool\n"})
        site.build("scripted")
        vendor.is_down = True
        repository.release("tool", "1.1")
        run = site.attempt("app", "scripted", **STALE)
        assert run.failure.message == "cannot fetch the repository a-vendor"
        assert site.image("scripted").record.confirmed < site.image("bootstrap/tiny").record.confirmed
        site.settings(SourceLag={"a-vendor": "1h"})
        run = site.build("app", **STALE)
    assert run.statuses["app"] is Status.BUILT
    assert "a-vendor has not answered for" in run.warnings[0]
    assert site.image("app").record.versions.items() >= {("agent", "1.0-1"), ("tool", "1.1-1")}


def test_a_package_that_is_published_again_is_fetched_again(site, repository):
    repository.release("tool", "1.0", files={"/content": "first"})
    site.built({"package-list": "tool\n"})
    repository.release("tool", "1.0", files={"/content": "again"})
    assert "(published again)" in site.build("app", **STALE).reasons("app")["install packages"]
    assert site.image("app").text("/content") == "again"
