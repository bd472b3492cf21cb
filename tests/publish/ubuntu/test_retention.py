import datetime
import random

import pytest

from imaginator.publish.ubuntu.names import Class, ImageName, Serial, Series
from imaginator.publish.ubuntu.pruning import Held, Policy, judge
from tests.publish.ubuntu.builds import FIRST_DAY

DAILIES = Series("ubuntu", "karmic", "", "daily", "i386", "server")


def daily(number):
    return ImageName(DAILIES, Serial(FIRST_DAY, number))


def test_serials_compare_as_numbers():
    assert judge([Held(daily(n)) for n in range(6, 12)], FIRST_DAY, Policy()) == ([daily(6)], [])


def test_unfinished_builds_push_out_no_whole_one_but_do_not_pile_up():
    builds = [Held(daily(n), is_whole=1 <= n <= 5) for n in range(20)]
    assert judge(builds, FIRST_DAY, Policy()) == ([daily(n) for n in (0, *range(6, 15))], [])


@pytest.mark.parametrize("seed", range(20))
def test_no_history_loses_a_protected_build(seed):
    rng, today, held, deleted = random.Random(seed), FIRST_DAY, {}, 0
    policy = Policy(rng.randint(1, 5), rng.randint(1, 30))
    for _ in range(150):
        today += datetime.timedelta(rng.choice([0, 1, 1, 1, 40, -3]))  # Clocks also go back.
        label = rng.choice(["daily"] * 8 + ["sandbox", "alpha1", "beta", "rc", "release"])
        series = DAILIES._replace(arch=rng.choice(["i386", "arm64"]), flavour=rng.choice("aab"))
        serial = Serial(today - datetime.timedelta(rng.choice([0, 0, 0, 90])), rng.randrange(12))
        name = ImageName(series.labelled(label, "9.10"), serial)
        stray_marker = datetime.date(2000, 1, 1) if rng.random() < 0.1 else None
        held.setdefault(name, Held(name, rng.random() < 0.85, stray_marker))
        if rng.random() < 0.4:
            continue
        protected = {name for name in held if name.kind in (Class.MILESTONE, Class.RELEASE)}
        for series in {name.series for name in held if name.series.label == "daily"}:
            whole = [name for name in held if name.series == series and held[name].is_whole]
            protected.update(sorted(whole)[-policy.public_builds :])
        verdict = judge(rng.sample(list(held.values()), len(held)), today, policy)
        assert not protected & {*verdict.unpublish, *verdict.delete}
        for name in verdict.delete:
            assert (today - held.pop(name).unpublished).days >= policy.private_days
            deleted += 1
        held |= {name: Held(name, False, today) for name in verdict.unpublish}
        assert {name for name, build in held.items() if build.is_whole and not build.unpublished} <= protected
        assert judge(held.values(), today, policy) == ([], [])
    assert deleted
