"""Removes the images that are due, and then whatever no image needs. Also plans what `delete` removes."""

import contextlib
import errno
import functools
import time
from collections.abc import Callable, Collection, Iterable, Sequence
from pathlib import Path

from imaginator.deadline import Deadline
from imaginator.errors import StoreError
from imaginator.filesystem.atomic_file import sync_folder
from imaginator.image.entry import Kind
from imaginator.image.objects import Digest
from imaginator.image.record import Record
from imaginator.progress import Meter, Progress, silent
from imaginator.store.errors import trying_to
from imaginator.store.expiry import Expiry, read_expiry, write_expiry
from imaginator.store.journals.journal import PUBLISH
from imaginator.store.layout import StoreLayout
from imaginator.store.maintenance.reachability import Reachability, Soundness
from imaginator.store.maintenance.repacking import Batch, Collected, Repacking
from imaginator.store.maintenance.retention import (
    KEEP_RELEASES_FOR,
    KeepRule,
    RetentionDecision,
    RetentionFacts,
    judge,
)
from imaginator.store.maintenance.retired import retire, retired_logs
from imaginator.store.names import Stamp, key_and_stamp
from imaginator.store.packs.catalogue import PackCatalogue
from imaginator.store.packs.copying import metered
from imaginator.store.packs.local_packs import LocalPacks
from imaginator.store.packs.pack import PackedObject, PackLocation
from imaginator.store.packs.packing import FULL_PACK_SIZE
from imaginator.store.reading import remove_unless_held, unless_held
from imaginator.store.records import DamagedRecordError, decode_record, read_record, read_record_file
from imaginator.store.store import Store


def collect(
    store: Store,
    rules: Sequence[KeepRule] = (),
    *,
    keep_releases_for: float = KEEP_RELEASES_FOR,
    dry_run: bool = False,
    progress: Progress = silent,
    deadline: Deadline | None = None,
) -> Collected:
    """Stops at damage that hides what an image needs, since the rest might still be repaired."""
    deadline, layout = deadline or Deadline(), store.layout
    with trying_to(f"collect {store.path}"):
        if not layout.is_store():
            return Collected(RetentionDecision({}, {}))
        with (store.keeping_objects if dry_run else store.removing_objects)(deadline, progress):
            catalogue = PackCatalogue(LocalPacks(layout), deadline)
            catalogue.refresh()
            for error in catalogue.unreadable.values():
                raise error
            for name in store.lost_records():
                store.read(store.index.listing(*name))  # It raises.
            journals = store.journals()
            published = {it.image for journal in journals for it in journal.of_kind(PUBLISH)}
            decide = functools.partial(
                judge, rules=rules, journals=journals, keep_releases_for=keep_releases_for
            )
            verdict, kept = _choose_images(layout, catalogue, decide, published, dry_run, deadline)
            still_read = _deleted_but_held(layout, dry_run)
            needed = Reachability([*kept, *still_read], catalogue.read_directories).digests()
            needed |= retired_logs(layout) & catalogue.places.keys()
            repacking, report = Repacking(catalogue, needed), Collected(verdict, len(kept))
            if dry_run:
                return repacking.forecast(report, FULL_PACK_SIZE)
            layout.clear_leftovers()
            _settle_records(layout)
            report = _Sweep(store, catalogue, needed).run(repacking, report, progress)
            _forget_deleted_images(store, deadline)
            store.take_inventory()
            return report


def _choose_images(
    layout: StoreLayout,
    catalogue: PackCatalogue,
    decide: Callable[..., RetentionDecision],
    published: Collection[str],
    dry_run: bool,
    deadline: Deadline,
) -> tuple[RetentionDecision, list[Record]]:
    """Removes the records that are due, and returns the others."""
    images, records, now = [], {}, time.time()
    order_of = functools.cache(layout.commit_order)
    for key, stamp in deadline.checked(layout.record_names()):
        if record := read_record(layout, key, stamp):
            expiry = read_expiry(layout.expiry(key, stamp), record.name)
            images.append(RetentionFacts.of(record, expiry, order_of(key).place(stamp)))
            records[record.name] = _bare(record)
    soundness = Soundness(catalogue.read_directories, catalogue.locate)
    is_complete = functools.cache(lambda name: soundness.fault_of(records[name]) is None)
    in_use: set[str] = set()
    removed: dict[str, str] = {}
    while True:
        left = [image for image in images if image.name not in removed]
        verdict = decide(left, now=now, in_use=in_use, is_complete=is_complete)
        # An image comes before its source, so the source of one that is held has not gone yet.
        for name, reason in verdict.removed.items():
            path = layout.record(*key_and_stamp(name))
            if name in published and not dry_run:
                retire(layout, name)
            if not (_is_free(path) if dry_run else remove_unless_held(path)):
                in_use.add(name)
                break
            removed[name] = reason
        else:
            return RetentionDecision(removed, verdict.spared), [
                r for r in records.values() if r.name not in removed
            ]


