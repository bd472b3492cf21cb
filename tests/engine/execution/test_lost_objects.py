"""Building where the store has lost objects."""

import pytest

from imaginator.engine.progress.events import Status
from imaginator.store.maintenance.repair import repair
from tests.store.stores import assert_sound, copies_of, damage, exported, flip, packs_in


def test_a_build_that_confirms_an_image_mends_it(site):
    root = site.built({"files/a": "precious"}).record.root.digest
    damage(site.store.path, b"precious")
    assert repair(site.store).damaged_images
    assert site.build("app", use_cache=False).statuses["app"] == Status.CONFIRMED
    assert site.store.index.stored([root]) == {root: True}
    assert_sound(site.store)


def test_a_build_mends_a_current_image_that_a_repair_found_incomplete(site):
    record = site.built({"files/a": "precious"}).record
    damage(site.store.path, b"precious")
    assert repair(site.store).damaged_images
    assert "its image has lost files" in site.cli("plan", "app").stdout
    assert site.build("app").statuses["app"] == Status.CONFIRMED
    assert site.image("app").record.name == record.name
    assert_sound(site.store)
    assert site.build("app").statuses["app"] == Status.CURRENT


@pytest.mark.parametrize("lost", ["its own pack", "every pack", "every pack and the cache"])
def test_a_build_gives_an_image_that_can_be_exported_and_pushed_though_packs_are_missing(
    site, tmp_path, lost
):
    site.built({"files/a": "precious"})
    [(own, _)] = copies_of(site.store.path, b"precious")
    for pack in [own] if lost == "its own pack" else packs_in(site.store.path):
        pack.unlink()
    if "cache" in lost:
        site.cache = tmp_path / "new-cache"
    assert site.build("app").statuses["app"] == Status.BUILT
    assert exported(site.store, site.store.find("app"))
    assert site.image("app").text("/a") == "precious"
    site.cli("push", tmp_path / "remote", "app")
    assert site.build("app").statuses["app"] == Status.CURRENT


def test_a_build_takes_what_is_lost_from_the_remote_that_it_pulls_from(site, tmp_path):
    record = site.built({"files/a": "precious"}).record
    site.cli("push", tmp_path / "remote")
    next(copies_of(site.store.path, b"precious"))[0].unlink()
    assert site.build("app", pull_from=str(tmp_path / "remote")).ran("app") == [f"pull {record.name}"]
    assert_sound(site.store)


def test_an_unreadable_previous_image_fails_no_build(site):
    root = site.built({"files/a": "old"}).record.root.digest
    pack, packed = site.store.index.places([root])[root]
    flip(site.store.path / f"packs/{pack}.pack", packed.offset + packed.length // 2)
    site.edit("app", {"files/a": "new"})
    assert any("no mtimes are copied from app/" in warning for warning in site.build("app").warnings)
    assert site.image("app").text("/a") == "new"
