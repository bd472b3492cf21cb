"""Builds, trials, moves, revocations, collections and replication, in any order."""

import contextlib
import random

import pytest

from imaginator.errors import ImageNotFoundError
from imaginator.server.remote.replica import follow as replicate
from imaginator.store.journals.decisions import (
    Author,
    RefusedDecisionError,
    restore,
    revoke,
    roll_back,
    set_channel,
)
from imaginator.store.journals.following import WithdrawnError, follow
from imaginator.store.maintenance.garbage_collection import collect
from imaginator.store.maintenance.retention import KeepRule
from imaginator.store.remotes.backends.kinds import open_remote
from imaginator.store.remotes.garbage_collection import collect_remote
from imaginator.store.remotes.push.pushing import push
from tests.store.stores import assert_sound, tree_with

ANN = Author("ann", "why")
CHANNELS = ("app@staging", "app@prod")
ACTIONS = ["build"] * 3 + ["trial", "move", "move", "rollback", "revoke", "undo", "gc", "gc", "replicate"]


class Model:
    """What was decided, kept without the code under test."""

    def __init__(self):
        self.contents, self.trials, self.revoked, self.stacks = {}, set(), set(), {}

    def is_held(self, name):
        return self.contents[name] in {self.contents[it] for it in self.revoked}

    def gives(self, names):
        return next((it for it in names if not self.is_held(it)), None)

    def check(self, place):
        present = [it.name for it in place.images("app")][::-1]
        real = [it for it in present if it not in self.trials]
        assert answer(place, "app") == self.gives(real or present)
        for channel, stack in self.stacks.items():
            assert stack[-1] in present
            assert answer(place, channel) == self.gives(it for it in reversed(stack) if it in present)


def answer(place, reference):
    with contextlib.suppress(WithdrawnError, ImageNotFoundError):
        return follow(place, reference).name


@pytest.mark.parametrize("seed", [0, *(pytest.param(it, marks=pytest.mark.extended) for it in range(1, 10))])
def test_followers_get_good_images_and_no_channel_dangles(seed, store, other, commit, url, clock):
    rng, model, rules = random.Random(seed), Model(), [KeepRule("*", 1)]
    open_remote(url).create()
    for _ in range(60):
        clock.now += rng.choice([1, 3600, 20 * 86400])
        action, remote, channel = rng.choice(ACTIONS), open_remote(url), rng.choice(CHANNELS)
        images = list(remote.images("app"))
        image, stack = images and rng.choice(images), model.stacks.get(channel, [])
        if action in ("build", "trial") or not images:
            content, trial = rng.randrange(12), "branch topic" * (action == "trial")
            record = commit(store, tree_with(content, size=10), trial=trial)
            model.contents[record.name] = content
            model.trials |= {record.name} if trial else set()
            push(store, [remote], [record])
        elif action == "move" and not model.is_held(image.name):
            set_channel(remote, channel, image.name, ANN)
            model.stacks[channel] = stack + [image.name] * (stack[-1:] != [image.name])
        elif action == "rollback" and stack:
            with contextlib.suppress(RefusedDecisionError):
                move = roll_back(remote, channel, ANN)
                assert move.new != move.old
                while stack[-1] != move.new:
                    stack.pop()
        elif action == "revoke":
            revoke(remote, image, ANN)
            model.revoked.add(image.name)
        elif action == "undo" and model.is_held(image.name):
            restore(remote, image.name, ANN)
            model.revoked = {it for it in model.revoked if model.contents[it] != model.contents[image.name]}
        elif action == "gc":
            before = [answer(remote, it) for it in ("app", *CHANNELS)]
            collect_remote(remote, rules)
            assert [answer(open_remote(url), it) for it in ("app", *CHANNELS)] == before
            collect(rng.choice([store, other]), rules)
        elif action == "replicate":
            replicate(other, url)
            model.check(other)
            for reference in ("app", *CHANNELS):
                assert answer(other, reference) or not answer(remote, reference)
        model.check(open_remote(url))
    assert_sound(other)
