import random

import pytest

from imaginator.audit.osv import evaluate, parse_advisory
from imaginator.audit.severity import cvss3_score
from imaginator.image.packages.versions import dpkg_order
from tests.audit.advisories import CRITICAL, MEDIUM, advisory


def verdict(version, events=None, **entry):
    [affected] = parse_advisory(advisory("X", "x", events=events, entry=entry))[1]
    return evaluate(affected, version, dpkg_order)


def test_ranges_in_any_order_hold_exactly_their_intervals():
    chance = random.Random(16)
    for _ in range(300):
        events, fixes, end = [], {}, 1
        for _ in range(chance.randint(1, 3)):
            start, kind = end + chance.randint(0, 2), chance.choice(["fixed", "last_affected"])
            end = start + chance.randint(1, 3)
            events += [{"introduced": str(start)}, {kind: str(end - (kind != "fixed"))}]
            fixes |= dict.fromkeys(range(start, end), str(end) if kind == "fixed" else None)
        chance.shuffle(events)
        for version in range(1, 18):
            affected, fixed = verdict(str(version), events)
            assert affected == (version in fixes), (version, events)
            assert not fixes.get(version) or fixed == fixes[version]


def test_special_values_lists_and_limits():
    assert verdict("0~git1", [{"introduced": "0"}, {"fixed": "1"}]) == (True, "1")
    assert verdict("1", [{"introduced": "0"}, {"fixed": "0"}]) == (False, None)
    assert verdict("3", [{"introduced": "0"}, {"limit": "3"}]) == (False, None)
    assert verdict("3", [{"introduced": "0"}, {"limit": "*"}]) == (True, None)
    assert verdict("5", [{"introduced": "0"}, {"fixed": "2"}], versions=["5"]) == (True, None)
    assert verdict("0:5", ranges=[], versions=["5"]) == (True, None)
    assert verdict("6", ranges=[], versions=["5"]) == (False, None)
    assert verdict("é", [{"introduced": "0"}, {"fixed": "2"}]) == (None, None)
    assert verdict("1", ranges=[{"type": "GIT", "events": [{"introduced": "0"}]}]) == (None, None)


@pytest.mark.parametrize(
    ("metrics", "score"),
    [
        ("AV:N/AC:L/PR:N/UI:N/S:C/C:H/I:H/A:H", 10.0),
        ("AV:N/AC:H/PR:N/UI:N/S:U/C:H/I:H/A:H", 8.1),
        ("AV:L/AC:L/PR:L/UI:N/S:U/C:H/I:H/A:H", 7.8),
        ("AV:N/AC:L/PR:N/UI:R/S:C/C:L/I:L/A:N", 6.1),
        ("AV:N/AC:L/PR:L/UI:N/S:C/C:L/I:L/A:N", 6.4),
        ("AV:N/AC:H/PR:N/UI:N/S:U/C:L/I:N/A:N", 3.7),
        ("AV:N/AC:L/PR:N/UI:N/S:U/C:N/I:N/A:N", 0.0),
        ("AV:N/AC:L", None),
    ],
)
def test_cvss_scores(metrics, score):
    assert cvss3_score(f"CVSS:3.1/{metrics}") == score


@pytest.mark.parametrize(
    ("fields", "severity"),
    [
        ({}, "unknown"),
        ({"score": MEDIUM, "entry": {"ecosystem_specific": {"urgency": "not yet assigned"}}}, "medium"),
        ({"score": CRITICAL, "entry": {"ecosystem_specific": {"urgency": "unimportant"}}}, "negligible"),
        ({"severity": [{"type": "CVSS_V3", "score": CRITICAL}, {"type": "Ubuntu", "score": "low"}]}, "low"),
        ({"entry": {"severity": [{"type": "CVSS_V3", "score": CRITICAL}]}}, "critical"),
        ({"database_specific": {"severity": "MODERATE"}}, "medium"),
        ({"summary": "Important: x security update"}, "high"),
    ],
)
def test_severity(fields, severity):
    assert str(parse_advisory(advisory("ALSA-1", "x", **fields))[1][0].severity) == severity


def test_any_wrong_value_is_a_complaint_and_no_crash():
    def damaged(value):
        yield from (None, 5, "x", "\ud800", [5], {"x": []})
        for key in value if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ():
            for wrong in damaged(value[key]):
                yield (copy := value.copy()).__setitem__(key, wrong) or copy

    refused = 0
    for document in damaged(
        advisory("X", "x", "1", score=MEDIUM, aliases=["Y"], withdrawn="2020-01-01T00:00:00Z")
    ):
        try:
            for entry in parse_advisory(document)[1]:
                evaluate(entry, "1", dpkg_order)
        except ValueError:
            refused += 1
    assert refused > 80
