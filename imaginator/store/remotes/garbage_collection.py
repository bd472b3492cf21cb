"""Collects a remote, beside pushes, pulls and other collections. `claims.py` explains why that is safe."""

import time
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import NamedTuple

from imaginator.deadline import Deadline
from imaginator.errors import UsageError
from imaginator.image.entry import Kind
from imaginator.image.objects import Digest
from imaginator.image.record import Record
from imaginator.parallel import map_in_threads
from imaginator.progress import Meter, Notice, Progress, silent
from imaginator.store.errors import trying_to
from imaginator.store.expiry import Expiry
from imaginator.store.journals.journal import PUBLISH, Journal
from imaginator.store.maintenance.reachability import Reachability
from imaginator.store.maintenance.repacking import Collected, Repacking
from imaginator.store.maintenance.retention import (
    KEEP_RELEASES_FOR,
    KeepRule,
    RetentionDecision,
    RetentionFacts,
    judge,
)
from imaginator.store.names import AHEAD, Stamp, key_and_stamp, split_name
from imaginator.store.packs.catalogue import REQUESTS_AT_ONCE, PackCatalogue
from imaginator.store.packs.copying import metered
from imaginator.store.packs.pack import PackLocation, pack_size
from imaginator.store.remotes import packs
from imaginator.store.remotes.backends.backend import Listed
from imaginator.store.remotes.claims import (
    ABANDONED_AFTER,
    Claim,
    Claims,
    condemned_packs,
    mark_file,
    read_claims,
)
from imaginator.store.remotes.listing import (
    ImageFiles,
    condemnation_file,
    record_file,
    record_id,
    retired_file,
)
from imaginator.store.remotes.pull.record_checks import FutureRecordError, checked_record
from imaginator.store.remotes.remote import Remote


def collect_remote(
    remote: Remote,
    rules: Sequence[KeepRule] = (),
    *,
    keep_releases_for: float = KEEP_RELEASES_FOR,
    dry_run: bool = False,
    abandoned_after: float = ABANDONED_AFTER,
    progress: Progress = silent,
    deadline: Deadline | None = None,
) -> Collected:
    """A push that has not been heard of for `abandoned_after` seconds is taken for dead."""
    if remote.is_server:
        raise UsageError(
            f"{remote} is a server, which collects its own store",
            'to let an image go, run "imaginator expire IMAGE --in 0" and push it',
        )
    deadline = deadline or Deadline()
    remote = remote.working(progress, deadline)
    remote.check_exists()
    with trying_to(f"collect {remote}"):
        collection = _Collection(remote, rules, keep_releases_for, abandoned_after, progress, deadline)
        return collection.run(dry_run)


class _Image(NamedTuple):
    record: Record
    encoded: bytes
    expiry: Expiry
    files: ImageFiles


class _Survey(NamedTuple):
    claims: Claims
    listing: list[ImageFiles]
    images: dict[str, _Image]
    journals: list[Journal]


