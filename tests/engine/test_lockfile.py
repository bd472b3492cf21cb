"""Locks and reproducible images."""

import json
import os
import shutil
import time

import pytest

from tests.sites import TINY, sh

EPOCH = 1_700_000_000


@pytest.mark.debian
def test_a_locked_chain_gets_its_versions_or_fails_by_name(apt_site, repository):
    site = apt_site
    repository.release("tool", "1.0")
    repository.release("late", "1.0")
    site.stream("app", {"package-list": "tool\n", "scripts/a": sh("apt-get install late")})
    assert site.cli("lock", "app").stdout == "manifests/app/packages.lock\n"
    for name in ("core", "tool", "late"):
        repository.release(name, "2.0")

    site.build("app")
    assert site.image("app").record.versions.items() >= {("core", "1.0"), ("tool", "1.0"), ("late", "1.0")}
    assert "install packages" not in site.build("app", max_source_age=0).ran("app")
    planned = site.cli("plan", "app").stdout
    assert "0 of 2 streams would be built" in planned
    assert "its lock is behind: tool 1.0 → 2.0" in planned

    repository.withdraw("tool", "1.0")
    assert "tool is 2.0, locked at 1.0" in site.fail("app", use_cache=False).message
    assert "  tool 1.0 → 2.0\n" in site.cli("lock", "app").stdout
    assert "behind" not in site.cli("plan", "app").stdout


def test_a_lock_holds_any_packager_to_its_versions(site):
    site.stream("app", {"package-list": "tool\n"})
    site.cli("lock", "app")
    path = site.project / "manifests/app/packages.lock"
    [chain] = json.loads(path.read_text())["Architectures"].values()
    assert chain == {TINY: {"busybox": "1.35"}, "app": {"busybox": "1.35", "tool": "1.0"}}
    assert site.cli("validate", "--strict")
    site.build("app")
    site.edit("app", {"package-list": "other\n"})
    assert site.fail("app").message.endswith("other 1.0 is not in the lock; tool is missing, locked at 1.0")


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ((TINY, "bootstrap/other"), "it has no versions for bootstrap/tiny"),
        (('"1.35"', '"1.35\\nPin: release"'), "is not a package and its version"),
        (("{", "<<<<<<< HEAD\n{"), "packages.lock:1"),
    ],
)
def test_a_lock_that_does_not_fit_is_refused_and_can_be_written_again(site, change, complaint):
    site.stream("app")
    site.cli("lock", "app")
    path = site.project / "manifests/app/packages.lock"
    path.write_text(path.read_text().replace(*change))
    assert complaint in site.cli("build", "app", status=2).stderr
    site.cli("lock", "app")
    site.cli("validate")


def build_twice(sites, stream):
    """With one lock, at different times, paths and umasks. Returns each build's digest and tar."""
    results = []
    environment = os.environ | {"SOURCE_DATE_EPOCH": str(EPOCH)}
    sites[0].cli("lock", stream, env=environment)
    shutil.copytree(sites[0].project, sites[1].project, dirs_exist_ok=True, copy_function=shutil.copy)
    for site, umask in zip(sites, (0o022, 0o077), strict=True):
        shutil.rmtree(site.cache, ignore_errors=True)
        time.sleep(1)
        site.cli("build", stream, env=environment, umask=umask)
        site.cli("export", stream, "-o", site.path / "image.tar", umask=umask)
        results.append((site.image(stream).record.digest, (site.path / "image.tar").read_bytes()))
    return results


def test_the_same_inputs_give_the_same_bytes(make_site):
    sites = [make_site("one"), make_site("another/place")]
    script = sh(
        "stat -c %Y /etc/a /etc/passwd > /times", "mkdir /d; ln /times /d/link", "touch -d @1000 /old"
    )
    sites[0].stream("app", {"files/etc/a": "a", "package-list": "tool\n", "scripts/a": script})
    first, second = build_twice(sites, "app")
    assert first == second
    assert {path for path, entry in sites[1].image("app").tree.walk() if entry.mtime != EPOCH} == {b"/old"}


def test_a_lock_says_its_format_and_a_later_format_is_refused_in_one_sentence(site):
    site.stream("app")
    site.cli("lock", "app")
    fields = json.loads((site.project / "manifests/app/packages.lock").read_text())
    assert fields.pop("Version") == 1
    site.edit("app", {"packages.lock": fields})
    site.cli("validate", "--strict")
    site.edit("app", {"packages.lock": {"Version": 2, "Platforms": []}})
    assert site.cli("validate", status=2).stderr.splitlines() == [
        "manifests/app/packages.lock:2: this lock has format version 2, and this imaginator reads up to 1",
        "  hint: upgrade imaginator",
    ]
