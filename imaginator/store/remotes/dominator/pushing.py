"""A push to an imageserver, image by image: the objects that it lacks, and then the table of inodes.

Whatever is uploaded last becomes a stream's latest image there, and the fleet may follow that. So a trial, a
revoked image, and one that is older than what the server has, go only if the user has named them in full.
"""

import functools
import hashlib
import itertools
import math
import time
from collections.abc import Collection, Iterator
from typing import cast

from imaginator.errors import StoreError, TreeError
from imaginator.image import paths
from imaginator.image.objects import EMPTY_FILE, Digest, is_sparse
from imaginator.image.record import Record
from imaginator.image.tree import Tree
from imaginator.progress import Meter, Notice
from imaginator.srpc.errors import DENIED
from imaginator.srpc.gob_types import Fields
from imaginator.store.journals.journal import Candidate
from imaginator.store.names import key_and_stamp
from imaginator.store.remotes.backends.backend import RemoteError
from imaginator.store.remotes.backends.files import retrying
from imaginator.store.remotes.dominator.hashes import HashedObject, ObjectHashes
from imaginator.store.remotes.dominator.imageserver import ImageServerRefusalError, Sha512, Upload
from imaginator.store.remotes.dominator.inodes import Entries, computed_sources, file_system_of
from imaginator.store.remotes.dominator.metadata import ORIGIN_KEY, fields_of, is_foreign, name_there
from imaginator.store.remotes.dominator.notes import ImageNotes, lost_attributes
from imaginator.store.remotes.dominator.remote import DominatorRemote, ServedImage, annotation_of
from imaginator.store.remotes.pull.record_checks import record_fault
from imaginator.store.remotes.push.outgoing import Outgoing, Push
from imaginator.store.remotes.transfer import Transfer, left_out, name_conflict, refused_source

_ATTEMPTS = 3
_PATHS_SHOWN = 5
_XATTRS = {
    b"security.capability": "capabilities",
    b"system.posix_acl_access": "ACLs",
    b"system.posix_acl_default": "ACLs",
}


