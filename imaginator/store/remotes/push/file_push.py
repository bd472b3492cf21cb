"""A push to a remote that only keeps files, so the push itself must keep out of a collection's way."""

import time
from collections.abc import Collection

from imaginator.deadline import Deadline
from imaginator.errors import StoreError, TreeError
from imaginator.image.objects import Digest
from imaginator.image.record import Record
from imaginator.progress import Notice, Progress
from imaginator.store.maintenance.reachability import Reachability, Soundness
from imaginator.store.names import Stamp, key_and_stamp
from imaginator.store.packs.catalogue import PackCatalogue
from imaginator.store.packs.pack import PackedObject, PackLocation
from imaginator.store.remotes.backends.backend import RemoteError
from imaginator.store.remotes.claims import Claim, condemned_packs
from imaginator.store.remotes.listing import ImageFiles, expiry_file, record_file, record_id, spare_file
from imaginator.store.remotes.packs import RemotePacks
from imaginator.store.remotes.push.outgoing import Outgoing, Push
from imaginator.store.remotes.remote import Remote
from imaginator.store.remotes.transfer import Transfer, left_out, name_conflict, refused_source
from imaginator.store.store import Store

_ATTEMPTS = 8
_RENEW_AFTER = 600.0


class FilePush(Push):
    def __init__(
        self, store: Store, remote: Remote, images: list[Outgoing], progress: Progress, deadline: Deadline
    ) -> None:
        super().__init__(store, remote, images, progress, deadline)
        self._packs = RemotePacks(remote.files, store.layout)
        self._names = [image.record.name for image in images if image.is_wanted]
        self._relied_on: set[str] = set()
        self._staked = 0.0

    def _push(self) -> None:
        catalogue = PackCatalogue(self._packs, self._deadline)
        for _ in range(_ATTEMPTS):
            with Claim(self._remote.files) as claim:
                self._relied_on = set()
                self._stake(claim)  # From here on, a record that is found present stays so.
                listing = self._remote.listing_of(key_and_stamp(it.record.name)[0] for it in self._images)
                theirs = self._compare(listing)
                images = [it for it in self._images if it.is_wanted and it.record.name not in self._refused]
                if self._send_sound_objects([image.record for image in images], catalogue, claim):
                    self._send_records(
                        [it for it in images if it.record.name not in self.damage], listing, theirs, claim
                    )
                    return
            self._progress(Notice(f"{self._remote} is being collected; looking again at what it has"))
        raise RemoteError(f"collections of {self._remote} keep removing what this push needs", "push again")

    def _send_sound_objects(self, records: list[Record], catalogue: PackCatalogue, claim: Claim) -> bool:
        """Images are examined one by one only after something has failed."""
        while True:
            records = [record for record in records if record.name not in self.damage]
            try:
                return self._send_objects(records, catalogue, claim)
            except RemoteError:
                raise
            except (StoreError, TreeError, OSError):
                if not (damage := self._damage_among(records, self._usable_places(catalogue))):
                    raise
                self.damage |= damage

    def _damage_among(self, records: list[Record], there: Collection[Digest]) -> dict[str, StoreError]:
        def check_files(digests: Collection[Digest]) -> None:
            for digest in digests:
                for _ in () if digest in there else self._store.objects.read_file(digest):
                    self._deadline.check()

        soundness = Soundness(self._read_directories, check_files)
        return {it.name: left_out(it.name, fault) for it in records if (fault := soundness.fault_of(it))}

    def _usable_places(self, catalogue: PackCatalogue) -> dict[Digest, PackLocation]:
        condemned = condemned_packs(self._remote.files)
        catalogue.refresh()
        catalogue.prefer(pack for pack in catalogue.tables if pack not in condemned)
        return catalogue.places

    def _send_objects(self, records: list[Record], catalogue: PackCatalogue, claim: Claim) -> bool:
        """False if a collection got to a pack first. Images that are there get back what they lost."""
        needs = Reachability(records, self._read_directories)
        there = self._usable_places(catalogue)
        self._relied_on = {there[digest].pack for digest in needs.digests() if digest in there}
        directories = [digest for digest in needs.directories if digest not in there]
        files = [digest for digest in needs.files if digest not in there]
        batches = self._batches_of(directories, files)
        if self._relied_on and not self._stake(claim):
            return False
        if not any(batches):
            return True

        def published(pack: str, objects: list[PackedObject]) -> None:
            self._relied_on.add(pack)
            if time.time() - self._staked > _RENEW_AFTER:
                self._stake(claim)

        with self._packs.filler(claim.writer, published) as filler:
            self._copy(batches, filler, f"push to {self._remote}")
        # The claim may have been taken for abandoned, if this machine slept.
        return self._stake(claim)

    def _send_records(
        self,
        images: list[Outgoing],
        listing: dict[tuple[str, Stamp], ImageFiles],
        present: set[str],
        claim: Claim,
    ) -> None:
        copied = []
        for image in images:
            record, (key, stamp) = image.record, key_and_stamp(image.record.name)
            if record.source_image in self._refused and record.name not in present:
                self._refuse(record, refused_source(record))
                continue
            # Notes go first, so that a record is never judged without its expiry.
            self._send_notes(image, listed := listing.get((key, stamp)) or ImageFiles(key, stamp, None, []))
            if record.name not in present:
                if not self._remote.files.create(record_file(key, stamp), image.encoded):
                    self._refuse(record, name_conflict(record.name, self._remote.url))
                    continue
                copied.append(record.name)
            if listed.condemnations:
                self._remote.files.write(spare_file(key, stamp, claim.writer), image.encoded)
        already = tuple(image.record.name for image in images if image.record.name in present)
        self.transfer = Transfer(self._remote.url, tuple(copied), already, self._remote.files.sent)

    def _send_notes(self, image: Outgoing, listed: ImageFiles) -> None:
        files, identity = self._remote.files, record_id(image.encoded)
        if image.has_later_expiry(listed):
            name = expiry_file(listed.key, listed.stamp, identity, image.expiry)
            files.write(name, b"")
            files.delete_if_possible(listed.expiries(identity).keys() - {name})
        if image.has_later_confirmation(self._remote, listed):
            self._remote.confirm(image.latest, image.encoded, listed)

    def _stake(self, claim: Claim) -> bool:
        self._staked = time.time()
        return claim.stake(self._relied_on, self._names)
