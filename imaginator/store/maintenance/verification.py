"""Rehashes all that a store holds, and works out which images any damage affects."""

import contextlib
import errno
import functools
import os
from collections.abc import Iterator
from typing import NamedTuple

from blake3 import blake3

from imaginator.deadline import Deadline
from imaginator.errors import StoreError, TreeError
from imaginator.image import paths
from imaginator.image.encoding import decode_directory
from imaginator.image.entry import Entry
from imaginator.image.objects import EMPTY_DIRECTORY, EMPTY_FILE, Digest
from imaginator.image.record import Record
from imaginator.progress import Meter, Progress, silent
from imaginator.store.errors import trying_to
from imaginator.store.expiry import read_expiry
from imaginator.store.logs import read_failure_log
from imaginator.store.names import Stamp, stream_key
from imaginator.store.packs.copying import WINDOW_SIZE, check_only, read_places
from imaginator.store.packs.local_packs import LocalPacks
from imaginator.store.packs.pack import DamagedPackError, PackLocation
from imaginator.store.records import read_record
from imaginator.store.store import Store


class VerifiedStore(NamedTuple):
    images: int
    packs: int
    size: int
    damaged_files: dict[str, str]
    """Each path, with a sentence that names it and its fault."""
    damaged_images: dict[str, str]
    repairs: tuple[str, ...] = ()

    @property
    def is_sound(self) -> bool:
        return not (self.damaged_files or self.damaged_images)


def verify(store: Store, progress: Progress = silent, deadline: Deadline | None = None) -> VerifiedStore:
    """Changes nothing but the inventory, and a lost index, which any use of the store rebuilds."""
    deadline = deadline or Deadline()
    with trying_to(f"verify {store.path}"), store.keeping_objects(deadline, progress):
        return Examination(store, progress, deadline).report


