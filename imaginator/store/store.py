"""The local store of images. docs/store-format.md describes its files and their invariants."""

import contextlib
import os
from collections.abc import Callable, Hashable, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Self

from imaginator.deadline import Deadline
from imaginator.errors import ImageNotFoundError, StoreError, TreeError
from imaginator.filesystem.atomic_file import sync_folder
from imaginator.filesystem.locks import locked
from imaginator.image.objects import DIGEST_SIZE, EMPTY_DIRECTORY, EMPTY_FILE, Digest
from imaginator.image.record import Record
from imaginator.image.tree import Tree
from imaginator.progress import Notice, Progress, silent
from imaginator.store.errors import trying_to
from imaginator.store.expiry import DamagedExpiryError, Expiry, read_expiry, write_expiry
from imaginator.store.index import ImageListing, Index
from imaginator.store.layout import (
    StoreLayout,
    add_to_inventory,
    drop_from_inventory,
    inventory_entry,
    is_lost,
    should_exist,
)
from imaginator.store.logs import log_object, read_failure_log, write_failure_log
from imaginator.store.names import Stamp, key_and_stamp, split_name, stream_key
from imaginator.store.reading import HeldObjects, StoredObjects, hold, remove_unless_held
from imaginator.store.records import LOST, DamagedRecordError, mend_or_delete, read_record, read_record_file
from imaginator.store.writing import MissingObjectSearch, StoreWriter

# A build that has nothing to do, and whose streams have no journal, does without these.
if TYPE_CHECKING:
    from imaginator.store.journals.following import StreamView
    from imaginator.store.journals.journal import Journal


