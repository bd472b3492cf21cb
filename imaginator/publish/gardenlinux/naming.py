"""Garden Linux's versions and file names, as pure functions.

    <arch>/<platform>-<extensions>-<modifiers>-<day>.<patch>-<hash>-<artifact>

No word of a flavour has a dot, so the first part with one is the version, and every name parses back.
"""

import re
from collections.abc import Iterable, Sequence
from datetime import date
from typing import NamedTuple

from imaginator.manifest.names import debian_arch

EPOCH = date(2020, 4, 1)
MANIFEST = "manifest"
HASH_LENGTH = 8

WORD = r"[a-z0-9]+"
_FEATURES = rf"{WORD}(?:-{WORD}(?:_{WORD})*){{0,2}}"
_NUMBER = r"0|[1-9][0-9]{0,8}"
_VERSION = rf"(?P<day>{_NUMBER})\.(?P<patch>{_NUMBER})"
_HASH = rf"(?P<hash>[0-9a-f]{{{HASH_LENGTH}}})"
_FILE = rf"(?P<flavour>{WORD}/{_FEATURES})-{_VERSION}-{_HASH}-(?P<artifact>[^/]+)"


class Version(NamedTuple):
    day: int
    patch: int

    def __str__(self) -> str:
        return f"{self.day}.{self.patch}"


class ReleaseName(NamedTuple):
    version: Version
    hash: str

    def __str__(self) -> str:
        return f"{self.version}-{self.hash}"


class FileName(NamedTuple):
    flavour: str
    """As `amd64/metal-ghost-prod`."""
    release: ReleaseName
    artifact: str

    def __str__(self) -> str:
        return f"{self.flavour}-{self.release}-{self.artifact}"


class Selection(NamedTuple):
    """`18`, `18.0` or `18.0-deadbeef`."""

    day: int
    patch: int | None = None
    hash: str | None = None

    def matches(self, release: ReleaseName) -> bool:
        return (
            self.day == release.version.day
            and self.patch in (None, release.version.patch)
            and self.hash in (None, release.hash)
        )


def day_of(built: date, epoch: date = EPOCH) -> int:
    return (built - epoch).days


def next_version(day: int, taken: Iterable[Version]) -> Version:
    """For one more build on that day, and equally for a patch release that is made later."""
    return Version(day, max((each.patch + 1 for each in taken if each.day == day), default=0))


def flavour_of(arch: str, platform: str, extensions: Sequence[str], modifiers: Sequence[str]) -> str:
    parts = (platform, "_".join(extensions), "_".join(modifiers))
    return f"{debian_arch(arch)}/{'-'.join(filter(None, parts))}"


def is_channel(text: str) -> bool:
    """It starts with a letter, so it is never taken for a version."""
    return bool(re.fullmatch(r"[a-z][a-z0-9._-]{0,63}", text))


def parse_file_name(text: str) -> FileName | None:
    if not (found := re.fullmatch(_FILE, text)):
        return None
    return FileName(found["flavour"], _release(found), found["artifact"])


def parse_release_name(text: str) -> ReleaseName | None:
    found = re.fullmatch(f"{_VERSION}-{_HASH}", text)
    return _release(found) if found else None


def parse_selection(text: str) -> Selection | None:
    found = re.fullmatch(rf"(?P<day>{_NUMBER})(?:\.x|\.(?P<patch>{_NUMBER})(?:-{_HASH})?)?", text)
    if not found:
        return None
    return Selection(int(found["day"]), int(found["patch"]) if found["patch"] else None, found["hash"])


def _release(found: re.Match[str]) -> ReleaseName:
    return ReleaseName(Version(int(found["day"]), int(found["patch"])), found["hash"])