class Examination:
    """The caller keeps objects from being removed."""

    def __init__(self, store: Store, progress: Progress, deadline: Deadline) -> None:
        self.damaged_packs: set[str] = set()
        self.sound_places: set[PackLocation] = set()
        self.incomplete: list[Record] = []
        self._store, self._layout, self._deadline = store, store.layout, deadline
        self._packs = LocalPacks(store.layout)
        self._files: dict[str, str] = {}
        self._images: dict[str, str] = {}
        self._faults_below: dict[Digest, bytes | None] = {}

        # Each is written before the one above it, so work that goes on meanwhile cannot look like damage.
        names = list(self._layout.record_names())
        repairs = self._read_index(names)
        sizes = self._packs.sizes()
        if self._indexed is None:
            names += self._layout.lost_records()
        elif self._layout.is_store():
            store.take_inventory()
            names += store.lost_records()

        self._check_packs(sizes, Meter(progress, "verify", sum(sizes.values())))
        count = sum(self._check_image(key, stamp) for key, stamp in deadline.checked(names))
        for path in self._layout.failures.glob("*.pack"):
            with self._noting(path):
                for _ in read_failure_log(path):
                    deadline.check()
        for key in self._layout.journal_keys():
            with self._noting(self._layout.journal(key)):
                store.journal_at(key)
        self.report = VerifiedStore(
            count, len(sizes), sum(sizes.values()), self._files, self._images, repairs
        )

    def _read_index(self, names: list[tuple[str, Stamp]]) -> tuple[str, ...]:
        index, path = self._store.index, self._layout.index
        was_usable = index.is_usable()
        self._indexed: dict[Digest, PackLocation] | None = None
        self._streams: dict[str, str] = {}
        try:
            if not index.is_intact():
                raise StoreError(f"the index {path} is damaged")
            self._indexed = index.all_places()
            self._streams = {stream_key(stream): stream for stream in index.streams()}
            listed = {(listing.key, listing.stamp) for listing in index.oldest_first(None)}
            if any(name not in listed and self._layout.record(*name).exists() for name in names):
                self._blame_index("it does not list every image")
        except (StoreError, ValueError, TypeError, AttributeError):
            self._blame_index("it cannot be read")
        if was_usable or not names or not index.is_usable():
            return ()
        return (f"the index {path} was missing or unusable, and has been rebuilt",)

    def _check_packs(self, sizes: dict[str, int], meter: Meter) -> None:
        indexed: dict[str, set[PackLocation]] = {}
        for place in (self._indexed or {}).values():
            indexed.setdefault(place.pack, set()).add(place)
        for pack in indexed.keys() - sizes.keys():
            self._files[self._packs.path(pack)] = f"the pack {self._packs.path(pack)} is missing"
        for pack, size in sizes.items():
            path, places = self._packs.path(pack), indexed.get(pack, set())
            with self._noting(path):
                listed = {PackLocation(pack, packed) for packed in self._packs.table(pack, size)}
                if not places <= listed:
                    self._blame_index(f"it disagrees with {path}")
                places = listed
            for place, pieces in read_places(self._packs, places, self._deadline):
                with self._noting(path):
                    check_only(place.packed, pieces)
                    self.sound_places.add(place)
                meter.add(place.packed.length)
                size -= place.packed.length
            with self._noting(path):
                self._check_name(pack)
            meter.add(max(size, 0))
            if path in self._files:
                self.damaged_packs.add(pack)
        self._sound = {place.packed.digest for place in self.sound_places}

    def _check_name(self, pack: str) -> None:
        hasher = blake3()
        with open(self._packs.path(pack), "rb") as file:
            for chunk in self._deadline.checked(iter(functools.partial(file.read, WINDOW_SIZE), b"")):
                hasher.update(chunk)
        if hasher.hexdigest() != pack:
            raise DamagedPackError(self._packs.path(pack), "it does not match its name")

    def _check_image(self, key: str, stamp: Stamp) -> bool:
        """False if it has been deleted meanwhile."""
        path, record = self._layout.record(key, stamp), None
        with self._noting(self._layout.expiry(key, stamp)):
            read_expiry(self._layout.expiry(key, stamp))
        with self._noting(path):
            if (record := read_record(self._layout, key, stamp)) is None:
                return False
        if record is None:
            state = "damaged" if path.exists() else "missing"
            self._images[f"{self._streams.get(key, key)}/{stamp}"] = f"its record is {state}"
        elif (fault := self._fault_in(record.root)) is not None:
            self._images[record.name] = f"{paths.shown(fault or paths.ROOT)} cannot be read"
            self.incomplete.append(record)
        elif record.log and not self._is_readable(record.log):
            self._images[record.name] = "its build log cannot be read"
            self.incomplete.append(record)
        return True

    def _fault_in(self, entry: Entry) -> bytes | None:
        """The first path that cannot be read, starting from the entry."""
        if entry.digest and not self._is_readable(entry.digest):
            return b""
        if not entry.is_directory or entry.digest == EMPTY_DIRECTORY:
            return None
        if entry.digest not in self._faults_below:
            self._faults_below[entry.digest] = self._fault_below(entry.digest)
        return self._faults_below[entry.digest]

    def _fault_below(self, directory: Digest) -> bytes | None:
        self._deadline.check()
        if self._indexed is None:  # Nothing can be looked up until the index is repaired.
            return None
        try:
            children = decode_directory(self._store.objects.read_directory(directory))
        except (StoreError, TreeError):
            return b""
        for name, child in children.items():
            if (fault := self._fault_in(child)) is not None:
                return b"/" + name + fault
        return None

    def _is_readable(self, digest: Digest) -> bool:
        if digest in (EMPTY_FILE, EMPTY_DIRECTORY):
            return True
        if self._indexed is None:
            return digest in self._sound
        if digest not in self._indexed and digest in self._sound:
            self._blame_index("it does not list every object")
        return self._indexed.get(digest) in self.sound_places

    def _blame_index(self, fault: str) -> None:
        self._files.setdefault(str(self._layout.index), f"the index {self._layout.index} is damaged: {fault}")

    @contextlib.contextmanager
    def _noting(self, path: str | os.PathLike[str]) -> Iterator[None]:
        try:
            yield
        except StoreError as error:
            self._files.setdefault(os.fspath(path), error.message)
        except OSError as error:
            if error.errno != errno.EIO:  # Only a failing disk is damage.
                raise
            self._files.setdefault(os.fspath(path), f"{os.fspath(path)} cannot be read: {error.strerror}")
