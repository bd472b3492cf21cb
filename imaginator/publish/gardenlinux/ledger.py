"""Hands out versions. One note for each day says which images each of its releases is made of.

The note changes by compare and swap before anything is uploaded. So two publishers never take one version or
one flavour of it, and a second run finds the place that the first one took.
"""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from imaginator.publish.gardenlinux.naming import HASH_LENGTH, ReleaseName, Version, next_version
from imaginator.publish.storage.notes import reading_note, write_note
from imaginator.publish.storage.release_storage import OWN_FOLDER, ReleaseStorage

_FOLDER = f"{OWN_FOLDER}/gardenlinux"


class VersionRequest(NamedTuple):
    """Images that are to be in one release."""

    day: int
    commit: str
    is_patch: bool
    images: Mapping[str, str]
    """By flavour, a text that stands for the image."""


class LedgerEntry(NamedTuple):
    day: int
    patch: int
    commit: str
    is_patch: bool
    images: Mapping[str, str]

    @property
    def release(self) -> ReleaseName:
        return ReleaseName(Version(self.day, self.patch), self.commit[:HASH_LENGTH])

    def holds(self, wanted: VersionRequest) -> bool:
        return wanted.images.items() <= self.images.items()

    def has_room_for(self, wanted: VersionRequest) -> bool:
        return all(self.images.get(flavour, image) == image for flavour, image in wanted.images.items())


def place(wanted: VersionRequest, entries: Sequence[LedgerEntry], taken: Collection[Version]) -> LedgerEntry:
    """The entry that holds the images afterwards. `entries` are the day's, oldest first."""
    if held := [entry for entry in entries if entry.holds(wanted)]:
        return held[-1]
    # Only the commit's newest release is open: an older one was left incomplete by an older build.
    kin = [entry for entry in entries if (entry.commit, entry.is_patch) == (wanted.commit, wanted.is_patch)]
    if kin and kin[-1].has_room_for(wanted):
        return kin[-1]._replace(images={**kin[-1].images, **wanted.images})
    version = next_version(wanted.day, [*taken, *(entry.release.version for entry in entries)])
    return LedgerEntry(*version, wanted.commit, wanted.is_patch, wanted.images)


def foresee(storage: ReleaseStorage, wanted: VersionRequest, taken: Collection[Version]) -> LedgerEntry:
    return place(wanted, _entries(storage, wanted.day, storage.get(_note(wanted.day))), taken)


def claim(storage: ReleaseStorage, wanted: VersionRequest, taken: Collection[Version]) -> LedgerEntry:
    """`taken` are the versions of the files that are there, which another tool may have put."""

    def change(data: bytes | None) -> bytes | None:
        entries = _entries(storage, wanted.day, data)
        if (placed := place(wanted, entries, taken)) in entries:
            return None
        by_patch = {entry.patch: entry for entry in (*entries, placed)}
        return write_note({"releases": [entry._asdict() for entry in by_patch.values()]})

    return place(wanted, _entries(storage, wanted.day, storage.update(_note(wanted.day), change)), taken)


def holder_since(storage: ReleaseStorage, wanted: VersionRequest) -> LedgerEntry | None:
    """A release of that day or a later one that has the images: they may have gone out with newer ones."""
    notes = (
        re.fullmatch(rf"{re.escape(_FOLDER)}/([0-9]+)\.json", file.name) for file in storage.list(_FOLDER)
    )
    for day in sorted(int(found[1]) for found in notes if found and int(found[1]) >= wanted.day):
        if held := [
            entry for entry in _entries(storage, day, storage.get(_note(day))) if entry.holds(wanted)
        ]:
            return held[-1]
    return None


def _note(day: int) -> str:
    return f"{_FOLDER}/{day}.json"


def _entries(storage: ReleaseStorage, day: int, data: bytes | None) -> list[LedgerEntry]:
    if data is None:
        return []
    with reading_note(data, storage.location(_note(day))) as fields:
        return [
            LedgerEntry(day, int(each["patch"]), str(each["commit"]), each["is_patch"], dict(each["images"]))
            for each in fields["releases"]
        ]
