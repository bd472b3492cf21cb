"""Takes what is pushed into the server's store. An image is pulled from its uploads, with a pull's checks."""

import base64
import contextlib
import json
import os
import shutil
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from blake3 import blake3

from imaginator.deadline import Deadline
from imaginator.errors import ImageNotFoundError, StoreError, UsageError
from imaginator.filesystem.atomic_file import AtomicFile, remove_abandoned
from imaginator.image.objects import Digest
from imaginator.image.record import Owners, Record
from imaginator.progress import silent
from imaginator.server.access.rights import Caller, check_may_build, check_may_change
from imaginator.server.errors import ConflictError, NoRoomError
from imaginator.server.remote import messages
from imaginator.store.expiry import Expiry
from imaginator.store.index import Index
from imaginator.store.layout import FORMAT_VERSION
from imaginator.store.names import CLOCK_TOLERANCE, key_and_stamp, split_name
from imaginator.store.packs.pack import DamagedPackError, PackedObject, read_table
from imaginator.store.records import read_record_file
from imaginator.store.remotes.backends.backend import Listed
from imaginator.store.remotes.backends.directory import Directory
from imaginator.store.remotes.backends.http import MAX_UPLOAD_SIZE
from imaginator.store.remotes.claims import ABANDONED_AFTER
from imaginator.store.remotes.listing import confirmation_file, expiry_file, record_file, record_id
from imaginator.store.remotes.packs import pack_file, writer_of
from imaginator.store.remotes.pull.fetching import Fetcher
from imaginator.store.remotes.pull.pulling import pull
from imaginator.store.remotes.pull.record_checks import checked_record
from imaginator.store.remotes.remote import Remote
from imaginator.store.remotes.transfer import TransferError, name_conflict, supersedes
from imaginator.store.store import Store
from imaginator.units import format_size

_SENDER = "upload"
QUOTA = MAX_UPLOAD_SIZE
"""For each user."""
RESERVE = 2 << 30
"""Pushes leave this much of a disk free for builds, or a twentieth of a small one."""
# Tables are read into memory, so small packs and small objects count for more than their bytes.
_LEAST_PACK_SIZE = 4 << 20
_LEAST_OBJECT_SIZE = 32 << 10
_CHECK_EVERY = 16 << 20
_UNFINISHED = ".unfinished-"


