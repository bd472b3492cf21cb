"""What a build reports as it goes. The library prints nothing: listeners turn these into text.

`stream` is the label of a build: the stream's name, followed by its variant in brackets where one run
builds several. Events of different streams interleave, but a listener is called by one thread at a time.
"""

import enum
import threading
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from imaginator.errors import Problem


class Status(enum.StrEnum):
    BUILT = "built"
    """A new image is stored."""
    CONFIRMED = "confirmed"
    """Its steps were checked or run, and gave the image that was already there."""
    UNCONFIRMED = "unconfirmed"
    """They gave that image, but a source was down, so it may lack updates."""
    CURRENT = "current"
    """Nothing had to be looked at."""
    PULLED = "pulled"
    """A remote had a current image."""
    FAILED = "failed"
    SKIPPED = "skipped"
    """A parent failed."""


class PackageChange(NamedTuple):
    name: str
    old: str | None
    new: str | None

    def __str__(self) -> str:
        if self.old and self.new:
            return f"{self.name} {self.old} → {self.new}"
        return f"+{self.name} {self.new}" if self.new else f"-{self.name} {self.old}"


def package_changes(old: Mapping[str, str], new: Mapping[str, str]) -> tuple[PackageChange, ...]:
    """Between two maps of name to version: new versions first, then what came or went."""
    names = sorted(old.keys() | new.keys(), key=lambda name: (name not in old or name not in new, name))
    return tuple(PackageChange(n, old.get(n), new.get(n)) for n in names if old.get(n) != new.get(n))


def summarise(changes: Sequence[PackageChange], most: int = 5) -> str:
    rest = f" and {len(changes) - most} more" if len(changes) > most else ""
    return ", ".join(map(str, changes[:most])) + rest


class RunStarted(NamedTuple):
    streams: tuple[str, ...]
    """Parents first."""


class ProblemFound(NamedTuple):
    """A warning: about the project before anything runs, or about `stream` as it builds."""

    problem: Problem
    stream: str | None = None


class StreamWaiting(NamedTuple):
    """Another build of the stream is running."""

    stream: str


class StreamStarted(NamedTuple):
    """Not sent for a stream that is current or skipped."""

    stream: str
    reason: str


class StepStarted(NamedTuple):
    stream: str
    step: str
    reason: str
    """Why no earlier result could be used. A step that first checks one starts again if that fails."""


class StepOutput(NamedTuple):
    stream: str
    step: str
    line: str
    """Without its line end. It may hold control characters."""


class StepFinished(NamedTuple):
    stream: str
    step: str
    seconds: float
    reused: bool = False
    """A reused step has no `StepStarted`, unless its result had to be confirmed."""
    replayed: bool = False
    """It is reused on another snapshot than it ran on, where all that it looked at is the same."""
    differences: tuple[str, ...] = ()
    """Under `check_cache`, the paths where its cached result was not what it gave now."""


class Failure(NamedTuple):
    message: str
    hint: str | None = None
    step: str | None = None
    output: tuple[str, ...] = ()
    """The step's last lines."""


class ShellOpening(NamedTuple):
    """The user is about to get a shell where the stream failed."""

    stream: str
    failure: Failure


class StreamFinished(NamedTuple):
    stream: str
    status: Status
    seconds: float = 0.0
    image: str | None = None
    package_changes: tuple[PackageChange, ...] = ()
    """Since the stream's previous image, if it had one."""
    failure: Failure | None = None
    requested: bool = False
    """False for a stream that was only needed as a parent."""
    given: bool = False
    """True for a parent that is not the project's to build: imported, another team's, or a channel's."""


class RunFinished(NamedTuple):
    results: tuple[StreamFinished, ...]
    seconds: float

    @property
    def succeeded(self) -> bool:
        return all(result.failure is None for result in self.results)


Event = (
    RunStarted
    | ProblemFound
    | StreamWaiting
    | StreamStarted
    | StepStarted
    | StepOutput
    | StepFinished
    | ShellOpening
    | StreamFinished
    | RunFinished
)
Listener = Callable[[Event], None]


def one_at_a_time(listener: Listener) -> Listener:
    lock = threading.Lock()

    def emit(event: Event) -> None:
        with lock:
            listener(event)

    return emit
