"""Reads objects from the packs, checking each against its hash, and holds an image while it is read."""

import contextlib
import fcntl
import os
import weakref
from collections.abc import Iterator
from pathlib import Path

from imaginator.errors import ImageNotFoundError, StoreError
from imaginator.filesystem.locks import try_lock
from imaginator.image.entry import Kind
from imaginator.image.objects import Digest, ObjectSource
from imaginator.store.errors import failure_to
from imaginator.store.index import Index
from imaginator.store.layout import StoreLayout, drop_from_inventory
from imaginator.store.packs.pack import RESTORE_HINT, PackedObject, PackLocation, read_object

MAX_DIRECTORY_SIZE = 256 << 20
_REMEMBERED_PLACES = 8192


class MissingObjectError(StoreError):
    def __init__(self, digest: Digest, where: str) -> None:
        super().__init__(f"the object {digest.hex()} is missing from {where}", RESTORE_HINT)


class StoredObjects:
    """An `ObjectSource` that threads may share. It takes no lock and keeps no file open between reads."""

    def __init__(self, layout: StoreLayout, index: Index) -> None:
        self._layout, self._index = layout, index
        self._places: dict[Digest, PackLocation] = {}

    def read_directory(self, digest: Digest) -> bytes:
        return b"".join(self._read(Kind.DIRECTORY, digest))

    def read_file(self, digest: Digest) -> Iterator[bytes]:
        return self._read(Kind.FILE, digest)

    def _read(self, kind: Kind, digest: Digest) -> Iterator[bytes]:
        try:
            descriptor, path, packed = self._open(digest)
            try:
                if packed.kind is not kind or (kind is Kind.DIRECTORY and packed.size > MAX_DIRECTORY_SIZE):
                    raise StoreError(
                        f"the object {digest.hex()} in {path} is not a valid {kind.name.lower()}"
                    )
                yield from read_object(descriptor, path, packed)
            finally:
                os.close(descriptor)
        except OSError as error:
            raise failure_to(f"read the object {digest.hex()}", error) from error

    def _open(self, digest: Digest) -> tuple[int, str, PackedObject]:
        pack, packed = self._places.get(digest) or self._look_up(digest)
        doubted = None
        while True:
            path = self._layout.pack(pack)
            try:
                return os.open(path, os.O_RDONLY), path, packed
            except FileNotFoundError:
                # A pack may be removed once the index has another place for its objects.
                if pack == doubted:
                    raise StoreError(f"the pack {path} is missing", RESTORE_HINT) from None
                self._index.close()  # One that was built in memory does not learn of moves.
                self._places.clear()
                doubted, (pack, packed) = pack, self._look_up(digest)

    def _look_up(self, digest: Digest) -> PackLocation:
        places = self._index.locate(digest)
        if digest not in places:
            raise MissingObjectError(digest, f"the store {self._layout.top}")
        if len(self._places) > _REMEMBERED_PLACES:
            self._places.clear()
        self._places.update(places)
        return places[digest]


def hold(record: Path) -> int | None:
    """A descriptor that holds the image until it is closed, or None if the image is gone."""
    try:
        descriptor = os.open(record, os.O_RDONLY)
    except FileNotFoundError:
        return None
    fcntl.flock(descriptor, fcntl.LOCK_SH)
    if os.fstat(descriptor).st_nlink:
        return descriptor
    os.close(descriptor)
    return None


@contextlib.contextmanager
def unless_held(record: Path) -> Iterator[bool]:
    """Yields whether nobody holds the image. If so, nobody can until the block ends."""
    with contextlib.ExitStack() as opened:
        try:
            is_free = try_lock(opened.enter_context(record.open("rb")).fileno())
        except FileNotFoundError:
            is_free = True
        yield is_free


def remove_unless_held(record: Path) -> bool:
    with unless_held(record) as is_free:
        if is_free:
            drop_from_inventory(record)
            record.unlink(missing_ok=True)
        return is_free


class HeldObjects:
    """An `ObjectSource` that holds one image for as long as anything refers to it."""

    def __init__(self, objects: ObjectSource, name: str, record: Path) -> None:
        self._objects, self._name = objects, name
        self._descriptor = hold(record)
        if self._descriptor is not None:
            weakref.finalize(self, os.close, self._descriptor)

    def read_directory(self, digest: Digest) -> bytes:
        try:
            return self._objects.read_directory(digest)
        except StoreError:
            self._check_held()
            raise

    def read_file(self, digest: Digest) -> Iterator[bytes]:
        try:
            yield from self._objects.read_file(digest)
        except StoreError:
            self._check_held()
            raise

    def _check_held(self) -> None:
        if self._descriptor is None:
            raise ImageNotFoundError(f"the image {self._name} has been deleted")
