"""A push to a server, image by image: ask what it lacks, upload that, and offer the record.

Nothing is claimed. If a collection there removes something meanwhile, the offer fails and is made again.
"""

import base64
import functools
import itertools
import tempfile
import time
from collections.abc import Callable, Collection, Iterable
from typing import IO, Any, NamedTuple, cast

from imaginator.errors import StoreError, TreeError
from imaginator.image.objects import EMPTY_DIRECTORY, EMPTY_FILE, Digest
from imaginator.image.record import Record
from imaginator.progress import Notice
from imaginator.store.expiry import Expiry
from imaginator.store.maintenance.reachability import Reachability
from imaginator.store.names import CLOCK_TOLERANCE, key_and_stamp
from imaginator.store.packs.copying import PackFiller
from imaginator.store.packs.pack import PackedObject, PackLocation
from imaginator.store.remotes import packs
from imaginator.store.remotes.backends.backend import RemoteError
from imaginator.store.remotes.backends.connection import RefusedError
from imaginator.store.remotes.backends.files import retrying
from imaginator.store.remotes.backends.http import MAX_DIGESTS, Server
from imaginator.store.remotes.listing import ImageFiles, record_id
from imaginator.store.remotes.push.outgoing import Outgoing, Push
from imaginator.store.remotes.remote import confirmation_of
from imaginator.store.remotes.transfer import Transfer, left_out, refused_source

_ATTEMPTS = 3
_OFFER_TIMEOUTS = (10, 3600)  # The server reads the whole image, and may wait for a collection first.
_FORBIDDEN, _ABSENT, _CONFLICT = 403, 404, 409
_OF_ONE_IMAGE = (400, _FORBIDDEN, _CONFLICT, 413, 507)


class _Lack(NamedTuple):
    missing: set[Digest]
    unfinished: set[Digest]
    """Those too, and the directories below which something may be missing."""


