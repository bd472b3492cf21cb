"""Says why an image is large: its bytes by directory, by package and by the stream that added them."""

import tempfile
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from imaginator.engine.repositories.package_files import owners_of
from imaginator.errors import TreeError
from imaginator.image import paths
from imaginator.image.browsing import lossless
from imaginator.image.entry import Entry
from imaginator.image.record import Record
from imaginator.image.tree import Tree

DEFAULT_DEPTH = 3


class Share(NamedTuple):
    name: str | None
    """None for the files of no package."""
    size: int


class DiskUsage(NamedTuple):
    """Each list adds up to `size`, and has the largest first."""

    path: bytes
    size: int
    directories: list[Share]
    packages: list[Share]
    streams: list[Share]


def disk_usage(chain: Sequence[tuple[Record, Tree]], path: bytes, depth: int = DEFAULT_DEPTH) -> DiskUsage:
    """Of the last image of `chain`, which comes after the images that it was built on."""
    record, tree = chain[-1]
    top = tree.resolve(path)
    if tree.get(top) is None:
        raise TreeError(f"{record.name} has no {paths.shown(path)}")
    files = _files_in(tree, top)
    with tempfile.TemporaryDirectory() as scratch:
        owners = owners_of(files, tree, Path(scratch))
    return DiskUsage(
        top,
        sum(entry.size for entry in files.values()),
        _by_directory(files, top, depth),
        _shares((owners[at].package if at in owners else None, entry) for at, entry in files.items()),
        _shares((_added_by(chain, at, entry), entry) for at, entry in files.items()),
    )


def largest_directories(tree: Tree) -> list[Share]:
    return _by_directory(_files_in(tree, paths.ROOT), paths.ROOT, DEFAULT_DEPTH)


def _files_in(tree: Tree, top: bytes) -> dict[bytes, Entry]:
    return {path: entry for path, entry in tree.walk(top) if entry.is_file and entry.size}


def _by_directory(files: Mapping[bytes, Entry], top: bytes, depth: int) -> list[Share]:
    levels = len(paths.names_in(top)) + depth
    return _shares(
        (lossless(b"/" + b"/".join(paths.names_in(path)[:-1][:levels])), entry)
        for path, entry in files.items()
    )


def _added_by(chain: Sequence[tuple[Record, Tree]], path: bytes, entry: Entry) -> str:
    """The last stream to give the path this content."""
    stream = chain[-1][0].stream
    for record, tree in reversed(chain[:-1]):
        if (older := tree.get(path)) is None or older.digest != entry.digest:
            break
        stream = record.stream
    return stream


def _shares(files: Iterable[tuple[str | None, Entry]]) -> list[Share]:
    sizes: Counter[str | None] = Counter()
    for name, entry in files:
        sizes[name] += entry.size
    return [Share(*item) for item in sizes.most_common()]