class DominatorPush(Push):
    @property
    def _there(self) -> DominatorRemote:
        return cast(DominatorRemote, self._remote)

    def _push(self) -> None:
        copied: list[str] = []
        present: list[str] = []
        try:
            for image in self._oldest_first():
                record = image.record
                try:
                    if served := self._there.describe(name_there(record)):
                        self._compare_with(image, served)
                        present.append(record.name)
                    elif record.source_image in self._refused:
                        self._refuse(record, refused_source(record))
                    elif not self._stays_here(image):
                        self._send(image)
                        copied.append(record.name)
                except ImageServerRefusalError as error:
                    self._note_refusal(image, error)
                except RemoteError:
                    raise
                except TreeError as error:
                    self._refuse(record, left_out(record.name, error))
                except StoreError as error:
                    self._refuse(record, error)
        finally:
            self.transfer = Transfer(self._remote.url, tuple(copied), tuple(present), self._there.server.sent)

    def _oldest_first(self) -> list[Outgoing]:
        """Within each stream. A source may then come after its child, which the server does not mind."""
        wanted = [image for image in self._images if image.is_wanted]
        ranks = {stream: rank for rank, stream in enumerate(dict.fromkeys(it.record.stream for it in wanted))}
        return sorted(wanted, key=lambda it: (ranks[it.record.stream], key_and_stamp(it.record.name)[1]))

    def _compare_with(self, image: Outgoing, served: ServedImage) -> None:
        record = image.record
        if not self._is_same(image, served):
            raise name_conflict(record.name, self._remote.url)
        if self._store.journal(record.stream).revocation_of(Candidate.of(record)):
            self._warn(f'{record.name} is revoked, and {self._remote} still has it: use "imagetool delete"')
            return
        ours, there = image.expiry.expires or math.inf, served.fields["ExpiresAt"] or math.inf
        if ours > there + 1:
            self._there.server.change_expiry(served.name, image.expiry.expires)
        elif ours < there - 1 and image.is_asked_for:
            self._warn(f"{record.name} expires later on {self._remote}, which cannot shorten an image's life")

    def _is_same(self, image: Outgoing, served: ServedImage) -> bool:
        record = image.record
        if served.notes:
            return served.notes.encoded_record == image.encoded
        if is_foreign(record) and record.extra[ORIGIN_KEY] == served.record.extra[ORIGIN_KEY]:
            return True
        if not served.has_unread_notes:
            return False
        notes = self._notes(image, *self._files_of(record))
        return annotation_of(served.fields, "ReleaseNotes") == hashlib.sha512(notes).digest()

    def _files_of(self, record: Record) -> tuple[Entries, dict[bytes, str]]:
        tree = Tree(record.root, self._store.objects)
        return dict(tree.walk()), computed_sources(tree, record.computed_files)

    def _notes(self, image: Outgoing, entries: Entries, computed: Collection[bytes]) -> bytes:
        record, attributes = image.record, lost_attributes(entries, computed)
        trial = self._store.journal(record.stream).why_trial(Candidate.of(record))
        return ImageNotes(name_there(record), record.name, image.encoded, trial, attributes).encode()

    def _stays_here(self, image: Outgoing) -> bool:
        """Says why, unless it is only a source."""
        record, expires = image.record, image.expiry.expires
        reason: str | None
        if fault := record_fault(record, key_and_stamp(record.name)[1]):
            raise StoreError(f"{record.name} could never be pulled: {fault}")
        if expires is not None and expires <= time.time():
            if image.is_named:
                raise _expired(record, self._remote.url)
            reason, remedy = "it has expired", f'"imaginator expire {record.name}" can put that off'
        elif image.is_named or not (reason := self._why_not_latest(image)):
            return False
        else:
            remedy = "give its full name to push it all the same"
        if image.is_asked_for:
            self._warn(f"{record.name} is not pushed to {self._remote}, since {reason}; {remedy}")
        return True

    def _why_not_latest(self, image: Outgoing) -> str | None:
        record, journal = image.record, self._store.journal(image.record.stream)
        if journal.revocation_of(Candidate.of(record)):
            return "it is revoked"
        if trial := journal.why_trial(Candidate.of(record)):
            return f"it is a trial ({trial}), and would become the latest image there"
        for served in self._there.last_first(record.stream):
            theirs = Candidate.of(served.followed)
            if journal.why_trial(theirs) or journal.revocation_of(theirs):
                continue
            # The Go imaginator names its images in local time.
            if served.notes or served.has_unread_notes:
                is_newer = key_and_stamp(theirs.name)[1] > key_and_stamp(record.name)[1]
            else:
                is_newer = served.record.created > max(record.created, image.latest.confirmed)
            return (
                f"it would take the place of the newer {served.name} as the latest image"
                if is_newer
                else None
            )
        return None

    def _send(self, image: Outgoing) -> None:
        record, server = image.record, self._there.server
        entries, computed = self._files_of(record)
        for loss in _losses(entries):
            self._warn(f"{self._remote} cannot hold {loss} in {record.name}: its fleet will not get them")
        server.make_directory(record.stream)
        name, notes = name_there(record), self._notes(image, entries, computed)
        notes_hash = hashlib.sha512(notes).digest()
        with ObjectHashes(self._store.layout.remotes) as hashes:
            objects = self._hashed(record, entries, hashes)
        sha512s = {digest: it.sha512 for digest, it in objects.items()}
        uploads = {
            it.sha512: Upload(it.sha512, it.size, functools.partial(self._store.objects.read_file, it.digest))
            for it in objects.values()
        } | {notes_hash: Upload(notes_hash, len(notes), lambda: [notes])}
        fields = fields_of(record, self._source_there(record), image.expiry.expires) | {
            "FileSystem": file_system_of(entries, computed, sha512s),
            "BuildLog": {"Object": sha512s[record.log]} if record.log in sha512s else None,
            "ReleaseNotes": {"Object": notes_hash},
        }
        try:
            retrying(lambda: self._deliver(name, fields, uploads), self._progress, self._deadline)
        except ImageServerRefusalError as error:
            if "mismatch" in error.answer:
                hashes.discard()
            # Another push of this image, or this one before its connection was cut, may have added it.
            if "already exists" not in error.answer:
                raise
        # It drops an image that has expired by its own clock, and reports success.
        if not (served := self._there.describe(name)):
            raise _expired(record, self._remote.url)
        if not self._is_same(image, served):
            raise name_conflict(record.name, self._remote.url)

    def _hashed(self, record: Record, entries: Entries, hashes: ObjectHashes) -> dict[Digest, HashedObject]:
        """In walk order, which is that of the packs."""
        sizes = {entry.digest: entry.size for entry in entries.values() if entry.is_file and entry.size}
        if record.log not in (b"", EMPTY_FILE):
            sizes.setdefault(record.log, 0)
        known = hashes.by_digest([*sizes])
        unknown = [digest for digest in sizes if digest not in known or is_sparse(digest)]
        meter = Meter(self._progress, f"hash {record.name}", sum(sizes[digest] for digest in unknown))
        for digest in unknown:
            if not is_sparse(digest):
                known[digest] = hashes.work_out(self._deadline.checked(self._store.objects.read_file(digest)))
            # Older images give a sparse file a plain digest.
            if is_sparse(digest) or known[digest].digest != digest:
                raise _too_sparse(next(path for path, entry in entries.items() if entry.digest == digest))
            meter.add(sizes[digest])
        return {digest: known[digest] for digest in sizes}

    def _deliver(self, name: str, fields: Fields, uploads: dict[Sha512, Upload]) -> None:
        """A server that is short of space may collect objects before the image names them."""
        server = self._there.server
        for attempt in itertools.count(1):
            lacking = [*uploads] if attempt == _ATTEMPTS else server.missing([*uploads])
            if lacking:
                server.add_objects(self._metered([uploads[sha512] for sha512 in lacking], name))
            try:
                server.add_image(name, fields)
            except ImageServerRefusalError as error:
                if "not available" not in error.answer or attempt == _ATTEMPTS:
                    raise
            else:
                return

    def _metered(self, uploads: list[Upload], name: str) -> Iterator[Upload]:
        meter = Meter(self._progress, f"push {name} to {self._remote}", sum(it.size for it in uploads))
        for upload in uploads:
            yield upload
            meter.add(upload.size)

    def _source_there(self, record: Record) -> str | None:
        match record.extra.get(ORIGIN_KEY):
            case {"SourceImage": str(name)} if is_foreign(record):
                return name
        sources = (it.record for it in self._images if it.record.name == record.source_image)
        return next(map(name_there, sources), record.source_image)

    def _note_refusal(self, image: Outgoing, error: ImageServerRefusalError) -> None:
        name = image.record.name
        if error.answer == DENIED:
            raise error
        if "previously deleted" not in error.answer:
            self.errors.append(StoreError(f"{name}: {error.message}", error.hint))
        elif image.is_asked_for:
            message = f"{name} was deleted on {self._remote}, which never takes a name again"
            hint = f'run "imaginator delete {name}" and build again, which gives the image a new name'
            self.errors.append(StoreError(message, hint))

    def _warn(self, message: str) -> None:
        self._progress(Notice(f"warning: {message}"))


def _expired(record: Record, url: str) -> StoreError:
    hint = f'put its expiry off with "imaginator expire {record.name}"'
    return StoreError(f"{record.name} has expired, and {url} drops such an image", hint)


def _too_sparse(path: bytes) -> TreeError:
    return TreeError(
        f"{paths.shown(path)} has over a gigabyte of holes, which an imageserver would hold in memory",
        "drop the file with FilterLines",
    )


def _losses(entries: Entries) -> Iterator[str]:
    lost: dict[str, dict[bytes, None]] = {}
    for path, entry in entries.items():
        for key, _ in entry.xattrs:
            lost.setdefault(_XATTRS.get(key, "extended attributes"), {})[path] = None
    for what, where in sorted(lost.items()):
        shown = ", ".join(map(paths.shown, itertools.islice(where, _PATHS_SHOWN)))
        more = len(where) - _PATHS_SHOWN
        yield f"the {what} of {shown}" + (f" and {more:,} more" if more > 0 else "")
