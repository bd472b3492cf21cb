"""Lock files: the exact package versions of a stream's chain."""

import json
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from imaginator.errors import Location, Problem
from imaginator.manifest.model import Bootstrap, Stream
from imaginator.manifest.reading.reader import Reader
from imaginator.manifest.stream.layout import LOCK_FILE
from imaginator.memo import Memo
from imaginator.quoting import quoted

# Names and versions go into package managers' own configuration, where other characters have meanings.
_WORD = r"[A-Za-z0-9_][A-Za-z0-9_.+~^:-]*"
FORMAT_VERSION = 1

ChainVersions = Mapping[str, Mapping[str, str]]
"""For each stream, the version of each package."""


class Lock(NamedTuple):
    stream: str
    location: Location
    architectures: Mapping[str, ChainVersions]


def donor_prefix(stream: str, donor: str) -> str:
    """Starts the names under which a lock has a donor's chain, which has versions of its own."""
    return f"{stream} copies from {donor}: "


def lock_path(project_root: Path, stream: Stream) -> Path:
    if isinstance(stream, Bootstrap):
        return project_root / f"{stream.stream}.lock"
    return stream.directory / LOCK_FILE


def load_lock(project_root: Path, stream: Stream, memo: Memo | None) -> tuple[Lock | None, list[Problem]]:
    reader = Reader(project_root, memo)
    return _read_lock(reader, stream), reader.problems


def _read_lock(reader: Reader, stream: Stream) -> Lock | None:
    path = lock_path(reader.project, stream)
    if not os.path.lexists(path):
        return None
    if not isinstance(stream, Bootstrap) and stream.root:
        reader = reader.within(
            stream.root, stream.origin and f"{stream.origin.url}@{stream.origin.commit[:12]}"
        )
    document = reader.document(reader.read(path), "lock")
    if document is None:
        return None
    if (written := int(document.value.get("Version", 1))) > FORMAT_VERSION:
        reader.problems.clear()  # They were found by the rules of another format.
        message = f"this lock has format version {written}, and this imaginator reads up to {FORMAT_VERSION}"
        reader.error(document.at("Version"), message, "upgrade imaginator")
        return None
    architectures = document.part("Architectures")
    for versions in (part for chain in architectures.parts().values() for part in chain.parts().values()):
        for name, version in versions.value.items():
            if not (re.fullmatch(_WORD, name) and re.fullmatch(_WORD, version)):
                message = f"{quoted(name)}: {quoted(version)} is not a package and its version"
                reader.error(versions.at(name), message, f"run `imaginator lock {stream.stream}`")
    return Lock(stream.stream, Location(document.name), architectures.value)


def lock_text(architectures: Mapping[str, ChainVersions]) -> str:
    """One package a line, in a fixed order, so that a change reads well as a diff."""
    fields = {"Version": FORMAT_VERSION, "Architectures": dict(sorted(architectures.items()))}
    return json.dumps(fields, indent=2) + "\n"
