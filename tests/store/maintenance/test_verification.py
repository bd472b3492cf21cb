"""Damage is found, named and repaired."""

import contextlib
import random
import sqlite3

import pytest

from imaginator.store.maintenance.garbage_collection import collect
from imaginator.store.maintenance.repair import repair
from imaginator.store.maintenance.verification import verify
from imaginator.store.remotes.push.pushing import push
from tests.store.stores import assert_sound, damage, exports, flip, noise, packs_in, tree_with
from tests.trees import contents, tree_of


@pytest.fixture
def images(store, commit, remote):
    records = [commit(store, tree_with(*seeds), expires=5.0) for seeds in ((1, 2), (2, 3), (3,))]
    push(store, [remote], records)
    return records


def test_a_flipped_byte_names_its_pack_and_the_images_that_it_harms(store, images, remote):
    before, pack = exports(store), damage(store.path, noise(2))
    report = verify(store)
    assert list(report.damaged_files) == [str(pack)]
    assert report.damaged_images == {image.name: "/srv/2/data cannot be read" for image in images[:2]}
    repaired = repair(store, [remote])
    assert repaired.is_sound
    assert f"mended {images[0].name}" in repaired.repairs
    assert exports(store) == before
    assert not (store.path / "damaged").exists()


def test_any_flipped_byte_of_a_pack_is_found_and_repaired(store, commit, remote):
    push(store, [remote], [commit(store, tree_of({"/etc/motd": b"hello " * 20}))])
    before, rng = exports(store), random.Random(0)
    for offset in (0, -1, -34, -40, *(rng.random() for _ in range(12))):
        pack = rng.choice(packs_in(store.path))
        flip(pack, offset if isinstance(offset, int) else int(offset * pack.stat().st_size))
        assert list(verify(store).damaged_files) == [str(pack)]
        assert repair(store, [remote]).is_sound
        assert exports(store) == before


def test_a_damaged_table_is_repaired_without_a_remote(store, images):
    before = exports(store)
    flip(packs_in(store.path)[0], -50)
    assert verify(store).damaged_images == {}
    assert repair(store).is_sound
    assert exports(store) == before


def test_without_a_remote_nothing_is_thrown_away_and_a_build_mends_the_image(store, images, commit):
    pack = damage(store.path, noise(1))
    content = pack.read_bytes()
    assert list(repair(store).damaged_images) == [images[0].name]
    assert (store.path / "damaged" / pack.name).read_bytes() == content
    assert contents(store.tree(images[1])) == contents(tree_with(2, 3))
    commit(store, tree_with(1, 2))
    assert_sound(store)


def test_a_lost_pack_is_refetched(store, images, remote):
    before, pack = exports(store), damage(store.path, noise(3))
    pack.unlink()
    assert verify(store).damaged_files == {str(pack): f"the pack {pack} is missing"}
    assert repair(store, [remote]).is_sound
    assert exports(store) == before


def test_a_deleted_index_is_named_and_rebuilt(store, images):
    (index := store.path / "index.sqlite").unlink()
    report = verify(store)
    assert report.is_sound
    assert report.repairs == (f"the index {index} was missing or unusable, and has been rebuilt",)
    assert verify(store).repairs == ()


@pytest.mark.parametrize(
    "statement",
    [
        "UPDATE objects SET start = start + 1 WHERE id = 2",
        "DELETE FROM objects WHERE id = 2",
        "DELETE FROM images WHERE (second, serial) = (SELECT second, serial FROM images LIMIT 1)",
        "DROP TABLE packs",
    ],
)
def test_an_index_that_lies_is_named_and_rebuilt_with_its_confirmations(store, images, statement):
    confirmed, before = store.confirm(images[2], "later", 9.0), exports(store)
    with contextlib.closing(sqlite3.connect(store.path / "index.sqlite", isolation_level=None)) as index:
        index.execute(statement)
    assert list(verify(store).damaged_files) == [str(store.path / "index.sqlite")]
    assert repair(store).is_sound
    assert (exports(store), store.find("app")) == (before, confirmed)


def test_an_index_with_a_torn_page_is_rebuilt(store, images):
    before = exports(store)
    store.close()
    with (store.path / "index.sqlite").open("r+b") as index:
        index.seek(3 * 4096)
        index.write(noise(0, 4096))
    assert list(verify(store).damaged_files) == [str(store.path / "index.sqlite")]
    assert repair(store).is_sound
    assert exports(store) == before


@pytest.mark.parametrize(("kind", "offset"), [("record", 3), ("record", 90), ("expiry", 35)])
def test_a_record_or_an_expiry_comes_back_from_a_remote(store, images, remote, kind, offset):
    path = min(store.path.glob(f"records/*/*.{kind}"), key=lambda path: len(path.name))
    flip(path, offset)
    report = verify(store)
    assert list(report.damaged_files) == [str(path)]
    assert list(report.damaged_images) == [f"app/{path.stem}"] * (kind == "record")
    assert not repair(store).is_sound
    assert repair(store, [remote]).is_sound
    assert [(record, store.expiry(record)) for record in store.images()] == [(it, 5.0) for it in images]


def test_another_image_of_the_same_name_does_not_replace_a_damaged_record(
    store, other, commit, remote, clock
):
    record = commit(store, tree_with(1))
    push(other, [remote], [commit(other, tree_with(2))])
    flip(*store.path.glob("records/*/*"), 90)
    assert list(repair(store, [remote]).damaged_images) == [record.name]
    store.delete(record.name)
    assert collect(store).freed > 20_000


def test_the_damaged_log_of_a_failure_is_dropped(store, log):
    store.keep_failure_log("app", log)
    flip(*store.path.glob("failures/*"), 15)
    assert not verify(store).is_sound
    assert repair(store).is_sound
    assert store.failure_log("app") is None
