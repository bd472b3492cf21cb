"""Image names, `<stream>/<YYYY-MM-DD:HH:MM:SS>[.N]`, and the file names that stand for streams."""

import re
import time
from collections.abc import Iterable
from typing import NamedTuple

from blake3 import blake3

from imaginator.errors import ImageNotFoundError

CLOCK_TOLERANCE = 24 * 3600
AHEAD = "dated more than a day ahead of this machine's clock"
_STAMP = r"([0-9]{4}-[0-9]{2}-[0-9]{2}(?::[0-9]{2}){3})(?:\.([1-9][0-9]{0,17}))?"


class Stamp(NamedTuple):
    """The last part of an image's name. While clocks are right, stamps sort in the order of the commits."""

    second: str
    serial: int = 0

    def __str__(self) -> str:
        return f"{self.second}.{self.serial}" if self.serial else self.second

    @classmethod
    def parse(cls, text: str) -> "Stamp | None":
        match = re.fullmatch(_STAMP, text)
        return cls(match[1], int(match[2] or 0)) if match else None

    @classmethod
    def at(cls, now: int, after: "Stamp | None") -> "Stamp":
        """The stamp of the Unix time `now`, or the next one past `after` if the clock is not past it."""
        stamp = cls(time.strftime("%Y-%m-%d:%H:%M:%S", time.gmtime(now)))
        return stamp if after is None or stamp > after else cls(after.second, after.serial + 1)

    def is_ahead(self) -> bool:
        """Whether the clock that gave it, or this machine's, must be wrong."""
        return self.second > Stamp.at(int(time.time()) + CLOCK_TOLERANCE, None).second


class CommitOrder:
    """The order of a stream's images in a store: that of their stamps, but for the overtaken ones.

    An image is overtaken when another is committed while it is ahead of the clock. It then stays just
    before that one, also once its date has come.
    """

    def __init__(self, text: str = "") -> None:
        pairs = ([*map(Stamp.parse, line.split())] for line in text.splitlines())
        self.overtaken = {it[0]: it[1] for it in pairs if len(it) == 2 and it[0] and it[1]}
        """Oldest first, each with the stamp that overtook it."""
        self._ranks = {stamp: rank for rank, stamp in enumerate(self.overtaken)}

    def place(self, stamp: Stamp) -> tuple[Stamp, int]:
        return self.overtaken.get(stamp, stamp), self._ranks.get(stamp, len(self._ranks))

    def text_after(self, new: Stamp, stamps: Iterable[Stamp]) -> str:
        """With `new` as the last."""
        passed = sorted((it for it in stamps if self.place(it)[0] > new), key=self.place)
        pairs = {it: by for it, by in self.overtaken.items() if it != new and it not in passed}
        return "".join(f"{it} {by}\n" for it, by in (pairs | dict.fromkeys(passed, new)).items())

    def is_misdated(self, stamp: Stamp) -> bool:
        """Whether the name would be refused elsewhere, or would lose there to that of an older image."""
        now = Stamp.at(int(time.time()), None).second
        return stamp.is_ahead() or any(
            by <= stamp < it and it.second <= now for it, by in self.overtaken.items()
        )

    def next_stamp(self, now: int, stamps: Iterable[Stamp]) -> Stamp:
        """After all of `stamps`, given the greatest first, but for those of a fast clock."""
        second = Stamp.at(now, None).second
        trusted = (
            it for it in stamps if not (it.is_ahead() or (it in self.overtaken and it.second > second))
        )
        return Stamp.at(now, after=next(trusted, None))


def split_name(name: str) -> tuple[str, Stamp] | None:
    """The stream and the stamp, or None if this is not the name of an image."""
    stream, _, last = name.rpartition("/")
    stamp = Stamp.parse(last)
    return (stream, stamp) if stream and stamp else None


def key_and_stamp(name: str) -> tuple[str, Stamp]:
    """What the files of the image are named by."""
    if (parts := split_name(name)) is None:
        raise ImageNotFoundError(f'"{name}" is not the name of an image')
    return stream_key(parts[0]), parts[1]


def precedes(name: str, other: str) -> bool:
    """Whether both are images of one stream, and `name` is the older."""
    one, two = split_name(name), split_name(other)
    return one is not None and two is not None and one[0] == two[0] and one[1] < two[1]


def stream_key(stream: str) -> str:
    """One short, plain file name, whatever the stream is called. Its first part is only for people."""
    readable = re.sub("[^a-z0-9]+", "-", stream.lower()).strip("-")[:40]
    return f"{readable}_{blake3(stream.encode(errors='surrogatepass')).hexdigest(16)}"
