"""Adds objects and records to a store, in the order that the invariants in docs/store-format.md ask for."""

import contextlib
import time
from collections.abc import Iterable, Iterator
from pathlib import Path

from imaginator.deadline import Deadline
from imaginator.errors import StoreError
from imaginator.filesystem.atomic_file import AtomicFile, sync_folder
from imaginator.image import paths
from imaginator.image.encoding import decode_directory
from imaginator.image.entry import Entry, Kind
from imaginator.image.objects import DIGEST_SIZE, EMPTY_DIRECTORY, EMPTY_FILE, Digest, directory_digest
from imaginator.image.record import Record
from imaginator.image.tree import Tree
from imaginator.store.expiry import DamagedExpiryError, Expiry, read_expiry, write_expiry
from imaginator.store.index import Index
from imaginator.store.layout import StoreLayout, add_to_inventory, is_lost
from imaginator.store.names import CLOCK_TOLERANCE, CommitOrder, Stamp, key_and_stamp, stream_key
from imaginator.store.packs.packing import NewObject, write_packs
from imaginator.store.reading import MAX_DIRECTORY_SIZE
from imaginator.store.records import encode_record

_NEVER_STORED = (b"", EMPTY_FILE, EMPTY_DIRECTORY)
_REMEMBERED_FILES = 200_000


class MissingObjectSearch:
    """Finds the objects of a tree that the store lacks, at a cost that follows what is new."""

    def __init__(self, index: Index, deadline: Deadline) -> None:
        self.directories: set[Digest] = set()
        """Those that were entered. They are whole once all that was yielded is stored."""
        self._index, self._deadline = index, deadline
        self._files: set[Digest] = set()

    def of(self, tree: Tree, log: NewObject | None = None) -> Iterator[NewObject]:
        """In walk order, which is the order in which exports read."""
        yield from self._among(tree, paths.ROOT, [(b"", tree.root)])
        if log and log.size and log.digest not in self._files and not self._index.stored([log.digest]):
            yield log

    def _among(
        self, tree: Tree, directory: bytes, children: Iterable[tuple[bytes, Entry]]
    ) -> Iterator[NewObject]:
        self._deadline.check()
        children = [(name, entry) for name, entry in children if entry.digest not in _NEVER_STORED]
        stored = self._index.stored([entry.digest for _, entry in children])
        for name, entry in children:
            digest = entry.digest
            if stored.get(digest) or digest in self._files or digest in self.directories:
                continue
            path = paths.join(directory, name)
            if entry.is_file:
                if len(self._files) == _REMEMBERED_FILES:
                    self._files.clear()  # Most are in the index by now, and storing one twice does no harm.
                self._files.add(digest)
                yield NewObject(Kind.FILE, digest, entry.size, tree.stream(entry), path)
                continue
            paths.check_depth(path)
            self.directories.add(digest)
            encoded = tree.objects.read_directory(digest)
            if len(encoded) > MAX_DIRECTORY_SIZE:
                raise StoreError(f"the directory {paths.shown(path)} has too many entries to store")
            new = NewObject(Kind.DIRECTORY, digest, len(encoded), [encoded], path)
            if digest not in stored:
                yield new
            elif directory_digest(encoded) != digest:
                raise new.mismatch()
            yield from self._among(tree, path, decode_directory(encoded).items())


class StoreWriter:
    """The caller keeps objects from being removed."""

    def __init__(self, layout: StoreLayout, index: Index) -> None:
        self._layout, self._index = layout, index

    def write_objects(self, objects: Iterable[NewObject], deadline: Deadline) -> None:
        with contextlib.closing(write_packs(self._layout, objects, deadline)) as packs:
            for pack, file in packs:
                name = pack.finish()
                file.publish(Path(self._layout.pack(name)))
                self._index.add_pack(name, pack.objects, deadline)

    def write_record(self, record: Record, expiry: Expiry, whole: set[Digest], deadline: Deadline) -> Record:
        key = stream_key(record.stream)
        self._make_stream_folder(key)
        with self._index.committing(deadline):
            deadline.check()
            now, stamps = int(time.time()), self._index.stamps(key)
            order = self._layout.commit_order(key)
            stamp = order.next_stamp(now, stamps)
            while self._layout.record(key, stamp).exists():  # Somebody put an old index back.
                stamp = Stamp.at(now, after=stamp)
            self._overtake(key, order, stamp, stamps)
            confirmed = round(
                record.confirmed, 6
            )  # As in the record's file, so that the index agrees with it.
            record = record._replace(name=f"{record.stream}/{stamp}", created=now, confirmed=confirmed)
            if record.confirmed > now + CLOCK_TOLERANCE:  # The clock was put back during the build.
                record = record._replace(confirmed=0.0)
            self._publish(record, encode_record(record), expiry, whole, deadline)
        return record

    def adopt(self, record: Record, encoded: bytes, expiry: Expiry, whole: Iterable[Digest]) -> bool:
        """False if the record's name is taken."""
        key, stamp = key_and_stamp(record.name)
        self._make_stream_folder(key)
        with self._index.committing(Deadline()):
            if self._layout.record(key, stamp).exists():
                return False
            if is_lost(self._layout.record(key, stamp)):
                with contextlib.suppress(DamagedExpiryError):
                    expiry = max(expiry, read_expiry(self._layout.expiry(key, stamp)), key=Expiry.precedence)
            self._publish(record, encoded, expiry, whole, Deadline())
        return True

    def write_journal(self, key: str, encoded: bytes) -> None:
        self._make_stream_folder(key)
        with AtomicFile(self._layout.unfinished) as file:
            file.write(encoded)
            file.publish(self._layout.journal(key))
        add_to_inventory(self._layout.journal(key))

    def _overtake(self, key: str, order: CommitOrder, new: Stamp, stamps: list[Stamp]) -> None:
        """Before the record: if that never comes, the order of the others is as it was."""
        if new in order.overtaken or any(order.place(it)[0] > new for it in stamps):
            with AtomicFile(self._layout.unfinished) as file:
                file.write(order.text_after(new, stamps).encode())
                file.publish(self._layout.overtaken(key))

    def _make_stream_folder(self, key: str) -> None:
        (self._layout.records / key).mkdir(exist_ok=True)
        sync_folder(self._layout.records)

    def _publish(
        self, record: Record, encoded: bytes, expiry: Expiry, whole: Iterable[Digest], deadline: Deadline
    ) -> None:
        key, stamp = key_and_stamp(record.name)
        write_expiry(self._layout.expiry(key, stamp), expiry, self._layout.unfinished)
        with AtomicFile(self._layout.unfinished) as file:
            file.write(encoded)
            self._index.add_image(record, stamp, whole, deadline)
            file.publish(self._layout.record(key, stamp))
        add_to_inventory(self._layout.record(key, stamp), encoded[:DIGEST_SIZE])