def _check_room(folder: Path, size: int) -> None:
    disk = shutil.disk_usage(folder)
    if disk.free - size < min(RESERVE, disk.total // 20):
        raise NoRoomError("the server's disk is nearly full", "expire or delete images there")


class Uploads:
    """One user's, laid out as a remote's packs. Where a name has its writer there, it counts the objects.

    They wait outside the store, which takes only what a sound image needs.
    """

    def __init__(self, state_directory: Path, user: str) -> None:
        self.folder = state_directory.absolute() / "uploads" / blake3(user.encode()).hexdigest(16)
        self._packs = self.folder / "packs"

    def prepare(self) -> None:
        """Also clears away what anybody has abandoned."""
        top = self.folder.parent
        for folder in (top.parent, top, self.folder, self._packs):
            folder.mkdir(0o700, parents=True, exist_ok=True)
        for folder in top.glob("*/packs"):
            remove_abandoned(folder, _UNFINISHED)
            for path in folder.glob("*.pack"):
                with contextlib.suppress(FileNotFoundError):
                    if path.stat().st_mtime < time.time() - ABANDONED_AFTER:
                        path.unlink()

    def digests(self) -> set[Digest]:
        return {packed.digest for _, table in self._tables() for packed in table}

    def size(self) -> int:
        return sum(size for _, size in self._sizes())

    def check_quota(self, coming: int = 0) -> None:
        """Uploads that are under way count too."""
        used = sum(
            _weight(size, int(writer_of(path.stem), 16) if path.suffix == ".pack" else 0)
            for path, size in self._sizes()
        )
        if used + coming > QUOTA:
            raise NoRoomError(
                f"your unfinished pushes would take more than {format_size(QUOTA)} of the server",
                "finish them, or wait a day for them to be dropped",
            )

    def drop_taken(self, index: Index) -> None:
        for path, table in self._tables():
            digests = list({packed.digest for packed in table})
            if len(index.stored(digests)) == len(digests):
                path.unlink(missing_ok=True)

    def drop_named_in(self, message: str) -> None:
        """A damaged pack would pass for its objects, which would then never be sent again."""
        for path in self._packs.glob("*.pack"):
            if path.name in message:
                path.unlink(missing_ok=True)

    @contextlib.contextmanager
    def receiving(self, size: int) -> Iterator["PackUpload"]:
        """`size` is what the sender says, or 0."""
        self.prepare()
        self.check_quota(size)
        _check_room(self.folder, size)
        with AtomicFile(self._packs, _UNFINISHED) as file:
            yield PackUpload(self, file)

    def _sizes(self) -> Iterator[tuple[Path, int]]:
        for path in self._packs.glob("*"):
            with contextlib.suppress(FileNotFoundError):
                yield path, path.stat().st_size

    def _tables(self) -> Iterator[tuple[Path, list[PackedObject]]]:
        for path in self._packs.glob("*.pack"):
            try:
                table = _table_of(path, path.name)
            except (FileNotFoundError, DamagedPackError):
                path.unlink(missing_ok=True)
            else:
                yield path, table


class PackUpload:
    def __init__(self, uploads: Uploads, file: AtomicFile) -> None:
        self._uploads, self._file = uploads, file
        self._hasher = blake3()
        self._size = self._checked = 0

    def write(self, data: bytes) -> None:
        self._hasher.update(data)
        self._file.write(data)
        self._size += len(data)
        if self._size - self._checked >= _CHECK_EVERY:
            self._checked = self._size
            self._uploads.check_quota()
            _check_room(self._uploads.folder, 0)

    def finish(self, digest: str) -> None:
        """Objects are unpacked later, when an image has said how large each may be."""
        if self._hasher.hexdigest() != digest:
            raise UsageError(f"the pack {digest} does not match its hash")
        try:
            count = len(_table_of(self._file.path, digest))
        except DamagedPackError as error:
            raise UsageError(error.message) from error
        self._uploads.check_quota(_weight(self._size, count) - _weight(self._size, 0))
        self._file.publish(self._uploads.folder / pack_file(f"{digest}-{count:016x}"))


def _weight(size: int, objects: int) -> int:
    return max(size, _LEAST_PACK_SIZE, objects * _LEAST_OBJECT_SIZE)


def _table_of(path: Path, name: str) -> list[PackedObject]:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        return read_table(descriptor, name)
    finally:
        os.close(descriptor)


class Intake:
    def __init__(self, store: Store, builders_of: Callable[[str], Owners]) -> None:
        self._store, self._builders_of = store, builders_of

    def check_may_push(self, caller: Caller, stream: str) -> None:
        check_may_build(caller, stream, self._builders_of(stream))

    def take_image(
        self, caller: Caller, uploads: Uploads, offer: messages.OfferedImage, deadline: Deadline
    ) -> None:
        """One that the store has only gets back what it has lost: its notes have their own rights."""
        store = self._store
        self.check_may_push(caller, _stream_of(offer.name))
        record, encoded = _decoded(offer)
        remote = Remote(_Offer(uploads, offer, encoded))
        ours = read_record_file(store.layout.record(*key_and_stamp(offer.name)))
        if ours not in (None, encoded):
            conflict = name_conflict(offer.name, "the server")
            raise ConflictError(f"the server has another image named {offer.name}", conflict.hint)
        uploads.prepare()
        _check_room(store.path, uploads.size() + len(encoded))
        try:
            if ours is None:
                pull(store, remote, [offer.name], silent, deadline, with_sources=False)
            else:
                self._mend(record, remote, deadline)
        except TransferError as error:
            uploads.drop_named_in(error.message)
            raise ConflictError(error.message.replace(remote.url, _SENDER), "push again") from error
        uploads.drop_taken(store.index)

    def take_expiry(self, caller: Caller, note: messages.NewExpiry) -> None:
        record, expiry = self._find(note.name, note.id), _checked_expiry(note)
        check_may_change(caller, record)
        self._store.update_expiry(record.name, lambda old: max(old, expiry, key=Expiry.precedence))

    def take_confirmation(self, caller: Caller, note: messages.NewConfirmation) -> None:
        self.check_may_push(caller, _stream_of(note.name))
        record = self._find(note.name, note.id)
        _check_not_ahead(note.confirmed, "confirmation")
        if supersedes(record._replace(inputs=note.inputs, confirmed=note.confirmed), record):
            self._store.confirm(record, note.inputs, note.confirmed, note.evidence)

    def _mend(self, record: Record, remote: Remote, deadline: Deadline) -> None:
        with self._store.keeping_objects(deadline, silent):
            fetcher = Fetcher(self._store, remote, silent, deadline)
            if errors := fetcher.complete([record]):
                raise TransferError([*errors.values()], [])
            self._store.index.mark_whole(fetcher.whole, deadline)

    def _find(self, name: str, identity: str) -> Record:
        """A name can be used again, so a note says which record it is of."""
        _stream_of(name)
        encoded = read_record_file(self._store.layout.record(*key_and_stamp(name)))
        if encoded is None or record_id(encoded) != identity:
            raise ImageNotFoundError(f"the server does not have this {name}", "push it again")
        return self._store.find(name)


class _Offer(Directory):
    """A remote with one image, whose packs are the uploads."""

    def __init__(self, uploads: Uploads, offer: messages.OfferedImage, encoded: bytes) -> None:
        super().__init__(uploads.folder)
        (key, stamp), identity = key_and_stamp(offer.name), record_id(encoded)
        self._offered = {
            "format": b"imaginator remote %d\n" % FORMAT_VERSION,
            record_file(key, stamp): encoded,
            confirmation_file(key, stamp, identity): _encoded_confirmation(offer.confirmation),
        }
        if offer.expiry.decided:
            self._offered[expiry_file(key, stamp, identity, _checked_expiry(offer.expiry))] = b""

    def list(self, folder: str) -> list[Listed]:
        offered = [Listed(name, len(content), 0.0) for name, content in self._offered.items()]
        return [it for it in offered if it.name.startswith(f"{folder}/")] or super().list(folder)

    def read(self, name: str, length: int, offset: int) -> bytes:
        if name in self._offered:
            return self._offered[name][offset : offset + length]
        return super().read(name, length, offset)


def _stream_of(name: str) -> str:
    if (parts := split_name(name)) is None:
        raise UsageError(f"{name!r} is not the name of an image")
    return parts[0]


def _decoded(offer: messages.OfferedImage) -> tuple[Record, bytes]:
    try:
        encoded = base64.b64decode(offer.record, validate=True)
        return checked_record(encoded, _SENDER, *key_and_stamp(offer.name)), encoded
    except ValueError as error:
        raise UsageError(f"the record of {offer.name} is not in base64") from error
    except StoreError as error:
        raise UsageError(error.message) from error


def _encoded_confirmation(note: messages.ConfirmationNote) -> bytes:
    _check_not_ahead(note.confirmed, "confirmation")
    return json.dumps(
        {"inputs": note.inputs, "confirmed": note.confirmed, "evidence": note.evidence}
    ).encode()


def _checked_expiry(note: messages.ExpiryNote) -> Expiry:
    _check_not_ahead(note.decided / 1e6, "expiry")
    # The name of an expiry's file cannot hold -0.0.
    return Expiry(None if note.expires is None else abs(note.expires), note.decided)


def _check_not_ahead(moment: float, what: str) -> None:
    """It would win over every later one."""
    if moment > time.time() + CLOCK_TOLERANCE:
        raise UsageError(
            f"the {what} is dated more than a day ahead of the server's clock", "check both clocks"
        )
