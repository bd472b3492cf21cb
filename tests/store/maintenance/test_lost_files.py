"""A record, an expiry or a journal that has gone without a command removing it."""

import shutil

import pytest

from imaginator.deadline import Deadline
from imaginator.store.names import key_and_stamp
from tests.store.commands import Commands
from tests.store.stores import PAST, exports, names, packs_in


@pytest.fixture
def ci(tmp_path):
    with Commands(tmp_path) as commands:
        yield commands


@pytest.fixture
def images(ci, remote):
    records = [ci.commit(1), ci.commit(2)]
    ci.run("expire", records[0].name, "--never")
    ci.run("revoke", records[0].name, "--reason", "it leaks")
    ci.run("push", remote.url)
    return records


def file_of(ci, image):
    return ci.store.layout.record(*key_and_stamp(image.name))


@pytest.mark.parametrize("lost", ["the record", "the record and the index", "the stream's folder"])
def test_the_newest_record_is_missed_and_fetched(ci, remote, images, lost):
    before, packs, path = exports(ci.store), packs_in(ci.store.path), file_of(ci, images[1])
    shutil.rmtree(path.parent) if "folder" in lost else path.unlink()
    if "index" in lost:
        ci.store.layout.index.unlink()

    assert f"damaged image {images[1].name}: its record is missing" in ci.run("verify", status=1).stdout
    for command in (["show", "app"], ["gc"], ["push", remote.url], ["verify", "--repair"]):
        assert "missing" in ci.run(*command, status=1).output
    assert packs_in(ci.store.path) == packs

    ci.run("verify", "--repair", "--from", remote.url)
    assert (exports(ci.store), ci.store.find("app")) == (before, images[1])
    assert len(ci.store.journal("app").revocations) == 1


def test_a_pull_brings_a_lost_record_back_and_leaves_its_later_expiry(ci, remote, images):
    ci.store.set_expiry(images[1], 2e9)
    file_of(ci, images[1]).unlink()
    ci.run("pull", remote.url)
    ci.run("verify")
    assert ci.store.expiry(images[1]) == 2e9


def test_another_machines_image_of_that_name_is_not_taken_for_it(ci, clock, tmp_path):
    record, url = ci.commit(1), tmp_path / "theirs"
    (tmp_path / "other").mkdir()
    with Commands(tmp_path / "other") as other:
        assert other.commit(2).name == record.name
        other.run("push", url)
    file_of(ci, record).unlink()
    ci.run("verify", "--repair", "--from", url, status=1)


def test_a_lost_image_can_be_given_up(ci, images):
    file_of(ci, images[1]).unlink()
    ci.run("delete", images[1].name)
    ci.run("verify")
    ci.run("gc")
    assert names(ci.store) == [images[0].name]


@pytest.mark.parametrize("pattern", ["*.expiry", "journal"])
def test_a_lost_expiry_or_journal_is_missed_and_fetched(ci, remote, images, pattern):
    [path] = ci.store.path.glob(f"records/*/{pattern}")
    path.unlink()
    assert str(path) in ci.run("verify", status=1).stdout
    assert "missing" in ci.run("gc", status=1).stderr
    ci.run("verify", "--repair", "--from", remote.url)
    assert path.exists()
    assert [it.image for it in ci.store.journal("app").revocations] == [images[0].name]


def test_a_store_of_an_older_release_is_watched_once_it_is_verified(ci, images):
    shutil.rmtree(ci.store.layout.inventory)
    ci.run("verify")
    file_of(ci, images[1]).unlink()
    ci.run("verify", status=1)


def test_what_an_older_release_collects_is_not_missed(ci):
    old, _ = ci.commit(1, expires=PAST), ci.commit(2)
    saved = shutil.copytree(ci.store.layout.inventory, ci.store.path.parent / "inventory")
    ci.run("gc")
    ci.store.index.forget_images([ci.store.index.listing(*key_and_stamp(old.name))], Deadline())
    shutil.copytree(saved, ci.store.layout.inventory, dirs_exist_ok=True)
    ci.run("verify")
    ci.run("verify", "--repair")


def test_a_pull_mends_an_image_whose_pack_is_missing(ci, remote, images):
    before = exports(ci.store)
    packs_in(ci.store.path)[0].unlink()
    ci.run("pull", remote.url)
    assert exports(ci.store) == before
