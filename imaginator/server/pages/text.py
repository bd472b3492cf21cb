"""How names and times read on a page."""

import os
import re
import time
import unicodedata
from collections.abc import Collection, Mapping
from datetime import UTC, datetime

from imaginator.units import format_duration

# Control characters, those that turn the direction of text, and bytes that were not UTF-8.
_UNREADABLE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")
_ROUNDS = 3


def legible(text: str) -> str:
    return _UNREADABLE.sub(lambda match: match[0].encode("unicode_escape").decode(), text)


def columns(text: str) -> int:
    """How many cells of a fixed-width font it takes."""
    return len(text) if text.isascii() else sum(1 + (unicodedata.east_asian_width(c) in "WF") for c in text)


def shortened(name: str, most: int) -> str:
    """Streams that stand together tend to differ at the end, so that is kept."""
    if columns(name) <= most:
        return name
    name = name[-most:]
    while columns(name) >= most:
        name = name[1:]
    return f"…{name}"


def distinct_labels(names: Collection[str], most: int) -> dict[str, str]:
    """Names that end alike also get the word at which they part, and as a last resort a number."""
    labels = {name: shortened(name, most) for name in names}
    for _ in range(_ROUNDS):
        for alike in _sharing_a_label(labels):
            shared = os.path.commonprefix(alike)  # noqa: RUF071 - letter by letter is what is meant
            labels |= {name: _from_where_it_parts(name, shared, most) for name in alike}
    alike = [name for group in _sharing_a_label(labels) for name in group]
    for number, name in enumerate(alike, 1):
        labels[name] = f"{shortened(name, most - len(f' #{number}'))} #{number}"
    return labels


def _sharing_a_label(labels: Mapping[str, str]) -> list[list[str]]:
    groups: dict[str, list[str]] = {}
    for name, label in labels.items():
        groups.setdefault(label, []).append(name)
    return [group for group in groups.values() if len(group) > 1]


def _from_where_it_parts(name: str, shared: str, most: int) -> str:
    word = re.split(r"[-/_.]", shared)[-1][-(most // 3) :]
    rest = name[len(shared) - len(word) :]
    rest = rest if rest == name else f"…{rest}"
    if columns(rest) <= most:
        return rest
    head = rest[: 2 * most // 3]
    while columns(head) > 2 * most // 3:
        head = head[:-1]
    return head + shortened(rest, most - columns(head))


def grouped_troubles(troubles: Mapping[str, str]) -> dict[str, list[str]]:
    """Each message once, with its subjects. A file of the project is left out if the message names it."""
    groups: dict[str, list[str]] = {}
    for subject, message in sorted(troubles.items()):
        is_named = subject.startswith("project ") and message.startswith(subject.removeprefix("project "))
        groups.setdefault(message, []).extend([] if is_named else [subject])
    return groups


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}" + ("" if number == 1 else "s")


def utc(moment: datetime | float | str) -> str:
    """A file's mtime can be beyond any calendar, and is then left a number."""
    try:
        return f"{datetime.fromtimestamp(_seconds(moment), UTC):%Y-%m-%d %H:%M:%S} UTC"
    except (OverflowError, OSError, ValueError):
        return f"@{moment}"


def relative(moment: datetime | float | str) -> str:
    """To the minute, so that a page which refreshes itself does not flicker."""
    if not _seconds(moment):
        return "never"
    ahead = _seconds(moment) - time.time()
    if abs(ahead) < 60:
        return "within a minute" if ahead > 1 else "just now"
    span = format_duration(abs(ahead) // 60 * 60)
    return f"in {span}" if ahead > 0 else f"{span} ago"


def _seconds(moment: datetime | float | str) -> float:
    moment = datetime.fromisoformat(moment) if isinstance(moment, str) else moment
    return moment.timestamp() if isinstance(moment, datetime) else moment
