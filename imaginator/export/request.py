"""What a format is asked to write."""

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import BinaryIO, NamedTuple

from imaginator.deadline import Deadline
from imaginator.errors import ImageNotFoundError
from imaginator.image import paths
from imaginator.image.entry import Entry
from imaginator.image.objects import LARGE_HOLE, is_sparse
from imaginator.image.record import Record
from imaginator.image.tree import Tree
from imaginator.store.store import Store
from imaginator.units import format_size


class ExportedImage(NamedTuple):
    record: Record
    tree: Tree
    sources: "Sequence[ExportedImage]" = ()
    """The images that it was built on, oldest first, as far back as the store has them."""

    def container_warnings(self) -> list[str]:
        warnings = [
            f"{paths.shown(path)} of {self.record.name} is sparse, but a container image holds all its "
            f"{format_size(entry.size)}; FilterLines can drop it"
            for path, entry in _sparse_files(self.tree, paths.ROOT, self.tree.root)
        ]
        lost = (*self.sources, self)[0].record.source_image
        loss = f"loses the Container settings and the shared layers of {lost}, which is gone"
        return [*warnings, f"{self.record.name} has all its files, but {loss}"] if lost else warnings


class ExportOptions(NamedTuple):
    """Each format names in `FORMATS` those that it takes."""

    size: int | None = None
    """Of a disk, in bytes."""
    tag: str | None = None
    """The name that a container image is loaded under."""
    other_architectures: tuple[ExportedImage, ...] = ()


NO_OPTIONS = ExportOptions()


class ExportRequest(NamedTuple):
    image: ExportedImage
    destination: Path | BinaryIO
    deadline: Deadline
    options: ExportOptions = NO_OPTIONS

    def container_warnings(self) -> list[str]:
        images = (self.image, *self.options.other_architectures)
        return [warning for image in images for warning in image.container_warnings()]


def _sparse_files(tree: Tree, path: bytes, entry: Entry) -> Iterator[tuple[bytes, Entry]]:
    if is_sparse(entry.digest):
        yield path, entry
    for name, child in tree.children(entry).items() if entry.size > LARGE_HOLE else ():
        yield from _sparse_files(tree, paths.join(path, name), child)


def sources_of(store: Store, record: Record) -> list[ExportedImage]:
    records = [record]
    with contextlib.suppress(ImageNotFoundError):
        while (name := records[0].source_image) and all(name != known.name for known in records):
            records.insert(0, store.find(name))
    return [ExportedImage(source, store.tree(source)) for source in records[:-1]]
