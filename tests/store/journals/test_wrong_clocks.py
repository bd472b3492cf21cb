"""Stores and remotes that a machine with a wrong clock has written to."""

import contextlib

import pytest

from imaginator.store.journals.following import Follower, WithdrawnError, follow
from imaginator.store.maintenance.garbage_collection import collect
from imaginator.store.maintenance.retention import KeepRule
from imaginator.store.remotes.backends.kinds import open_remote
from imaginator.store.remotes.garbage_collection import collect_remote
from tests.store.stores import exports, names

HOUR, DAY, YEAR = 3600, 86400, 365 * 86400


@pytest.fixture
def off_by(clock):
    @contextlib.contextmanager
    def off_by(seconds):
        clock.now += seconds
        yield
        clock.now -= seconds - 60

    return off_by


def followed(url):
    return follow(open_remote(url), "app").name


@pytest.mark.parametrize("is_deleted", [False, True])
@pytest.mark.parametrize("ahead", [2 * DAY, YEAR])
def test_the_image_after_one_from_the_future_is_the_newest_for_good(
    ci, url, clock, off_by, ahead, is_deleted
):
    first = ci.commit(0)
    with off_by(ahead):
        wrong = [ci.commit(1).name, ci.commit(2).name]
    if is_deleted:
        ci.run("delete", *wrong)
    right = ci.commit(3)
    assert right.name == "app/2023-11-14:22:14:20"
    for later in (0, ahead - HOUR, 2 * HOUR):
        clock.now += later
        ci.run("push", url)
        assert ci.store.find("app").name == ci.store.follow("app").name == followed(url) == right.name
        assert names(ci.store) == [first.name, *([] if is_deleted else wrong), right.name]
        assert ci.store.index.newest_of_each()["app"].stamp.second in right.name
        ci.store.layout.index.unlink()
    collect(ci.store, [KeepRule("*", 1)])
    assert names(ci.store) == [right.name]


def test_an_image_from_the_future_that_is_still_the_newest_fails_the_push(ci, url, off_by):
    with off_by(YEAR):
        ci.commit(1)
    assert "build or import it again" in ci.run("push", url, status=1).stderr


def test_the_order_of_the_builds_survives_a_clock_that_was_slow(ci, url, off_by):
    images = [ci.commit(0), ci.commit(1)]
    for behind in (YEAR, 20 * YEAR):
        with off_by(-behind):
            images.append(ci.commit(behind))
            assert ci.store.find("app") == images[-1]
    assert ci.store.is_misdated(images[-1])
    images.append(ci.commit(2))
    assert not ci.store.is_misdated(images[-1])
    assert list(ci.store.images()) == images
    ci.run("push", url)
    assert (len(list(open_remote(url).images())), followed(url)) == (5, images[-1].name)


def test_a_clock_that_is_put_back_during_a_build_leaves_an_image_that_can_be_pushed(ci, url, clock):
    assert ci.commit(1, confirmed=clock.now + YEAR).confirmed == 0
    ci.run("push", url)


def test_the_pusher_of_a_hidden_image_is_told_and_its_remedy_works(ci, machine, url, off_by):
    fast = machine("fast")
    with off_by(12 * HOUR):
        older = fast.commit(1)
        assert "warning" not in fast.run("push", url).stderr
    fix = ci.commit(2)
    for _ in range(2):
        assert f"do not get {fix.name}, since {older.name} is dated later" in ci.run("push", url).stderr
    ci.run("pull", url, "app")
    fix = ci.commit(2)
    assert "warning" not in ci.run("push", url).stderr
    assert followed(url) == fix.name


@pytest.mark.parametrize("fields", [{"arch": "arm64"}, {"trial": "--trial"}])
def test_an_image_that_followers_pass_over_hides_nothing(ci, machine, url, off_by, fields):
    with off_by(12 * HOUR):
        (fast := machine("fast")).commit(1, **fields)
        fast.run("push", url)
    ci.commit(2)
    assert "warning" not in ci.run("push", url).stderr


@pytest.mark.parametrize("references", [[], ["app"]])
def test_a_record_from_the_future_is_passed_over_with_a_warning(ci, machine, url, off_by, keys, references):
    private, public = keys()
    with off_by(YEAR):
        wrong = (fast := machine("fast")).commit(1)
        fast.run("push", url, "--sign", private)
    right = ci.commit(2)
    ci.run("push", url, "--sign", private)
    laptop = machine("laptop")
    said = laptop.run("pull", url, *references, "--trust", public).stderr
    assert f"warning: passing over {wrong.name}" in said
    assert names(laptop.store) == [right.name]
    assert "ahead of this machine's clock" in laptop.run("pull", url, wrong.name, status=1).stderr


def test_a_collection_keeps_a_record_from_the_future_and_the_newest_besides(ci, machine, url, clock, off_by):
    with off_by(YEAR):
        wrong = (fast := machine("fast")).commit(1)
        fast.run("push", url)
    old, right = ci.commit(2), ci.commit(3)
    ci.run("push", url)
    assert f"warning: {wrong.name} is dated more than a day ahead" in ci.run("gc", "--remote", url).stderr
    assert list(collect_remote(open_remote(url), [KeepRule("*", 1)]).images.removed) == [old.name]
    clock.now += YEAR
    (laptop := machine("laptop")).run("pull", url)
    assert list(exports(laptop.store)) == [right.name, wrong.name]


def test_a_machine_whose_clock_is_slow_is_not_taken_back_and_collects_nothing_new(ci, url, clock, off_by):
    ci.commit(1)
    clock.now += 30 * DAY
    own = [ci.commit(2), ci.commit(3)][-1]
    ci.run("push", url)
    with off_by(-10 * DAY):
        with pytest.raises(WithdrawnError, match="set this machine's clock"):
            follow(open_remote(url), "app", follower=Follower("id", own.name))
        assert collect_remote(open_remote(url), [KeepRule("*", 1)]).images.removed == {}
    with off_by(-YEAR):
        assert "ahead of this machine's clock" in ci.run("pull", url, status=1).stderr
