"""Takes images from a remote: first the objects that the store lacks, then the records, sources first."""

import contextlib
import functools
from collections.abc import Sequence

from imaginator.deadline import Deadline
from imaginator.errors import ImageNotFoundError, StoreError
from imaginator.image.entry import empty_directory
from imaginator.image.record import Record
from imaginator.parallel import map_in_threads
from imaginator.progress import Notice, Progress, silent
from imaginator.store.errors import trying_to
from imaginator.store.expiry import DamagedExpiryError, Expiry, read_expiry
from imaginator.store.journals.following import channel_image, follow, passing_over_ahead, split_channel
from imaginator.store.journals.journal import Journal
from imaginator.store.journals.signatures import UntrustedError
from imaginator.store.maintenance.retention import sources_first
from imaginator.store.maintenance.retired import keep_retired
from imaginator.store.names import Stamp, key_and_stamp, split_name
from imaginator.store.packs.catalogue import REQUESTS_AT_ONCE
from imaginator.store.records import DamagedRecordError, decode_record, read_record, read_record_file
from imaginator.store.remotes.backends.backend import RemoteError
from imaginator.store.remotes.listing import ImageFiles
from imaginator.store.remotes.pull.decisions import take_channel, take_decisions
from imaginator.store.remotes.pull.fetching import Fetcher
from imaginator.store.remotes.pull.record_checks import MAX_CHAIN, FutureRecordError
from imaginator.store.remotes.remote import Remote, RemoteImage
from imaginator.store.remotes.transfer import (
    Transfer,
    TransferError,
    left_out,
    name_conflict,
    refused_source,
    supersedes,
)
from imaginator.store.store import Store

_JOURNAL = Stamp("")
"""Where the error of a stream's journal is filed, among those of its images."""


def pull(
    store: Store,
    remote: Remote,
    references: Sequence[str],
    progress: Progress = silent,
    deadline: Deadline | None = None,
    *,
    with_sources: bool = True,
) -> Transfer:
    """A stream means what its followers get, and no reference means every image and channel.

    An image that is refused stops none but those built on it, and ends in `TransferError`.
    """
    deadline = deadline or Deadline()
    remote = remote.working(progress, deadline)
    remote.check_exists()
    if remote.is_imageserver:
        from imaginator.store.remotes.dominator.pulling import pull_from_imageserver

        return pull_from_imageserver(store, remote, references, progress, deadline, with_sources=with_sources)
    with trying_to(f"pull into {store.path}"):
        work = _Pull(store, remote, progress)
        store.layout.prepare_for_writing()
        work.choose(references, with_sources)
        store.clear_leftovers()
        store.forget_lost_packs(deadline)  # Before any image is found to be here.
        with store.keeping_objects(deadline, progress):
            # First, so that a revoked image is never here without its revocation.
            for journal in work.journals.values():
                take_decisions(store, journal)
            transfer = work.run(Fetcher(store, remote, progress, deadline), deadline)
            work.take_channels()
    if work.errors:
        raise TransferError(list(work.errors.values()), [transfer])
    return transfer


