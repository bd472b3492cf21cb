"""What `gc` spares for followers, channels and releases."""

import json

import pytest

from imaginator.store.journals.journal import PUBLISH, Decision
from imaginator.store.maintenance.garbage_collection import collect
from imaginator.store.maintenance.retention import KeepRule
from imaginator.store.remotes.backends.kinds import open_remote
from tests.store.stores import PAST, assert_sound, copies_of, names, noise, tree_with

DAY = 86400


def note_published(store, image):
    decision = Decision.now(PUBLISH, image=image.name, target="registry", arch=image.arch)
    store.update_journal(image.stream, lambda journal: journal.adding([decision]))


def test_trials_and_revoked_images_push_no_good_one_out(ci):
    good = [ci.commit(seed).name for seed in (1, 2, 3)]
    ci.run("revoke", ci.commit(4).name, "--reason", "bad")
    for seed in (5, 6, 7):
        ci.commit(seed, trial="branch topic")
    collect(ci.store, [KeepRule("*", 2)])
    assert [name for name in good if name in names(ci.store)] == good[1:]


def test_what_followers_get_outlives_its_expiry(ci):
    good, _ = ci.commit(1, expires=PAST), ci.commit(2, trial="ENV=dev")
    assert collect(ci.store).images.spared == {good.name: "what followers of its stream get for amd64"}


@pytest.mark.parametrize("is_remote", [False, True])
def test_a_channel_keeps_its_image_its_way_back_and_what_it_lately_named(ci, url, clock, is_remote):
    images = [ci.commit(seed, expires=PAST).name for seed in range(5)]
    for image in images[:3]:
        ci.run("channel", "set", "app@prod", image)
    ci.run("push", url)

    def left():
        ci.run("gc", *(["--remote", url] if is_remote else []))
        return [images.index(it.name) for it in (open_remote(url) if is_remote else ci.store).images()]

    assert left() == [0, 1, 2, 4]
    clock.now += 31 * DAY
    assert left() == [1, 2, 4]


def test_a_published_image_stays_and_then_leaves_its_record_and_log(
    ci, url, machine, clock, commit, log, tmp_path
):
    old = commit(ci.store, tree_with(1), expires=PAST)
    log.write_text("another log")
    current, _ = (commit(ci.store, tree_with(seed), expires=PAST) for seed in (2, 3))
    for image in (old, current):
        note_published(ci.store, image)
    ci.run("push", url)
    assert collect(ci.store).images.spared[old.name] == "lately published to registry"
    (tmp_path / "ci/imaginator.yaml").write_text("KeepReleasesFor: 2d\n")
    clock.now += 3 * DAY
    for options in ((), ("--remote", url)) * 2:
        ci.run("gc", *options)
    assert current.name in names(ci.store)
    assert [*copies_of(ci.store.path, noise(1)), *copies_of(url, noise(1))] == []
    laptop = machine("laptop")
    assert "only its record and log" in laptop.run("pull", url, old.name, status=1).output
    for each in (ci, laptop):
        shown = json.loads(each.run("show", old.name, "--json").stdout)
        assert (shown["retired"], shown["digest"]) == (True, old.digest.hex())
        assert each.run("log", old.name).stdout == "the log\n"
        assert "have been collected" in each.run("ls", old.name, status=1).output
        assert_sound(each.store)
