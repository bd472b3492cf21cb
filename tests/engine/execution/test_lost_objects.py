"""Building where the store has lost objects."""

from imaginator.engine.progress.events import Status
from imaginator.store.maintenance.repair import repair
from tests.store.stores import assert_sound, damage, flip


def test_a_build_that_confirms_an_image_mends_it(site):
    root = site.built({"files/a": "precious"}).record.root.digest
    damage(site.store.path, b"precious")
    assert repair(site.store).damaged_images
    assert site.build("app", use_cache=False).statuses["app"] == Status.CONFIRMED
    assert site.store.index.stored([root]) == {root: True}
    assert_sound(site.store)


def test_an_unreadable_previous_image_fails_no_build(site):
    root = site.built({"files/a": "old"}).record.root.digest
    pack, packed = site.store.index.places([root])[root]
    flip(site.store.path / f"packs/{pack}.pack", packed.offset + packed.length // 2)
    site.edit("app", {"files/a": "new"})
    assert any("no mtimes are copied from app/" in warning for warning in site.build("app").warnings)
    assert site.image("app").text("/a") == "new"