class _Pull:
    def __init__(self, store: Store, remote: Remote, progress: Progress) -> None:
        self.errors: dict[tuple[str, Stamp], StoreError] = {}
        self.journals: dict[str, Journal] = {}
        """By stream, and only as far as they are trusted."""
        self._store, self._remote, self._progress = store, remote, progress
        self._channels: dict[tuple[str, str], str | None] = {}
        """Each with the image that it was found to give, if it was asked for."""
        self._listing = functools.cache(remote.listing)
        self._images: dict[str, RemoteImage] = {}
        self._wanted: set[str] = set()
        self._retired: list[RemoteImage] = []

    def choose(self, references: Sequence[str], with_sources: bool) -> None:
        if references:
            pending = [image for reference in references if (image := self._find(reference))]
        else:
            listed = self._remote.listing().values()
            pending = [image for image in map_in_threads(self._read, listed, REQUESTS_AT_ONCE) if image]
            for place, error in [*self.errors.items()]:
                # If all are ahead, it is this machine's clock that is wrong.
                if pending and isinstance(error, FutureRecordError):
                    self._progress(Notice(passing_over_ahead(error.record.name)))
                    del self.errors[place]
            for journal in filter(None, map(self._journal_at, [*self._remote.journal_numbers])):
                self._channels |= {
                    (journal.stream, it.channel): None for it in journal.decisions if it.channel
                }
        self._images = {image.record.name: image for image in pending}
        self._wanted = set(self._images)
        while pending:
            name = pending.pop().record.source_image
            if name is None or name in self._images:
                continue
            key, stamp = key_and_stamp(name)
            # A source that is not wanted is still compared, if the store has an image of its name.
            is_relevant = with_sources or self._store.layout.record(key, stamp).exists()
            if (
                is_relevant
                and (files := self._listing(key).get((key, stamp)))
                and (source := self._read(files))
            ):
                self._images[name] = source
                if with_sources:
                    self._wanted.add(name)
                    pending.append(source)
        for name in sorted(self._wanted):
            self._vouch_for(self._images[name])

    def take_channels(self) -> None:
        for (stream, channel), theirs in self._channels.items():
            if stream not in self.journals:
                continue
            take_channel(self._store, self.journals[stream], channel)
            view = self._store.view(stream)
            if theirs and (ours := channel_image(view.journal, channel, view.candidate).name) != theirs:
                self._progress(Notice(f"warning: in this store {stream}@{channel} stays at {ours}"))

    def run(self, fetcher: Fetcher, deadline: Deadline) -> Transfer:
        order = sources_first({name: image.record.source_image for name, image in self._images.items()})
        new, copied, present = [], [], []
        for name in order:
            image = self._images[name]
            if key_and_stamp(name) in self.errors:
                continue
            if self._is_here(image):
                present += [name] if name in self._wanted else []
            elif self._is_acceptable(image.record) and name in self._wanted:
                new.append(image)
        records = [self._images[name].record for name in present]
        incomplete = [
            it for it in records if not (self._store.has_log(it) and self._store.has_tree(it, deadline))
        ]
        for name, error in fetcher.complete([*incomplete, *(image.record for image in new)]).items():
            self.errors[key_and_stamp(name)] = error
        whole = fetcher.whole
        for image in deadline.checked(new):
            if not self._is_acceptable(image.record):
                continue
            if self._store.adopt(image.record, image.encoded, image.expiry, whole):
                copied.append(image.record.name)
                whole = set()
            elif self._is_here(image):
                present.append(image.record.name)
        for record, encoded, _ in self._retired:
            keep_retired(self._store.layout, record.name, encoded)
            fetcher.complete([record._replace(root=empty_directory())])
            message = f"the files of {record.name} have been collected: only its record and log are pulled"
            self.errors[key_and_stamp(record.name)] = ImageNotFoundError(message)
        for key in {key_and_stamp(name)[0] for name in (*copied, *present)}:
            with contextlib.suppress(FileNotFoundError):
                self._store.layout.pulled_mark(key).touch()
        for name in deadline.checked(present):
            try:
                self._take_notes(self._images[name])
            except ImageNotFoundError:
                pass  # It has just been deleted.
            except DamagedExpiryError as error:
                self.errors[key_and_stamp(name)] = error
        return Transfer(self._remote.url, tuple(copied), tuple(present), self._remote.files.received)

    def _find(self, reference: str) -> RemoteImage | None:
        """None for one of which only the record and the log are left."""
        try:
            record = follow(self._remote, reference, self._progress)
        except ImageNotFoundError:
            # Its signature went with its files.
            is_open = split_name(reference) and not self._remote.trust
            if not (is_open and (retired := self._remote.retired(*key_and_stamp(reference)))):
                raise
            self._retired.append(retired)
            return None
        if reference not in (record.name, record.stream) and (channel := split_channel(reference)):
            self._channels[channel] = record.name
        return self._remote.as_read(record.name)

    def _journal_at(self, key: str) -> Journal | None:
        """One that is damaged or untrusted stops no other stream."""
        try:
            journal, trust = self._remote.journal_at(key), self._remote.trust
            if journal and journal.stream not in self.journals:
                self.journals[journal.stream] = (
                    trust.signed_part(journal, self._remote.url) if trust else journal
                )
        except RemoteError:
            raise
        except StoreError as error:
            self.errors[key, _JOURNAL] = error
            return None
        return journal and self.journals[journal.stream]

    def _vouch_for(self, image: RemoteImage) -> None:
        record, remote = image.record, self._remote
        key, stamp = key_and_stamp(record.name)
        self._journal_at(key)
        if fault := self.errors.get((key, _JOURNAL)):
            self.errors[key, stamp] = left_out(record.name, fault)
        elif remote.trust:
            try:
                remote.trust.check_record(
                    remote.listed_journal(record.stream), record.name, image.encoded, remote.url
                )
            except UntrustedError as error:
                self.errors[key, stamp] = error

    def _read(self, listed: ImageFiles) -> RemoteImage | None:
        try:
            return self._remote.image(listed)
        except RemoteError:
            raise
        except StoreError as error:
            self.errors[listed.key, listed.stamp] = error
            return None

    def _is_here(self, image: RemoteImage) -> bool:
        """Another image of the same name is noted as an error."""
        key, stamp = key_and_stamp(image.record.name)
        path = self._store.layout.record(key, stamp)
        ours = read_record_file(path)
        if ours is not None and ours != image.encoded:
            try:
                decode_record(ours, path, key, stamp)
                self.errors[key, stamp] = name_conflict(image.record.name, self._remote.url)
            except StoreError as damage:
                self.errors[key, stamp] = damage
        return ours == image.encoded

    def _is_acceptable(self, record: Record) -> bool:
        place = key_and_stamp(record.name)
        if place in self.errors:
            return False
        if record.source_image and key_and_stamp(record.source_image) in self.errors:
            self.errors[place] = refused_source(record)
        elif fault := self._fault_in_chain(record):
            self.errors[place] = fault
        return place not in self.errors

    def _fault_in_chain(self, record: Record) -> StoreError | None:
        """Even a loop that is closed by an image which the store has already."""
        link: Record | None = record
        for _ in range(MAX_CHAIN):
            source = link.source_image if link else None
            if source is None or not split_name(source):
                return None
            coming = self._images.get(source)
            try:
                link = coming.record if coming else read_record(self._store.layout, *key_and_stamp(source))
            except DamagedRecordError as error:
                return left_out(record.name, error)
        return StoreError(f"{record.name} is refused: its chain of source images has no end")

    def _take_notes(self, image: RemoteImage) -> None:
        record, store = image.record, self._store
        if supersedes(record, store.find(record.name)):
            store.confirm(record, record.inputs, record.confirmed, record.evidence)
        ours = read_expiry(store.layout.expiry(*key_and_stamp(record.name)), record.name)
        if image.expiry.precedence() > ours.precedence():
            store.update_expiry(record.name, lambda old: max(old, image.expiry, key=Expiry.precedence))