class Store:
    """Threads may share one, and processes may share its folder.

    `layout`, `index` and `objects` are for the other modules of this package.
    """

    def __init__(self, path: Path, *, create: bool = True) -> None:
        """Without `create`, a missing or empty folder is an empty store, and is left as it is."""
        self.path = path.absolute()
        self.layout = StoreLayout(self.path)
        with trying_to("open the store"):
            if not self.layout.is_store() and create:
                self.layout.create()
        self.index = Index(self.layout)
        self.objects = StoredObjects(self.layout, self.index)
        self._writer = StoreWriter(self.layout, self.index)

    def __str__(self) -> str:
        return f"the store {self.path}"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self.index.close()

    def commit(
        self, draft: Record, tree: Tree, log: Path, deadline: Deadline, expires: float | None = None
    ) -> Record:
        """Stores `tree` as the newest image of the draft's stream. A failure leaves no image."""
        expiry = Expiry() if expires is None else Expiry().changed_to(expires)
        with trying_to(f"store the image of {draft.stream} in {self.path}"):
            self.layout.prepare_for_writing()
            self.forget_lost_packs(deadline)
            # An object that is found present must stay so until the record names it.
            with locked(self.layout.objects_lock, deadline, shared=True):
                missing, new_log = MissingObjectSearch(self.index, deadline), log_object(log)
                self._writer.write_objects(missing.of(tree, new_log), deadline)
                record = draft._replace(root=tree.root, log=new_log.digest)
                return self._writer.write_record(record, expiry, missing.directories, deadline)

    def mend(self, tree: Tree, deadline: Deadline) -> None:
        """Stores what is lost of a tree that an image has already. A whole one costs two queries."""
        with trying_to(f"mend an image in {self.path}"):
            self.forget_lost_packs(deadline)
            if self.index.stored([tree.root.digest]).get(tree.root.digest):
                return
            self.layout.prepare_for_writing()
            with locked(self.layout.objects_lock, deadline, shared=True):
                missing = MissingObjectSearch(self.index, deadline)
                self._writer.write_objects(missing.of(tree), deadline)
                self.index.mark_whole(missing.directories, deadline)

    def forget_lost_packs(self, deadline: Deadline) -> None:
        """Afterwards, an object that the index has is in a pack that exists."""

        def is_any_lost() -> bool:
            return not self.index.pack_names() <= set(self.layout.pack_names())

        with trying_to(f"look for the packs of {self.path}"):
            if is_any_lost():
                with self.index.locking(deadline):
                    if is_any_lost():  # And not just collected.
                        with self.index.rebuilding(deadline):
                            pass

    def has_tree(self, record: Record, deadline: Deadline) -> bool:
        """Whether the index has all of its objects. That is one query, except once after a rebuild."""
        root = record.root.digest
        with trying_to("read the store"):
            if root == EMPTY_DIRECTORY or self.index.stored([root]).get(root):
                return True
            with self.keeping_objects(deadline, silent):
                search = MissingObjectSearch(self.index, deadline)
                try:
                    if next(search.of(Tree(record.root, self.objects)), None):
                        return False
                except (StoreError, TreeError):
                    return False
                with contextlib.suppress(StoreError, OSError):  # It only saves the next search.
                    self.index.mark_whole(search.directories, deadline)
        return True

    def has_log(self, record: Record) -> bool:
        with trying_to("read the store"):
            return record.log in (b"", EMPTY_FILE) or bool(self.index.stored([record.log]))

    def is_misdated(self, record: Record) -> bool:
        key, stamp = key_and_stamp(record.name)
        with trying_to("read the store"):
            return self.layout.commit_order(key).is_misdated(stamp)

    def lost_records(self) -> list[tuple[str, Stamp]]:
        """An older release's `gc` does not know the inventory, but takes what it removes out of the index."""
        return [(key, stamp) for key, stamp in self.layout.lost_records() if stamp in self.index.stamps(key)]

    def take_inventory(self) -> None:
        """Catches up with what older releases and killed commands have done, if the store can be written."""
        layout = self.layout
        with contextlib.suppress(OSError, StoreError), self.index.locking(Deadline()):
            images, listed = {*layout.record_names(), *self.lost_records()}, set(layout.inventoried())
            files = {file(*image) for image in images for file in (layout.record, layout.expiry)}
            files.update(map(layout.journal, layout.journal_keys()))
            for path in listed - files:
                drop_from_inventory(path)
            for path in files - listed:
                _enter_in_inventory(path)

    def adopt(self, record: Record, encoded: bytes, expiry: Expiry, whole: Iterable[Digest]) -> bool:
        """Writes a record from elsewhere, unless its name is taken. The caller keeps its objects present."""
        return self._writer.adopt(record, encoded, expiry, whole)

    def delete(self, name: str, who: str = "") -> None:
        """Removes an image that no channel names, and notes that for replicas."""
        from imaginator.store.maintenance.deletion import note_deletion

        with trying_to(f"delete {name}"):
            if not should_exist(self.layout.record(*key_and_stamp(name))):
                raise self.not_found(name)
            with self.index.locking(Deadline()):
                note_deletion(self, name, who)
                self.discard(name)

    def discard(self, name: str) -> None:
        """Removes the image, even if its record is damaged or lost. Its objects stay until `gc`."""
        key, stamp = key_and_stamp(name)
        path = self.layout.record(key, stamp)
        with trying_to(f"delete {name}"):
            if not should_exist(path):
                raise self.not_found(name)
            with self.index.locking(Deadline()):
                drop_from_inventory(path)
                if not remove_unless_held(path):
                    with contextlib.suppress(FileNotFoundError):  # The holder was a collection.
                        path.rename(path.with_name(f"{stamp}.{os.urandom(8).hex()}.deleted"))
                with contextlib.suppress(FileNotFoundError):
                    sync_folder(path.parent)
                write_expiry(self.layout.expiry(key, stamp), Expiry(), self.layout.unfinished)

    def expiry(self, record: Record) -> float | None:
        """The Unix time that was set. An image that others need outlives it."""
        with trying_to("read the store"):
            return read_expiry(self.layout.expiry(*key_and_stamp(record.name)), record.name).expires

    def set_expiry(self, record: Record, expires: float | None) -> None:
        """None keeps the image for ever, whatever the keep rules say."""
        self.update_expiry(record.name, lambda old: old.changed_to(expires))

    def update_expiry(self, name: str, change: Callable[[Expiry], Expiry]) -> None:
        key, stamp = key_and_stamp(name)
        path, deadline = self.layout.expiry(key, stamp), Deadline()
        with trying_to(f"set the expiry of {name}"):
            self.layout.prepare_for_writing()
            # A collection that has read the old expiry must end first.
            with locked(self.layout.objects_lock, deadline, shared=True), self.index.locking(deadline):
                if self.layout.record(key, stamp).exists():
                    try:
                        old = read_expiry(path)
                    except DamagedExpiryError:
                        old = Expiry()
                    write_expiry(path, change(old), self.layout.unfinished)
                    return
        raise self.not_found(name)

    @contextlib.contextmanager
    def holding(self, record: Record) -> Iterator[bool]:
        """Keeps the image and its source images from being collected. Yields whether it still exists."""
        with trying_to("read the store"):
            descriptor = hold(self.layout.record(*key_and_stamp(record.name)))
        try:
            yield descriptor is not None
        finally:
            if descriptor is not None:
                os.close(descriptor)

    @contextlib.contextmanager
    def keeping_objects(self, deadline: Deadline, progress: Progress) -> Iterator[None]:
        """No object is moved or removed meanwhile."""
        waiting = Notice(f"waiting for a collection or repair of {self.path}")
        with contextlib.ExitStack() as held:
            with contextlib.suppress(OSError, StoreError):  # A store that may only be read.
                self.layout.prepare_for_writing()
            if self.layout.objects_lock.exists() or os.access(self.layout.locks, os.W_OK):
                held.enter_context(
                    locked(self.layout.objects_lock, deadline, lambda: progress(waiting), shared=True)
                )
            yield

    @contextlib.contextmanager
    def removing_objects(self, deadline: Deadline, progress: Progress) -> Iterator[None]:
        """No image is added or copied meanwhile, and no expiry changes."""
        waiting = Notice(f"waiting for other work on {self.path}")
        self.layout.prepare_for_writing()
        with locked(self.layout.objects_lock, deadline, lambda: progress(waiting)):
            yield

    def find(self, reference: str) -> Record:
        """The image of that name or channel, or the one of that stream that was built last."""
        record = self._named(reference) or self.newest(reference)
        if record is None and "@" in reference:
            return self.follow(reference)
        if record is None:
            raise self.not_found(reference)
        return record

    def follow(self, reference: str, progress: Progress = silent, *, arch: str | None = None) -> Record:
        """As `find`, but a stream gives its newest image that is no trial and is not revoked."""
        from imaginator.store.journals.following import follow

        return follow(self, reference, progress, arch=arch)

    def has_journal(self, stream: str) -> bool:
        return should_exist(self.layout.journal(stream_key(stream)))

    def journal(self, stream: str) -> "Journal":
        from imaginator.store.journals.journal import Journal

        return self.journal_at(stream_key(stream)) or Journal(stream)

    def journal_at(self, key: str) -> "Journal | None":
        from imaginator.store.journals.journal import DamagedJournalError, decode_journal

        with trying_to("read the store"):
            encoded = read_record_file(path := self.layout.journal(key))
        try:
            if encoded is None and is_lost(path):
                raise DamagedJournalError(path, LOST)
            return None if encoded is None else decode_journal(encoded, path, key)
        except DamagedJournalError as error:
            error.hint = (
                "it holds the stream's channels and revocations: run \"imaginator verify --repair"
                f' --from URL", or give them up by deleting it and {inventory_entry(path)}'
            )
            raise

    def journals(self) -> "list[Journal]":
        return [journal for key in self.layout.journal_keys() if (journal := self.journal_at(key))]

    def update_journal(self, stream: str, change: "Callable[[Journal], Journal]") -> "Journal":
        with trying_to(f"write the journal of {stream}"), self.index.locking(Deadline()):
            old = self.journal(stream)
            if (new := change(old)) != old:
                self._writer.write_journal(stream_key(stream), new.encode())
        return new

    def view(self, stream: str) -> "StreamView":
        from imaginator.store.journals.following import StreamView

        def names() -> Iterator[str]:
            for key, stamp, *_ in self.index.newest_first(stream):
                if should_exist(self.layout.record(key, stamp)):
                    yield f"{stream}/{stamp}"

        return StreamView(self.journal(stream), names, self._named)

    def keeping(self, images: Iterable[str]) -> contextlib.AbstractContextManager[None]:
        return self.keeping_objects(Deadline(), silent)

    def vouch(self, *_: object) -> None:
        """A store is its owner's own, and has no signatures to check."""

    def newest(self, stream: str, variant: str | None = None) -> Record | None:
        with trying_to("read the store"):
            gone: set[Stamp] = set()
            while True:
                listings = (it for it in self.index.newest_first(stream, variant) if it.stamp not in gone)
                known = len(gone)
                for listing in listings:
                    if record := self.read(listing):
                        break
                    gone.add(listing.stamp)
                else:
                    record = None
                # An image may have gone because a newer one came after the index was asked.
                if len(gone) == known:
                    return record

    def newest_first(self, stream: str) -> Iterator[Record]:
        """Damaged records are passed over."""
        with trying_to("read the store"):
            yield from self._sound(self.index.newest_first(stream), lambda _: None)

    def stream_marks(self) -> dict[str, Hashable]:
        """For each stream, a value that changes when its images or its journal do. No record is read."""
        with trying_to("read the store"):
            return {
                stream: (
                    listing,
                    _change_mark(self.layout.records / listing.key),
                    _change_mark(self.layout.journal(listing.key)),
                    self.layout.record(listing.key, listing.stamp).exists(),
                )
                for stream, listing in self.index.newest_of_each().items()
            }

    def never_expiring(self, stream: str, arch: str) -> str | None:
        """The name of the image that `gc` spares as the newest. Damaged records are passed over."""
        from imaginator.store.maintenance.retention import ranked

        records = self.newest_first(stream)
        return next((it.name for rank, it in ranked(records) if rank == 0 and it.arch == arch), None)

    def images(
        self, stream: str | None = None, on_damage: Callable[[StoreError], None] | None = None
    ) -> Iterator[Record]:
        """By stream, oldest first. Without `on_damage`, a damaged record is an error after the sound ones."""
        damage: list[StoreError] = []
        with trying_to("read the store"):
            yield from self._sound(self.index.oldest_first(stream), on_damage or damage.append)
        if damage:
            raise damage[0]

    def tree(self, record: Record) -> Tree:
        """The image is held, as by `holding`, for as long as the tree is in use."""
        return Tree(record.root, self._held_objects(record))

    def log(self, record: Record) -> Iterator[bytes]:
        if record.log in (b"", EMPTY_FILE):
            return iter(())
        return self._held_objects(record).read_file(record.log)

    def find_even_retired(self, reference: str) -> tuple[Record, bool]:
        """Also says whether it is a published image of which only the record and the log are left."""
        from imaginator.store.maintenance.retired import read_retired

        if split_name(reference) and not self._named(reference):
            with trying_to("read the store"):
                if retired := read_retired(self.layout, *key_and_stamp(reference)):
                    return retired, True
        return self.find(reference), False

    def confirm(self, record: Record, inputs: str, confirmed: float, evidence: str = "") -> Record:
        """Notes that the image is still what `inputs` give. A rebuilt index forgets this."""
        stored, parts = self._named(record.name), split_name(record.name)
        if stored is None or parts is None:
            raise self.not_found(record.name)
        stored = stored._replace(inputs=inputs, confirmed=confirmed, evidence=evidence or stored.evidence)
        with trying_to(f"confirm {record.name}"):
            self.index.confirm(stored, parts[1])
            if not inventory_entry(path := self.layout.record(*key_and_stamp(record.name))).exists():
                with self.keeping_objects(Deadline(), silent), self.index.locking(Deadline()):
                    _enter_in_inventory(path)
        return stored

    @contextlib.contextmanager
    def lock_stream(
        self, stream: str, deadline: Deadline, on_wait: Callable[[], None] | None = None
    ) -> Iterator[None]:
        """Keeps two builds of a stream from doing the same work. `on_wait` is called if another holds it."""
        with contextlib.ExitStack() as held:
            with trying_to(f"lock the stream {stream}"):
                self.layout.prepare_for_writing()
                held.enter_context(locked(self.layout.stream_lock(stream_key(stream)), deadline, on_wait))
            yield

    def keep_failure_log(self, stream: str, log: Path) -> None:
        with trying_to(f"keep the log of {stream} in {self.path}"):
            self.layout.prepare_for_writing()
            write_failure_log(self.layout, stream_key(stream), log)

    def failure_log(self, stream: str) -> Iterator[bytes] | None:
        """The log of the last build of the stream that failed, even if a later one did not."""
        path = self.layout.failure_log(stream_key(stream))
        with trying_to("read the store"):
            return read_failure_log(path) if path.exists() else None

    def disk_usage(self) -> int:
        """The bytes that the store's folder takes on the disk, as `du` counts them."""
        blocks = 0
        for folder, _, names in os.walk(self.path):
            for name in (".", *names):
                with contextlib.suppress(OSError):
                    blocks += os.lstat(f"{folder}/{name}").st_blocks
        return blocks * 512

    def clear_leftovers(self) -> None:
        """Removes the unfinished files of dead processes."""
        with trying_to("clean the store"):
            self.layout.clear_leftovers()

    def _held_objects(self, record: Record) -> HeldObjects:
        with trying_to("read the store"):
            return HeldObjects(self.objects, record.name, self.layout.record(*key_and_stamp(record.name)))

    def _named(self, name: str) -> Record | None:
        if (parts := split_name(name)) is None:
            return None
        with trying_to("read the store"):
            return self.read(self.index.listing(stream_key(parts[0]), parts[1]))

    def _sound(
        self, listings: Iterable[ImageListing], on_damage: Callable[[StoreError], None]
    ) -> Iterator[Record]:
        for listing in listings:
            try:
                if record := self.read(listing):
                    yield record
            except DamagedRecordError as error:
                on_damage(error)

    def read(self, listing: ImageListing) -> Record | None:
        """None if it has been removed. A record that is damaged or lost is an error."""
        try:
            record = read_record(self.layout, listing.key, listing.stamp)
        except DamagedRecordError as error:
            # Only a record says what its stream is called, so a rebuilt index may not know.
            stream = next((it for it in self.index.streams() if stream_key(it) == listing.key), "STREAM")
            error.hint = mend_or_delete(f"{stream}/{listing.stamp}")
            raise
        return record and listing.applied_to(record)

    def not_found(self, reference: str) -> ImageNotFoundError:
        import difflib

        message = f'there is no image "{reference}" in the store {self.path}'
        if split_name(reference) and self.layout.retired(*key_and_stamp(reference)).exists():
            hint = '"imaginator show" and "imaginator log" still have its record, packages and log'
            return ImageNotFoundError(f"the files of {reference} have been collected", hint)
        if newest := self.newest(reference.rpartition("/")[0]):
            return ImageNotFoundError(message, hint=f"the newest image of {newest.stream} is {newest.name}")
        parts = split_name(reference)
        stream = parts[0] if parts else reference
        others = [other for other in self.index.streams() if other != stream]
        if close := difflib.get_close_matches(stream, others, n=1, cutoff=0.8):
            return ImageNotFoundError(message, hint=f'did you mean "{close[0]}"? If not, build it first')
        return ImageNotFoundError(message, hint='build it first; "imaginator images" lists what is stored')


def _enter_in_inventory(path: Path) -> None:
    if content := read_record_file(path):
        add_to_inventory(path, content[:DIGEST_SIZE] if path.suffix == ".record" else b"")


def _change_mark(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except FileNotFoundError:
        return None
    return status.st_ino, status.st_mtime_ns