class ServerPush(Push):
    _sent = 0

    @property
    def _server(self) -> Server:
        return cast(Server, self._remote.backend)

    def _push(self) -> None:
        listing = self._remote.listing_of(key_and_stamp(it.record.name)[0] for it in self._images)
        present = self._compare(listing)
        images = [it for it in self._images if it.is_wanted and it.record.name not in self._refused]
        tops = {top for it in images if it.record.name in present for top in _tops(it.record)}
        doubtful = self._lack_of(tops).unfinished
        copied: list[str] = []
        already: list[str] = []
        try:
            for image in images:
                record = image.record
                if record.name in present:
                    if doubtful & _tops(record):
                        self._send(image, is_new=False)
                    if self._send_notes(image, listing[key_and_stamp(record.name)]):
                        already.append(record.name)
                        continue
                if record.source_image in self._refused:
                    self._refuse(record, refused_source(record))
                elif self._send(image, is_new=True):
                    copied.append(record.name)
        finally:
            self.transfer = Transfer(self._remote.url, tuple(copied), tuple(already), self._sent)

    def _send(self, image: Outgoing, *, is_new: bool) -> bool:
        """One that is not new gets back what it has lost, if the caller may push it."""
        record = image.record
        try:
            self._deliver(image)
        except RefusedError as error:
            if error.status not in _OF_ONE_IMAGE:
                raise
            if is_new:
                self._refuse(record, error)
            elif error.status != _FORBIDDEN:
                self.errors.append(error)
        except RemoteError:
            raise
        except (StoreError, TreeError) as error:
            self.damage[record.name] = left_out(record.name, error)
        except FileNotFoundError as error:
            self.damage[record.name] = left_out(record.name, StoreError.from_os_error(error))
        else:
            return True
        return False

    def _deliver(self, image: Outgoing) -> None:
        offer = {
            "name": image.record.name,
            "record": base64.b64encode(image.encoded).decode(),
            "expiry": _offered(image.expiry, Expiry()),
            "confirmation": confirmation_of(image.latest),
        }
        for attempt in itertools.count(1):
            self._upload(image.record, self._missing_of(image.record))
            try:
                self._call("POST", "/images", json=offer, timeout=_OFFER_TIMEOUTS)
            except RefusedError as error:
                if error.status != _CONFLICT or attempt == _ATTEMPTS:
                    raise
            else:
                self._sent += len(image.encoded)
                return

    def _missing_of(self, record: Record) -> list[list[PackLocation]]:
        """Whole subtrees are not entered."""
        directories: list[Digest] = []

        def read(digests: Collection[Digest], found: Callable[[Digest, bytes], None]) -> None:
            lack = self._lack_of(digests, record.stream)
            directories.extend(digest for digest in digests if digest in lack.missing)
            self._read_directories([digest for digest in digests if digest in lack.unfinished], found)

        files = self._lack_of(Reachability([record], read).files, record.stream).missing
        return self._batches_of(directories, files)

    def _lack_of(self, digests: Iterable[Digest], stream: str | None = None) -> _Lack:
        """With `stream`, a caller who may not push it learns so before uploading anything."""
        lack, names = _Lack(set(), set()), [digest.hex() for digest in digests]
        for start in range(0, len(names), MAX_DIGESTS):
            asked = names[start : start + MAX_DIGESTS]
            question = {"digests": asked, "stream": stream}
            ask = functools.partial(self._server.ask, "POST", "/missing", json=question)
            match retrying(ask, self._progress, self._deadline):
                case {"missing": list(missing), "partial": list(partial)}:
                    for found, answered in ((lack.missing, missing), (lack.unfinished, missing + partial)):
                        found.update(map(bytes.fromhex, set(map(str, answered)).intersection(asked)))
                case _:
                    raise self._server.malformed()
        return lack

    def _upload(self, record: Record, batches: list[list[PackLocation]]) -> None:
        def publish(pack: str, objects: list[PackedObject], file: IO[bytes]) -> None:
            def from_the_start() -> None:
                file.seek(0)
                headers = {"Content-Type": "application/octet-stream"}
                query = {"stream": record.stream}
                self._server.call("PUT", f"/packs/{pack}", params=query, data=file, headers=headers)

            size = file.tell()
            retrying(from_the_start, self._progress, self._deadline)
            self._sent += size

        with PackFiller[IO[bytes]](tempfile.TemporaryFile, publish, packs.TRANSFER_PACK_SIZE) as filler:
            self._copy(batches, filler, f"push {record.name} to {self._remote}")

    def _send_notes(self, image: Outgoing, listed: ImageFiles) -> bool:
        """False if the image has gone. A refusal fails the push only where it is what the user came for."""
        notes: list[tuple[str, dict[str, object], bool]] = []
        if image.has_later_expiry(listed):
            theirs = listed.expiry(record_id(image.encoded))
            notes.append(("expiry", _offered(image.expiry, theirs), image.is_asked_for))
        if image.has_later_confirmation(self._remote, listed):
            notes.append(("confirmation", confirmation_of(image.latest), False))
        name = image.record.name
        for kind, fields, matters in notes:
            try:
                self._call("PUT", f"/{kind}", json={"name": name, "id": record_id(image.encoded), **fields})
            except RefusedError as error:
                if error.status == _ABSENT:
                    return False
                if error.status not in _OF_ONE_IMAGE:
                    raise
                if matters:
                    self.errors.append(error)
                else:
                    self._progress(Notice(f"the {kind} of {name} is left as it is on {error.message}"))
        return True

    def _call(self, method: str, path: str, **options: Any) -> None:
        retrying(lambda: self._server.call(method, path, **options), self._progress, self._deadline)


def _offered(ours: Expiry, theirs: Expiry) -> dict[str, Any]:
    """A server refuses a decision from the future, and in this store each later one is dated after it."""
    now = time.time()
    if ours.decided > (now + CLOCK_TOLERANCE) * 1e6:
        ours = ours._replace(decided=max(int(now * 1e6), theirs.decided + 1))
    return ours._asdict()


def _tops(record: Record) -> set[Digest]:
    return {record.root.digest, record.log} - {b"", EMPTY_FILE, EMPTY_DIRECTORY}
