"""Build logs. An image's log is an object; that of a failed build is a pack of its own, outside the index."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

from imaginator.deadline import Deadline
from imaginator.filesystem.reading import hash_chunks
from imaginator.image.entry import Kind
from imaginator.image.objects import CHUNK_SIZE
from imaginator.store.errors import trying_to
from imaginator.store.layout import StoreLayout
from imaginator.store.packs.pack import read_object, read_table
from imaginator.store.packs.packing import NewObject, write_packs


def log_object(log: Path) -> NewObject:
    """The log as it is now: lines that are added while it is being stored are left out."""
    digest, size = hash_chunks(_first_bytes(log, log.stat().st_size))
    return NewObject(Kind.FILE, digest, size, _first_bytes(log, size), os.fsencode(log))


def write_failure_log(layout: StoreLayout, key: str, log: Path) -> None:
    with contextlib.closing(write_packs(layout, [log_object(log)], Deadline())) as packs:
        for pack, file in packs:
            pack.finish()
            file.publish(layout.failure_log(key))


def read_failure_log(path: Path) -> Iterator[bytes]:
    with trying_to("read the log of a failed build"), path.open("rb") as file:
        for packed in read_table(file.fileno(), str(path)):
            yield from read_object(file.fileno(), str(path), packed)


def _first_bytes(path: Path, count: int) -> Iterator[bytes]:
    with path.open("rb") as file:
        while chunk := file.read(min(count, CHUNK_SIZE)):
            count -= len(chunk)
            yield chunk
