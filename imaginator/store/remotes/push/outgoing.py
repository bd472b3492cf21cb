"""The images of a push, and what every way of sending them shares."""

import abc
import time
from collections.abc import Callable, Collection, Sequence
from typing import IO, NamedTuple

from imaginator.deadline import Deadline
from imaginator.errors import ImageNotFoundError, StoreError
from imaginator.image.objects import Digest
from imaginator.image.record import Record
from imaginator.parallel import map_in_threads
from imaginator.progress import Meter, Progress, UrgentNotice
from imaginator.store.errors import trying_to
from imaginator.store.expiry import DamagedExpiryError, Expiry, read_expiry
from imaginator.store.journals.journal import Candidate
from imaginator.store.layout import is_lost
from imaginator.store.maintenance.retention import sources_first
from imaginator.store.names import Stamp, key_and_stamp, split_name
from imaginator.store.packs.catalogue import REQUESTS_AT_ONCE
from imaginator.store.packs.copying import PackFiller, metered, read_places
from imaginator.store.packs.local_packs import LocalPacks
from imaginator.store.packs.pack import PackLocation
from imaginator.store.reading import MissingObjectError
from imaginator.store.records import LOST, DamagedRecordError, decode_record, mend_or_delete, read_record_file
from imaginator.store.remotes.listing import ImageFiles, record_id
from imaginator.store.remotes.pull.record_checks import checked_record, record_fault
from imaginator.store.remotes.remote import Remote
from imaginator.store.remotes.transfer import Transfer, left_out, name_conflict, refused_source, supersedes
from imaginator.store.store import Store


class Outgoing(NamedTuple):
    record: Record
    """As it was committed."""
    latest: Record
    """With its latest confirmation."""
    encoded: bytes
    expiry: Expiry
    is_wanted: bool
    """If not, it is a source that stays here, and only must not be mistaken for another image."""
    is_asked_for: bool
    """If not, it is here as a source."""
    is_named: bool = False
    """Whether the user gave its full name."""

    def has_later_expiry(self, listed: ImageFiles) -> bool:
        return self.expiry.precedence() > listed.expiry(record_id(self.encoded)).precedence()

    def has_later_confirmation(self, remote: Remote, listed: ImageFiles) -> bool:
        return self.latest != self.record and supersedes(
            self.latest, remote.confirmed(self.record, self.encoded, listed)
        )


def gather(store: Store, names: list[str], with_sources: bool) -> tuple[list[Outgoing], list[StoreError]]:
    """Sources first. An image that has been deleted meanwhile is an error only if no other is asked for."""
    images: dict[str, Outgoing] = {}
    damage: list[StoreError] = []
    asked, pending = set(names), names[::-1]
    while pending:
        name = pending.pop()
        key, stamp = key_and_stamp(name)
        path = store.layout.record(key, stamp)
        if name in images or ((encoded := read_record_file(path)) is None and not is_lost(path)):
            continue
        is_wanted, expiry = with_sources or name in asked, Expiry()
        try:
            if encoded is None:
                raise DamagedRecordError(path, LOST)
            record = decode_record(encoded, path, key, stamp)
        except DamagedRecordError as error:
            damage += [StoreError(error.message, mend_or_delete(name))] if is_wanted else []
            continue
        if record.source_image and is_wanted and split_name(record.source_image):
            pending.append(record.source_image)
        try:
            expiry = read_expiry(store.layout.expiry(key, stamp), name) if is_wanted else expiry
        except DamagedExpiryError as error:
            damage.append(left_out(name, error))
            is_wanted = False
        latest = store.index.listing(key, stamp).applied_to(record)
        images[name] = Outgoing(record, latest, encoded, expiry, is_wanted, name in asked)
    if names and asked.isdisjoint(images) and not damage:
        raise ImageNotFoundError(f"the image {names[0]} has been deleted")
    order = sources_first({name: image.record.source_image for name, image in images.items()})
    return [images[name] for name in order], damage


