"""Advisories in the OSV format: what is read of one, and which versions it affects."""

import functools
import re
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any, NamedTuple, TypeVar

from imaginator.audit.ecosystems import Ecosystem, parse_ecosystem
from imaginator.audit.severity import Severity, severity_of
from imaginator.export.sbom.language_packages import python_name
from imaginator.image.packages.versions import Order, newest_of

_EVENTS = ("introduced", "fixed", "last_affected", "limit")
# These list the vulnerabilities that they fix as `related`.
_ERRATA = ("ALSA-", "DLA-", "DSA-", "RHSA-", "RLSA-", "RXSA-", "USN-")
_Value = TypeVar("_Value")

Range = Sequence[Sequence[str]]
"""Pairs of an event and a version."""


class Advisory(NamedTuple):
    id: str
    modified: float
    withdrawn: float | None
    summary: str
    aliases: Sequence[str]
    upstream: Sequence[str]
    ecosystems: Sequence[str]


class Affected(NamedTuple):
    ecosystem: Ecosystem
    package: str
    severity: Severity
    ranges: Sequence[Range]
    versions: Sequence[str]


class _IncomparableError(Exception):
    pass


def parse_advisory(document: object) -> tuple[Advisory, list[Affected]]:
    """Raises a `ValueError` that says what is wrong."""
    name = _name(_field(document, "id", str), "id")
    summary = _field(document, "summary", str) or _field(document, "details", str)
    ratings = [
        _field(document, "database_specific", dict).get("severity"),
        # Errata of Enterprise Linux start with the vendor's rating.
        summary.partition(":")[0] if name.startswith(_ERRATA) else None,
        *_scores(document),
    ]
    entries = (it for it in _field(document, "affected", list) if _field(it, "package", dict))
    affected = [_affected(entry, ratings) for entry in entries]
    upstream = _names(document, "upstream") or (
        _names(document, "related") if name.startswith(_ERRATA) else []
    )
    advisory = Advisory(
        name,
        _time(document, "modified"),
        _time(document, "withdrawn") if _field(document, "withdrawn", str) else None,
        " ".join(summary[:1000].split())[:200],
        _names(document, "aliases"),
        upstream,
        sorted({entry.ecosystem.name for entry in affected}),
    )
    return advisory, affected


def evaluate(entry: Affected, version: str, order: Order) -> tuple[bool | None, str | None]:
    """Whether the version is affected, or None if that cannot be told. Then the next one that is fixed."""
    affected: bool | None
    try:
        affected, fixed = _in_ranges(version, entry.ranges, order)
    except _IncomparableError:
        affected, fixed = None, None
    # Ranges cover what is listed. Without them, 1.0 must still be found as 1.0.0.
    if version in entry.versions or (
        not entry.ranges and any(order(version, it) == 0 for it in entry.versions)
    ):
        return True, fixed
    return affected if entry.ranges or entry.versions else None, fixed


def passed_fix(entry: Affected, version: str, order: Order) -> str | None:
    """The last fix that a version which is not affected has."""
    fixes = (bound for events in entry.ranges for event, bound in events if event == "fixed" and bound != "0")
    return newest_of((fix for fix in fixes if (order(fix, version) or 0) <= 0), order)


def _in_ranges(version: str, ranges: Sequence[Range], order: Order) -> tuple[bool, str | None]:
    def compare(left: str, right: str) -> int:
        # OSV's "0" is before every version, even 0~rc1.
        result = (left != "0") - (right != "0") if "0" in (left, right) else order(left, right)
        if result is None:
            raise _IncomparableError
        return result

    fixes = []
    for events in ranges:
        limits = [bound for event, bound in events if event == "limit"]
        if limits and not any("*" in limit or compare(version, limit) < 0 for limit in limits):
            continue
        starts = [bound for event, bound in events if event == "introduced" and compare(version, bound) >= 0]
        if not starts:
            continue
        rank = functools.cmp_to_key(compare)
        start = max(starts, key=rank)
        fixed = [bound for event, bound in events if event == "fixed" and compare(bound, start) >= 0]
        last = [bound for event, bound in events if event == "last_affected" and compare(bound, start) >= 0]
        # A version that ends one interval and starts the next is in the second.
        if len(starts) > 1:
            fixed = [bound for bound in fixed if compare(bound, start)]
        if all(compare(version, it) < 0 for it in fixed) and all(compare(version, it) <= 0 for it in last):
            fixes.append(min(fixed, key=rank, default=None))
    return (True, newest_of(filter(None, fixes), order)) if fixes else (False, None)


def _affected(entry: dict[str, Any], ratings: Sequence[object]) -> Affected:
    package = entry["package"]
    ecosystem = parse_ecosystem(_name(_field(package, "ecosystem", str), "ecosystem"))
    name = _name(_field(package, "name", str), "name")
    specific = _field(entry, "ecosystem_specific", dict)
    own = [specific.get(key) for key in ("urgency", "ubuntu_priority", "severity")]
    return Affected(
        ecosystem,
        python_name(name) if ecosystem.name == "PyPI" else name,
        severity_of([*own, *_scores(entry), *ratings]),
        [_range(it) for it in _field(entry, "ranges", list) if _field(it, "type", str) != "GIT"],
        _names(entry, "versions"),
    )


def _range(fields: object) -> Range:
    events = []
    for event in _field(fields, "events", list):
        if not isinstance(event, dict) or len(event) != 1 or not event.keys() <= {*_EVENTS}:
            raise ValueError(f"an event must have exactly one of {', '.join(_EVENTS)}")
        events += [(kind, _name(version, kind)) for kind, version in event.items()]
    if all(kind != "introduced" for kind, _ in events):
        raise ValueError('a range has no "introduced"')
    return events


def _scores(fields: object) -> list[str]:
    return [_field(rating, "score", str) for rating in _field(fields, "severity", list)]


def _field(fields: object, key: str, kind: type[_Value]) -> _Value:
    """An empty value if it is absent."""
    if not isinstance(fields, dict):
        raise ValueError(f'what should hold "{key}" is not an object')
    value = fields.get(key)
    if value is not None and not isinstance(value, kind):
        raise ValueError(f'"{key}" has the wrong type')
    return value or kind()


def _name(value: object, key: str) -> str:
    if not isinstance(value, str) or not value.strip() or not value.isprintable():
        raise ValueError(f'"{key}" is missing, or is not a line of text')
    return value.strip()


def _names(fields: object, key: str) -> list[str]:
    return [_name(value, key) for value in _field(fields, key, list)]


def _time(fields: object, key: str) -> float:
    try:
        time = datetime.fromisoformat(_field(fields, key, str))
        return time.replace(tzinfo=time.tzinfo or UTC).timestamp()
    except (ValueError, OverflowError):
        raise ValueError(f'"{key}" is missing, or is not a time') from None


def is_cve(name: str) -> bool:
    return re.fullmatch("CVE-[0-9]+-[0-9]+", name) is not None
