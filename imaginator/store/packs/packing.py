"""Checks and compresses new objects, and writes them into packs."""

import contextlib
import itertools
from collections.abc import Generator, Iterable, Iterator
from typing import NamedTuple

from imaginator.deadline import Deadline
from imaginator.errors import StoreError
from imaginator.filesystem.atomic_file import AtomicFile
from imaginator.image import paths
from imaginator.image.entry import Kind
from imaginator.image.objects import ZERO_CHUNK, Digest, whole_chunks
from imaginator.parallel import map_in_threads
from imaginator.store.layout import StoreLayout
from imaginator.store.packs.pack import (
    MAX_OBJECTS,
    PIECE_SIZE,
    PackWriter,
    encode_piece,
    hasher_for,
)

FULL_PACK_SIZE = 128 << 20
_PARTS_IN_A_BATCH = 1024


class NewObject(NamedTuple):
    kind: Kind
    digest: Digest
    size: int
    chunks: Iterable[bytes]
    path: bytes
    """Where it comes from, for messages."""

    def mismatch(self) -> StoreError:
        return StoreError(
            f"{paths.shown(self.path)} does not match its hash: "
            "it changed during the build, or the cache is damaged",
            hint="build again; if it happens again, delete the cache directory",
        )


_Part = bytes | NewObject
"""A piece, or the object that the pieces before it make up."""


def write_packs(
    layout: StoreLayout, objects: Iterable[NewObject], deadline: Deadline
) -> Generator[tuple[PackWriter, AtomicFile], None, None]:
    """Yields each pack when it is full. The caller finishes and publishes it before asking for the next."""
    with contextlib.closing(map_in_threads(_encode, _batches(_parts(objects, deadline)))) as batches:
        parts = itertools.chain.from_iterable(batches)
        for first in parts:
            with AtomicFile(layout.unfinished) as file:
                pack = PackWriter(file)
                _fill(pack, itertools.chain([first], parts))
                yield pack, file


def _fill(pack: PackWriter, parts: Iterable[_Part]) -> None:
    for part in parts:
        if isinstance(part, bytes):
            pack.add_piece(part)
            continue
        pack.end_object(part.kind, part.digest, part.size)
        if pack.size >= FULL_PACK_SIZE or len(pack.objects) == MAX_OBJECTS:
            return


def _parts(objects: Iterable[NewObject], deadline: Deadline) -> Iterator[_Part]:
    for new in objects:
        hasher, size = hasher_for(new.kind, new.digest), 0
        for piece in whole_chunks(new.chunks):
            deadline.check()
            hasher.update(piece)
            size += len(piece)
            if size > new.size:
                break
            yield piece
        if (hasher.digest(), size) != (new.digest, new.size):
            raise new.mismatch()
        yield new._replace(chunks=())


def _batches(parts: Iterable[_Part]) -> Iterator[list[_Part]]:
    """Handing a small file to a thread would cost more than compressing it."""
    batch: list[_Part] = []
    size = 0
    for part in parts:
        batch.append(part)
        size += len(part) if isinstance(part, bytes) and part != ZERO_CHUNK else 0
        if size >= PIECE_SIZE or len(batch) == _PARTS_IN_A_BATCH:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


def _encode(batch: list[_Part]) -> list[_Part]:
    return [encode_piece(part) if isinstance(part, bytes) else part for part in batch]
