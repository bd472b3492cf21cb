"""`dominator://HOST[:PORT]`: which images an imageserver has, and which of them a follower gets."""

import contextlib
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple, NoReturn, cast

from imaginator.deadline import Deadline
from imaginator.errors import StoreError, TreeError, UsageError
from imaginator.image.record import Record
from imaginator.progress import Notice, Progress, silent
from imaginator.quoting import printable
from imaginator.srpc.credentials import find_credentials
from imaginator.srpc.gob_types import Fields
from imaginator.store.journals.following import StreamView, split_channel
from imaginator.store.journals.journal import Journal
from imaginator.store.names import key_and_stamp, split_name
from imaginator.store.records import DamagedRecordError, decode_record
from imaginator.store.remotes.backends.backend import Backend, RemoteError
from imaginator.store.remotes.dominator.imageserver import (
    ImageServer,
    ImageServerAddress,
    Sha512,
    unless_denied,
)
from imaginator.store.remotes.dominator.metadata import filter_of, foreign_record, name_there
from imaginator.store.remotes.dominator.notes import MAX_NOTES_SIZE, ImageNotes, read_notes
from imaginator.store.remotes.pull.record_checks import record_fault
from imaginator.store.remotes.remote import Remote

DEFAULT_PORT = 6971
_URL = re.compile(
    r"dominator://(\[[0-9a-f:.]+\]|[a-z0-9_-]{1,63}(?:\.[a-z0-9_-]{1,63})*\.?)(?::([0-9]{1,5}))?/?",
    re.IGNORECASE | re.ASCII,
)


class ServedImage(NamedTuple):
    """An image there, without its files."""

    name: str
    """As the server calls it."""
    fields: Fields
    record: Record
    """Without notes, it lacks what only the files tell: the root, the log and the computed files."""
    notes: ImageNotes | None
    has_unread_notes: bool = False
    """A certificate that may only upload cannot read them."""

    @property
    def followed(self) -> Record:
        is_adopted = self.notes and self.record.why_trial and not self.notes.trial
        return self.record._replace(trial="") if is_adopted else self.record


class _NoFiles:
    """In place of a `Backend`, so that whatever would work on a remote's files is refused."""

    def __init__(self, url: str) -> None:
        self.url = url

    def __getattr__(self, name: str) -> NoReturn:
        raise RemoteError(f"{self.url} is an imageserver, which only takes and gives whole images")


class DominatorRemote(Remote):
    is_imageserver = True

    def __init__(
        self, address: ImageServerAddress, progress: Progress = silent, deadline: Deadline | None = None
    ) -> None:
        super().__init__(cast(Backend, _NoFiles(address.url)), progress, deadline)
        self.server = ImageServer(address, progress, deadline or Deadline())
        self.address, self._progress = address, progress
        self._described: dict[str, ServedImage] = {}
        """By the name there, and by the name here."""

    def working(self, progress: Progress, deadline: Deadline) -> "DominatorRemote":
        if self.trust:
            self._refuse("signatures")
        return DominatorRemote(self.address, progress, deadline)

    def exists(self) -> bool:
        self.server.connect()
        return True

    def _refuse(self, what: str) -> NoReturn:
        hint = "use a directory, S3 or an imaginator server for that, and push here what the fleet is to run"
        raise UsageError(f"{self} is an imageserver, which keeps no {what}", hint)

    def view(self, stream: str) -> StreamView:
        """In the order of the uploads, which is the one that the fleet's own tools go by."""
        if self.trust:
            self._refuse("signatures")
        if split_channel(stream) and not self.server.last_uploaded(stream):
            self._refuse("channels")

        def named(name: str) -> Record | None:
            image = self.find(name)
            return image and image.followed

        return StreamView(Journal(stream), lambda: (it.record.name for it in self.last_first(stream)), named)

    def newest_first(self, stream: str) -> Iterator[Record]:
        """Only what this program has pushed can be current."""
        return (image.record for image in self.last_first(stream) if image.notes)

    def last_first(self, stream: str) -> Iterator[ServedImage]:
        """Most callers want only the first, which needs no listing."""
        last = self.server.last_uploaded(stream)
        if last and last.rpartition("/")[0] != stream:
            raise RemoteError(f"{self} gives {printable(last)} as the latest image of {stream}")
        # A name such as base/v1 is an image's there, and would be a stream's here.
        if image := self.describe(last or stream):
            yield image
        if last:
            yield from reversed(self._in_upload_order(it for it in self.server.names(stream) if it != last))

    def find(self, name: str) -> ServedImage | None:
        """By the name that it has here."""
        if image := self.describe(name):
            return image
        stream = name.rpartition("/")[0]
        renamed = (it for it in self.server.names(stream) if not split_name(it))
        return next((it for it in self._in_upload_order(renamed) if it.record.name == name), None)

    def describe(self, name: str) -> ServedImage | None:
        if name not in self._described and (fields := self.server.image(name, with_files=False)):
            try:
                image = self._checked(name, fields)
            except (TreeError, DamagedRecordError) as error:
                raise self.unsound(name, error.message) from error
            self._described[name] = self._described[image.record.name] = image
        return self._described.get(name)

    def unsound(self, name: str, fault: str) -> StoreError:
        return StoreError(f"the image {printable(name)} on {self} is refused: {fault}")

    def _in_upload_order(self, names: Iterable[str]) -> list[ServedImage]:
        images: list[ServedImage] = []
        for name in names:
            with self._passing_over_faults():
                images += filter(None, [self.describe(name)])
        return sorted(images, key=lambda image: image.fields["CreatedOn"] or 0)

    @contextlib.contextmanager
    def _passing_over_faults(self) -> Iterator[None]:
        try:
            yield
        except RemoteError:
            raise
        except StoreError as error:
            self._progress(Notice(f"warning: {error.message}"))

    def _checked(self, name: str, fields: Fields) -> ServedImage:
        notes, unread = None, annotation_of(fields, "ReleaseNotes")
        if unread:
            with unless_denied():
                notes, unread = read_notes(self.server.get_small_object(unread, MAX_NOTES_SIZE)), None
        notes = notes if notes and notes.name == name else None
        record = foreign_record(name, fields) if notes is None else _record_in(notes, fields)
        if fault := record_fault(record, key_and_stamp(record.name)[1]):
            raise TreeError(fault)
        return ServedImage(name, fields, record, notes, bool(unread))


def annotation_of(image: Fields, field: str) -> Sha512 | None:
    sha512: Sha512 | None = (image[field] or {}).get("Object")
    return sha512


def _record_in(notes: ImageNotes, fields: Fields) -> Record:
    record = decode_record(notes.encoded_record, "in its release notes", *key_and_stamp(notes.record_name))
    if name_there(record) != notes.name or record.filter != filter_of(fields):
        raise TreeError("its release notes are those of another image")
    return record


def open_imageserver(url: str, settings: Mapping[str, str]) -> DominatorRemote:
    match = _URL.fullmatch(url)
    if not match or not 0 < (port := int(match[2] or DEFAULT_PORT)) < 1 << 16:
        raise UsageError(
            "that is not the URL of an imageserver", "write dominator://HOST or dominator://HOST:PORT"
        )
    host = match[1].lower()
    shown = f"dominator://{host}" + (f":{port}" if port != DEFAULT_PORT else "")
    return DominatorRemote(ImageServerAddress(shown, host.strip("[]"), port, find_credentials(settings)))