class Push(abc.ABC):
    """To one remote."""

    def __init__(
        self, store: Store, remote: Remote, images: list[Outgoing], progress: Progress, deadline: Deadline
    ) -> None:
        self.transfer: Transfer | None = None
        self.errors: list[StoreError] = []
        self.damage: dict[str, StoreError] = {}
        """Of the images that the store cannot read. Those that were built on one may well be sound."""
        self._store, self._remote, self._images = store, remote, images
        self._progress, self._deadline = progress, deadline
        self._refused: set[str] = set()
        self._listing: dict[tuple[str, Stamp], ImageFiles] = {}

    def run(self) -> None:
        try:
            with trying_to(f"push to {self._remote}"):
                self._remote.create()
                self._push()
                self._warn_of_hidden_images()
        except StoreError as error:
            self.errors.append(error)

    @abc.abstractmethod
    def _push(self) -> None:
        """Sets `transfer`."""

    def _compare(self, listing: dict[tuple[str, Stamp], ImageFiles]) -> set[str]:
        """Refuses what must not go, and returns the names of the images that the remote has."""

        def their_record(image: Outgoing) -> bytes | None:
            listed = listing.get(key_and_stamp(image.record.name))
            return listed and self._remote.record_bytes(listed)

        self.errors, self._refused, self._listing, present = [], set(), listing, set()
        for image, theirs in zip(
            self._images, map_in_threads(their_record, self._images, REQUESTS_AT_ONCE), strict=True
        ):
            record, (key, stamp) = image.record, key_and_stamp(image.record.name)
            if theirs == image.encoded:
                present.add(record.name)
            elif theirs is not None:
                try:
                    checked_record(theirs, self._remote.url, key, stamp)
                    self._refuse(record, name_conflict(record.name, self._remote.url))
                except StoreError as damage:
                    self._refuse(record, damage)
            elif record.source_image in self._refused:
                self._refuse(record, refused_source(record))
            elif image.is_wanted and (fault := record_fault(record, stamp)):
                hint = "once the clock is right, build or import it again" if stamp.is_ahead() else None
                self._refuse(record, StoreError(f"{record.name} could never be pulled: {fault}", hint))
        return present

    def _warn_of_hidden_images(self) -> None:
        """Of the last one of each stream and architecture, if it is new there or a clock is to blame."""
        copied, present = (self.transfer.copied, self.transfer.present) if self.transfer else ((), ())
        there, now = {*copied, *present}, Stamp.at(int(time.time()) + 1, None)
        records = [it.record for it in self._images if it.is_asked_for and it.record.name in there]
        records = sorted((it for it in records if not it.why_trial), key=lambda it: key_and_stamp(it.name))
        for record in {(it.stream, it.arch): it for it in records}.values():
            key, stamp = key_and_stamp(record.name)
            later = [it for it in self._listing.values() if it.key == key and it.stamp > stamp]
            for listed in reversed(later):
                if (record.name in copied or listed.stamp > now) and self._hides(listed, record):
                    self._progress(
                        UrgentNotice(
                            f"warning: followers of {record.stream} on {self._remote} do not get"
                            f" {record.name}, since {record.stream}/{listed.stamp} is dated later; if that is"
                            f" the older build, a clock is wrong: pull {record.stream}, build and push again"
                        )
                    )
                    break

    def _hides(self, listed: ImageFiles, record: Record) -> bool:
        try:
            image = self._remote.image(listed)
            journal = self._remote.listed_journal(record.stream)
        except StoreError:  # Followers do not get it either.
            return False
        other = image and Candidate.of(image.record)
        return bool(
            other
            and other.arch == record.arch
            and not (journal.why_trial(other) or journal.revocation_of(other))
        )

    def _read_directories(self, digests: Collection[Digest], found: Callable[[Digest, bytes], None]) -> None:
        for digest in self._deadline.checked(digests):
            found(digest, self._store.objects.read_directory(digest))

    def _batches_of(
        self, directories: Sequence[Digest], files: Collection[Digest]
    ) -> list[list[PackLocation]]:
        """Each directory alone, so that they stay in the order in which a pull and a collection read them."""
        places = self._store.index.places([*directories, *files])
        for digest in (*directories, *files):
            if digest not in places:
                raise MissingObjectError(digest, f"the store {self._store.path}")
        return [*([places[digest]] for digest in directories), [places[digest] for digest in files]]

    def _copy(self, batches: list[list[PackLocation]], filler: PackFiller[IO[bytes]], task: str) -> None:
        length = sum(place.packed.length for batch in batches for place in batch)
        add, local = metered(filler.add, Meter(self._progress, task, length)), LocalPacks(self._store.layout)
        for batch in batches:
            for place, pieces in read_places(local, batch, self._deadline):
                add(place.packed, pieces)

    def _refuse(self, record: Record, error: StoreError) -> None:
        self._refused.add(record.name)
        self.errors.append(error)