def _bare(record: Record) -> Record:
    """The packages of ten thousand images would take a gigabyte."""
    return Record(record.stream, record.root, record.arch, name=record.name, log=record.log)


def _is_free(record: Path) -> bool:
    with unless_held(record) as is_free:
        return is_free


def _deleted_but_held(layout: StoreLayout, dry_run: bool) -> list[Record]:
    records = []
    for path in layout.records.glob("*/*.deleted"):
        if _is_free(path) if dry_run else remove_unless_held(path):
            continue
        stamp, encoded = Stamp.parse(path.name.rsplit(".", 2)[0]), read_record_file(path)
        if stamp and encoded:
            with contextlib.suppress(DamagedRecordError):
                records.append(decode_record(encoded, path, path.parent.name, stamp))
    return records


def _settle_records(layout: StoreLayout) -> None:
    """A power cut must not bring back a record whose objects have gone, whoever removed it."""
    for folder in layout.records.glob("*/"):
        sync_folder(folder)
        for expiry in folder.glob("*.expiry"):
            if not expiry.with_suffix(".record").exists():
                write_expiry(expiry, Expiry(), layout.unfinished)


def _forget_deleted_images(store: Store, deadline: Deadline) -> None:
    """Those of this second stay listed, so that a new image does not take the name of one."""
    now, present = Stamp.at(int(time.time()), None), set(store.layout.record_names())
    gone = [
        it for it in store.index.oldest_first(None) if it.stamp < now and (it.key, it.stamp) not in present
    ]
    if gone:
        with contextlib.suppress(StoreError):  # Readers skip them, so this can wait for a disk with room.
            store.index.forget_images(gone, deadline)


class _Sweep:
    def __init__(self, store: Store, catalogue: PackCatalogue, needed: set[Digest]) -> None:
        self._store, self._catalogue, self._needed = store, catalogue, needed
        self._packs = LocalPacks(store.layout)
        self._homes = dict(catalogue.places)
        self._written: set[str] = set()

    def run(self, repacking: Repacking, report: Collected, progress: Progress) -> Collected:
        before, batches = self._catalogue.sizes, list(repacking.batches(FULL_PACK_SIZE))
        meter = Meter(progress, "repack", sum(batch.length for batch in batches))
        # Only a directory that no image needs can lose something below it.
        broken = [
            digest
            for digest, place in self._homes.items()
            if place.packed.kind is Kind.DIRECTORY and digest not in self._needed
        ]
        sync_folder(self._store.layout.packs)  # A killed commit may have left a name unsynced.
        for batch in batches:
            try:
                self._copy_out(batch.objects, meter)
            except OSError as error:
                if error.errno not in (errno.ENOSPC, errno.EDQUOT):
                    raise
                self._repack_without_room(batch, meter)
            else:
                self._remove([pack for pack in batch.packs if pack not in self._written], broken)
            broken = []
        after = self._packs.sizes()
        return report._replace(
            removed_packs=len(before.keys() - after.keys()),
            written_packs=len(self._written),
            freed=sum(before.values()) - sum(after.values()),
        )

    def _repack_without_room(self, batch: Batch, meter: Meter) -> None:
        """The index gives up its space, and each pack that goes makes room for the next."""
        with self._store.index.locking(Deadline()):
            self._store.index.discard()
            for pack in batch.packs:
                self._copy_out(
                    [digest for digest in batch.objects if self._homes[digest].pack == pack], meter
                )
                if pack not in self._written:
                    Path(self._packs.path(pack)).unlink()

    def _copy_out(self, digests: list[Digest], meter: Meter) -> None:
        with self._packs.filler(self._note_pack, FULL_PACK_SIZE) as filler:
            self._catalogue.fetch(digests, metered(filler.add, meter))

    def _note_pack(self, name: str, objects: list[PackedObject]) -> None:
        self._written.add(name)
        self._homes.update((packed.digest, PackLocation(name, packed)) for packed in objects)

    def _remove(self, packs: list[str], broken: Iterable[Digest]) -> None:
        tables, index = {pack: self._catalogue.tables[pack] for pack in packs}, self._store.index
        moved = [
            self._homes[o.digest] for table in tables.values() for o in table if o.digest in self._needed
        ]
        with index.locking(Deadline()):
            try:
                index.forget_packs(tables, moved, broken)
            except (StoreError, OSError):
                # A full disk has no room for the transaction, and is just what a collection is for.
                index.discard()
            for pack in packs:
                Path(self._packs.path(pack)).unlink()
            sync_folder(self._store.layout.packs)