class _Collection:
    def __init__(
        self,
        remote: Remote,
        rules: Sequence[KeepRule],
        keep_releases_for: float,
        abandoned_after: float,
        progress: Progress,
        deadline: Deadline,
    ) -> None:
        self._remote, self._files, self._rules, self._progress = remote, remote.files, rules, progress
        self._now, self._keep_releases_for = time.time(), keep_releases_for
        self._abandoned_before = self._now - abandoned_after
        self._packs = packs.RemotePacks(remote.files)
        self._catalogue = PackCatalogue(self._packs, deadline)
        self._records: dict[Listed, tuple[Record, bytes]] = {}
        self._ahead: set[str] = set()
        self._logs: dict[tuple[str, Stamp], Digest] = {}
        self._directories: dict[Digest, bytes] = {}

    def run(self, dry_run: bool) -> Collected:
        # Only packs that are older than the survey can be judged by it.
        older = self._packs.sizes()
        survey = self._survey()
        verdict = self._judge(survey.images.values(), survey)
        for name in sorted(self._ahead):
            file = f"{self._remote}/{record_file(*key_and_stamp(name))}"
            advice = f"if the clock is right, delete {file}"
            self._progress(Notice(f"warning: {name} is {AHEAD}, and is left as it is; {advice}"))
        if verdict.removed and not dry_run:
            verdict, survey = self._remove_images(verdict)
        # Older releases do not read spares.
        spares = [it for it in survey.images.values() if it.files.record in it.files.spares]
        if spares and not dry_run:
            self._put_back(spares)
        kept = [it.record for name, it in survey.images.items() if not (dry_run and name in verdict.removed)]
        condemned = condemned_packs(self._files)
        self._catalogue.refresh()
        needed = self._needs(kept) | self._retired_logs()
        for error in self._catalogue.unreadable.values():
            self._progress(Notice(f"{error.message}; it is left as it is"))
        pinned = {pack for pack in self._catalogue.tables if pack not in older or survey.claims.covers(pack)}
        repacking = Repacking(self._catalogue, needed, pinned, condemned)
        report = Collected(verdict, len(kept), pushes_in_flight=len(survey.claims.writers))
        if dry_run:
            return repacking.forecast(report, packs.TRANSFER_PACK_SIZE)

        self._files.delete(survey.claims.abandoned)
        self._files.clear_leftovers(self._abandoned_before)
        self._files.delete([mark_file(pack) for pack in condemned if pack not in self._catalogue.sizes])
        self._remove_stray_notes(survey, verdict)
        batches = list(repacking.batches(packs.TRANSFER_PACK_SIZE))
        # Packs that need no copying go first: that makes room for the copies.
        freed = self._remove_packs([pack for batch in batches if not batch.objects for pack in batch.packs])
        written = self._copy_out([digest for batch in batches for digest in batch.objects])
        freed += self._remove_packs([pack for batch in batches if batch.objects for pack in batch.packs])
        return report._replace(
            removed_packs=len(freed), written_packs=len(written), freed=sum(freed) - sum(written)
        )

    def _survey(self) -> _Survey:
        """Every push is in it, by its claim or by its records, unless it has yet to stake a claim."""
        claims = read_claims(self._files, self._abandoned_before)
        listing = list(self._remote.listing().values())
        images = filter(None, map_in_threads(self._read, listing, REQUESTS_AT_ONCE))
        return _Survey(
            claims, listing, {image.record.name: image for image in images}, self._remote.listed_journals()
        )

    def _read(self, listed: ImageFiles) -> _Image | None:
        if listed.record is None:
            return None
        if listed.record not in self._records:
            if (encoded := self._remote.record_bytes(listed)) is None:
                return None
            try:
                record = checked_record(encoded, self._remote.url, listed.key, listed.stamp)
            except FutureRecordError as error:
                self._ahead.add((record := error.record).name)
            self._records[listed.record] = record._replace(packages=()), encoded
        record, encoded = self._records[listed.record]
        return _Image(record, encoded, listed.expiry(record_id(encoded)), listed)

    def _judge(self, images: Iterable[_Image], survey: _Survey) -> RetentionDecision:
        # Either clock may be the wrong one. So such an image stays, and pushes no other out.
        lifetimes = (
            RetentionFacts.of(it.record, Expiry(None, 1), (Stamp(""), 0))
            if it.record.name in self._ahead
            else RetentionFacts.of(it.record, it.expiry)
            for it in images
        )
        return judge(
            lifetimes,
            self._rules,
            self._now,
            survey.claims.images,
            journals=survey.journals,
            keep_releases_for=self._keep_releases_for,
        )

    def _remove_images(self, verdict: RetentionDecision) -> tuple[RetentionDecision, _Survey]:
        """Condemns them, and then deletes those that are still due."""
        writer = packs.new_writer()
        marks = [condemnation_file(*key_and_stamp(name), writer) for name in verdict.removed]
        for mark in marks:
            self._files.write(mark, b"")
        before = self._survey()
        # An image that was not condemned stays, and so does what it needs.
        others = before.claims._replace(
            images=before.claims.images | (before.images.keys() - verdict.removed.keys())
        )
        still = self._judge(before.images.values(), before._replace(claims=others))
        result = self._delete_images(still, before)
        self._files.delete(marks)
        return result

    def _delete_images(
        self, verdict: RetentionDecision, before: _Survey
    ) -> tuple[RetentionDecision, _Survey]:
        """One that an older release has just found present, and so wrote no spare of, is put back."""
        published = {it.image for journal in before.journals for it in journal.of_kind(PUBLISH)}
        for name in verdict.removed:
            image, place = before.images[name], key_and_stamp(name)
            if name in published:
                self._files.write(retired_file(*place), image.encoded)
            self._files.delete([record_file(*place), *(it.name for it in image.files.spares)])
        after = self._survey()
        notes = {(listed.key, listed.stamp): listed for listed in after.listing}
        gone = {name: before.images[name] for name in verdict.removed if name not in after.images}
        for name, image in gone.items():
            if listed := notes.get(key_and_stamp(name)):
                gone[name] = image._replace(expiry=listed.expiry(record_id(image.encoded)))
        second = self._judge([*after.images.values(), *gone.values()], after)
        wanted = [image for name, image in reversed(gone.items()) if name not in second.removed]
        if wanted:
            self._put_back(wanted)
            after = self._survey()
        return RetentionDecision(
            {name: second.removed[name] for name in gone if name in second.removed}, second.spared
        ), after

    def _put_back(self, images: list[_Image]) -> None:
        """Under a claim, as a push would: another collection may have seen them gone."""
        condemned = condemned_packs(self._files)
        self._catalogue.refresh()
        needed = self._needs(image.record for image in images)
        self._catalogue.prefer(sorted(self._catalogue.tables, key=lambda pack: pack in condemned))
        relied_on = {place.pack for place in self._catalogue.locate(needed)}
        with Claim(self._files) as claim:
            is_safe = claim.stake(relied_on, [image.record.name for image in images])
            for image in images:
                if is_safe:
                    self._files.create(record_file(*key_and_stamp(image.record.name)), image.encoded)
                elif not image.files.spares:
                    self._progress(
                        Notice(f"{image.record.name} went while it was being pushed: push it again")
                    )

    def _remove_stray_notes(self, survey: _Survey, verdict: RetentionDecision) -> None:
        """Those without a record, unless a push may be about to write it, and dead collections' marks."""
        removed, claimed = set(map(key_and_stamp, verdict.removed)), survey.claims.images
        awaited = {key_and_stamp(name) for name in claimed if isinstance(name, str) and split_name(name)}
        stray = []
        for listed in survey.listing:
            place, marks = (listed.key, listed.stamp), listed.condemnations
            is_orphaned = listed.record is None and place not in awaited
            for note in listed.notes if is_orphaned else marks:
                if note.modified < self._abandoned_before or (place in removed and note not in marks):
                    stray.append(note.name)
        self._files.delete(stray)

    def _copy_out(self, digests: list[Digest]) -> list[int]:
        """Returns the sizes of the new packs."""
        catalogue, written = self._catalogue, list[int]()
        places = catalogue.locate(digests)
        meter = Meter(self._progress, "repack", sum(place.packed.length for place in places))
        with self._packs.filler(
            packs.new_writer(), lambda _, table: written.append(pack_size(table))
        ) as filler:
            for kind in (Kind.DIRECTORY, Kind.FILE):
                catalogue.fetch(
                    (it.packed.digest for it in places if it.packed.kind is kind), metered(filler.add, meter)
                )
        return written

    def _remove_packs(self, doomed: list[str]) -> list[int]:
        """Condemns them, and then deletes those that still nobody needs. Returns their sizes."""
        if not doomed:
            return []
        for pack in doomed:
            self._files.write(mark_file(pack), b"")
        survey, catalogue = self._survey(), self._catalogue
        needed = self._needs(image.record for image in survey.images.values())
        needed |= self._retired_logs()
        # After the survey: whoever condemns one of the other packs later will see these records too.
        condemned = condemned_packs(self._files)
        catalogue.refresh()
        for pack, table in catalogue.tables.items():
            if pack not in condemned:
                needed.difference_update(
                    o.digest for o in table if not catalogue.is_damaged(PackLocation(pack, o))
                )
        free = {
            pack: catalogue.sizes[pack]
            for pack in doomed
            if pack in catalogue.tables
            and not survey.claims.covers(pack)
            and needed.isdisjoint(packed.digest for packed in catalogue.tables[pack])
        }
        self._files.delete([packs.pack_file(pack) for pack in free])
        self._files.delete([mark_file(pack) for pack in free])
        return list(free.values())

    def _retired_logs(self) -> set[Digest]:
        unread = sorted(self._remote.retired_places - self._logs.keys())
        images = map_in_threads(lambda place: self._remote.retired(*place), unread, REQUESTS_AT_ONCE)
        self._logs |= {place: it.record.log for place, it in zip(unread, images, strict=True) if it}
        return self._catalogue.places.keys() & self._logs.values()

    def _needs(self, records: Iterable[Record]) -> set[Digest]:
        def read(digests: Collection[Digest], found: Callable[[Digest, bytes], None]) -> None:
            unread = [digest for digest in digests if digest not in self._directories]
            self._catalogue.read_directories(unread, self._directories.__setitem__)
            for digest in digests:
                found(digest, self._directories[digest])

        return Reachability(records, read).digests()
