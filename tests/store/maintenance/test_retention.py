import random

import pytest

from imaginator.store.expiry import Expiry
from imaginator.store.maintenance.retention import KeepRule, RetentionFacts, judge

NOW = 100.0
EXPIRED, LATER, NEVER, UNSET = Expiry(NOW, 1), Expiry(NOW + 1, 1), Expiry(None, 1), Expiry()


def image(stream, number, expiry=EXPIRED, source=None, variant="", arch="amd64"):
    name = f"{stream}/2025-01-01:00:00:00.{number}"
    return RetentionFacts(name, stream, arch, variant, source and source.name, expiry)


def removed(images, *rules, in_use=()):
    verdict = judge(images, [KeepRule(*rule) for rule in rules], NOW, in_use)
    return [image for image in images if image.name in verdict.removed]


def test_only_expired_images_go_and_never_the_newest():
    images = [image("app", n, expiry) for n, expiry in enumerate([LATER, NEVER, UNSET, EXPIRED, EXPIRED], 6)]
    assert removed(images) == [images[3]]
    assert judge(images, [], NOW).spared == {images[4].name: "the newest of its stream for amd64"}


def test_a_kept_image_keeps_its_chain_and_lets_it_go_with_itself():
    roots = [image("root", n) for n in (1, 2, 3)]
    bases = [image("base", n, source=root) for n, root in enumerate(roots, 1)]
    old = image("app", 1, LATER, bases[0])
    new = image("app", 2, source=bases[2])
    assert removed([*roots, *bases, old, new]) == [roots[1], bases[1]]
    order = list(judge([*roots, *bases, old._replace(expiry=EXPIRED), new], [], NOW).removed)
    assert set(order) == {each.name for each in (*roots[:2], *bases[:2], old)}
    assert order.index(old.name) < order.index(bases[0].name) < order.index(roots[0].name)


def test_the_newest_of_a_variant_stays_only_while_something_is_built_on_the_variant():
    debug = [image("base", n, variant="debug") for n in (1, 2, 3)]
    newest = image("base", 4)
    assert removed([*debug, newest, image("app", 1, source=debug[0])]) == [debug[1]]
    assert removed([*debug, newest]) == debug


def test_each_architecture_has_its_own_newest_and_its_own_last():
    images = [image("app", n, arch="amd64" if n < 4 else "arm64") for n in range(1, 7)]
    assert removed(images) == [*images[:2], *images[3:5]]
    assert removed(images, ("*", 2)) == [images[0], images[3]]


@pytest.mark.parametrize(
    ("rules", "gone"),
    [
        ([("app/*", 2)], [0, 3]),
        ([("*", 3)], [0]),
        ([("app/web/eu", 6), ("*", 1)], []),
        ([("*", 0)], [0, 3, 4]),
        ([("App/*", 1)], [4]),
    ],
)
def test_the_first_rule_that_matches_keeps_the_last_and_yields_to_an_expiry(rules, gone):
    expiries = [UNSET, NEVER, LATER, UNSET, EXPIRED, UNSET]
    images = [image("app/web/eu", n, expiry) for n, expiry in enumerate(expiries, 1)]
    assert removed(images, *rules) == [images[n] for n in gone]


def test_an_image_in_use_keeps_its_source():
    base, app = image("base", 1), image("app", 1, source=image("base", 1))
    images = [base, image("base", 2), app, image("app", 2)]
    assert removed(images) == [base, app]
    assert removed(images, in_use=[app.name]) == []


@pytest.mark.parametrize("seed", range(30))
def test_what_is_kept_is_complete_and_stays_kept(seed):
    rng, images = random.Random(seed), []
    for n in range(1, 40):
        expiry, source = rng.choice([EXPIRED] * 5 + [LATER, UNSET]), rng.choice([None, *images])
        images.append(image(rng.choice("abcd"), n, expiry, source, rng.choice("xy")))
    gone = removed(images, ("a", 2))
    kept = [each for each in images if each not in gone]
    assert {each.source_image for each in kept} <= {None, *(each.name for each in kept)}
    assert {each.stream for each in kept} == {each.stream for each in images}
    assert gone
    assert removed(kept, ("a", 2)) == []
