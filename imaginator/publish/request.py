"""What a layout is asked to do, and what it answers."""

import datetime
import enum
import os
import re
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

from imaginator.deadline import Deadline
from imaginator.directories import PASSPHRASE
from imaginator.errors import ImaginatorError, TransientError, UsageError
from imaginator.export.request import ExportedImage
from imaginator.image.record import NOTHING, Record
from imaginator.manifest.model import PublishTarget
from imaginator.progress import Progress, silent


class PublishError(ImaginatorError):
    """A target cannot be reached, or does not take the release."""


class TransientPublishError(PublishError, TransientError):
    """The same request may well succeed in a moment."""

    def __init__(self, message: str, hint: str | None = None, retry_after: str = "") -> None:
        """`retry_after` is the header of that name."""
        super().__init__(message, hint)
        self.retry_after = int(retry_after) if re.fullmatch("[0-9]{1,9}", retry_after) else 0


class Choices(NamedTuple):
    """A command's options. Each layout names in its `CHOICES` those that it takes."""

    date: datetime.date | None = None
    """In place of the image's own."""
    branch: str | None = None
    arch: str | None = None
    """Go's name, as in a record."""
    flavour: str | None = None
    channel: str | None = None
    regions: tuple[str, ...] = ()
    release_class: str | None = None
    """As typed. The layout knows its classes."""
    patch_of: str | None = None
    in_use: str | None = None
    """A URL, or an absolute path."""
    usage_period: float | None = None
    """Seconds."""
    distro: str | None = None
    os_version: str | None = None


NO_CHOICES = Choices()


def _passphrase_from_environment(key: Path) -> bytes:
    if not (passphrase := os.environ.get(PASSPHRASE)):
        raise UsageError(f"{key} is encrypted", hint=f"set {PASSPHRASE}")
    return os.fsencode(passphrase)


class PublishRequest(NamedTuple):
    images: Sequence[ExportedImage]
    """Empty for all operations but `publish`."""
    target: PublishTarget
    cache_directory: Path
    deadline: Deadline
    progress: Progress = silent
    dry_run: bool = False
    """The target is read and not changed. The results say what would happen."""
    choices: Choices = NO_CHOICES
    root: Path = Path()
    """The project's, to which the paths in a target's options are relative."""
    clock: Callable[[], float] = time.time
    unattended: bool = False
    """Set by `build --publish`, which offers the same image on every run, and has no choices."""
    channel: str = ""
    """The name of the channel that gave the images. A registry gets it as the tag."""
    is_followed: Callable[[Record], bool] = lambda record: True
    """Whether the followers of its stream get this image."""
    is_withheld: Callable[[str], bool | None] = lambda name: None
    """Whether the image of that name is a trial or revoked. None if that is not known."""
    passphrase: Callable[[Path], bytes] = _passphrase_from_environment
    """Of the target's `SigningKey`, if that is encrypted."""

    def now(self) -> datetime.datetime:
        return datetime.datetime.fromtimestamp(self.clock(), datetime.UTC)


class ReleaseStatus(enum.Enum):
    PUBLISHED = "published"
    UNCHANGED = "unchanged"


class Release(NamedTuple):
    """What `publish` and `promote` answer."""

    images: tuple[str, ...]
    """The images in it. For `promote`, the name of what was promoted."""
    names: tuple[str, ...]
    """Under which the target has it now."""
    status: ReleaseStatus
    digest: str
    """As `sha256:<hex>`. Empty where there is none, as in a dry run that exports nothing."""
    uploaded: int = 0
    """Bytes."""
    details: Mapping[str, Any] = NOTHING
    """The layout's own, as plain JSON values."""

    def to_json(self) -> dict[str, object]:
        return self._asdict() | {"status": self.status.value, "details": dict(self.details)}


class FoundRelease(NamedTuple):
    """What `resolve` answers."""

    name: str
    """The full name, which stands for this release for ever."""
    locations: tuple[str, ...] = ()
    """The paths, URLs or ids by which it is fetched or started."""
    details: Mapping[str, Any] = NOTHING

    def to_json(self) -> dict[str, object]:
        return self._asdict() | {"details": dict(self.details)}


class Action(enum.Enum):
    REMOVED = "removed"
    UNPUBLISHED = "unpublished"
    """It is no longer public, and a later `prune` removes it."""


class Retirement(NamedTuple):
    """What `prune` answers, for each release that it changes."""

    name: str
    action: Action
    reason: str
    locations: tuple[str, ...] = ()
    details: Mapping[str, Any] = NOTHING

    def to_json(self) -> dict[str, object]:
        return self._asdict() | {"action": self.action.value, "details": dict(self.details)}


class PublishFailure(NamedTuple):
    """A part that failed while the rest went on. Any operation may yield it among its results."""

    where: str
    """Such as a region or an image."""
    message: str
    hint: str | None = None

    @classmethod
    def of(cls, where: str, error: ImaginatorError) -> Self:
        return cls(where, error.message, error.hint)

    def __str__(self) -> str:
        return f"{self.where}: {self.message}" + (f"\n  hint: {self.hint}" if self.hint else "")

    def to_json(self) -> dict[str, object]:
        return self._asdict()
