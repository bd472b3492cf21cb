"""How names and times read on a page."""

import re
import time
import unicodedata
from collections import Counter
from collections.abc import Collection, Mapping
from datetime import UTC, datetime

from imaginator.units import format_duration

# Control characters, those that turn the direction of text, and bytes that were not UTF-8.
_UNREADABLE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")
_BETWEEN_WORDS = re.compile("([-/_.])")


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
    """A long name loses the words that most names have. Those that still look alike get a number."""
    users = Counter(word for name in names for word in set(_BETWEEN_WORDS.split(name)[::2]))
    labels = {name: _without_common_words(name, users, most) for name in names}
    holders = Counter(labels.values())
    for number, name in enumerate([name for name, label in labels.items() if holders[label] > 1], 1):
        labels[name] = f"{shortened(labels[name], most - len(f' #{number}'))} #{number}"
    return labels


def _without_common_words(name: str, users: Mapping[str, int], most: int) -> str:
    pieces, label = _BETWEEN_WORDS.split(name), name
    for at in sorted(range(0, len(pieces), 2), key=lambda at: -users[pieces[at]])[:-1]:
        if columns(label) <= most:
            break
        pieces[at] = "…"
        label = re.sub(r"[-/_.…]*…[-/_.…]*", "…", "".join(pieces))
    return shortened(label, most)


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
