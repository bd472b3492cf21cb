import random

import pytest

from imaginator.publish.gardenlinux.ledger import VersionRequest, place
from imaginator.publish.gardenlinux.naming import Version


@pytest.mark.parametrize("seed", range(20))
def test_no_history_changes_a_flavour_reuses_a_version_or_makes_a_repeat_do_anything(seed):
    rng, entries, choices_and_facts, foreign = random.Random(seed), {}, [], [Version(7, 2)]
    for _ in range(60):
        images = {flavour: rng.choice("wxyz") for flavour in rng.sample("abcd", rng.randint(1, 3))}
        choices_and_facts.append(
            VersionRequest(7, rng.choice(["a" * 40, "b" * 40]), rng.random() < 0.2, images)
        )
        placed = place(choices_and_facts[-1], list(entries.values()), foreign)
        assert images.items() <= placed.images.items()
        if before := entries.get(placed.patch):
            assert before.images.items() <= placed.images.items()
            assert before.release == placed.release
            assert before == placed or before.commit == choices_and_facts[-1].commit
        else:
            assert placed.patch == 3 + len(entries)
        entries[placed.patch] = placed
        assert all(
            place(wanted, list(entries.values()), foreign) in entries.values() for wanted in choices_and_facts
        )
