"""The images of a remote, read without fetching any object. docs/store-format.md describes its files."""

import contextlib
import functools
import json
import re
import time
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, NamedTuple

from imaginator.deadline import Deadline
from imaginator.errors import ImageNotFoundError
from imaginator.image.record import Record
from imaginator.parallel import map_in_threads
from imaginator.progress import Notice, Progress, silent
from imaginator.store.expiry import Expiry
from imaginator.store.journals.following import Chooser, FollowedImage, StreamView, passing_over_ahead
from imaginator.store.journals.journal import Candidate, Journal
from imaginator.store.layout import FORMAT_VERSION, check_version
from imaginator.store.names import CLOCK_TOLERANCE, Stamp, key_and_stamp, stream_key
from imaginator.store.packs.catalogue import REQUESTS_AT_ONCE
from imaginator.store.records import MAX_RECORD_SIZE
from imaginator.store.remotes.backends.backend import Backend, RemoteError
from imaginator.store.remotes.backends.files import Files
from imaginator.store.remotes.claims import Claim
from imaginator.store.remotes.journals import newest_journals, read_journal, update_journal
from imaginator.store.remotes.listing import (
    ImageFiles,
    confirmation_file,
    group_by_image,
    record_id,
    retired_among,
    retired_file,
    spare_file,
)
from imaginator.store.remotes.pull.record_checks import checked_record

if TYPE_CHECKING:
    from imaginator.store.journals.signatures import Trust

_MAX_CONFIRMATION_SIZE = 1 << 20
_OTHER_PLACE = "a remote starts as a new or empty directory or prefix; a store's own folder cannot be one"


class RemoteImage(NamedTuple):
    record: Record
    """With its latest confirmation."""
    encoded: bytes
    expiry: Expiry


class Remote:
    """Threads may share one. One that nothing was pushed to has no images."""

    is_imageserver = False
    """A Dominator's has none of these files, and is pushed to and pulled from in its own way."""

    def __init__(
        self, backend: Backend, progress: Progress = silent, deadline: Deadline | None = None
    ) -> None:
        self.url = backend.url
        self.files = Files(backend, progress, deadline or Deadline())
        self.backend = backend
        self._progress = progress
        self.trust: Trust | None = None
        """If set, a follower and a pull refuse what it does not vouch for."""
        self.journal_numbers: dict[str, int] = {}
        """By the stream's key, as last listed."""
        self.retired_places: set[tuple[str, Stamp]] = set()
        self._read_journal = functools.lru_cache(256)(functools.partial(read_journal, self.files))
        self._last_read: dict[str, RemoteImage] = {}
        self._exists = False

    def __str__(self) -> str:
        return self.url

    @property
    def is_server(self) -> bool:
        """A server is read like any remote, but checks what it is sent, and collects for itself."""
        return self.url.startswith(("http://", "https://"))

    def working(self, progress: Progress, deadline: Deadline) -> "Remote":
        """The same remote, telling `progress` of retries, and counting bytes from zero."""
        remote = Remote(self.backend, progress, deadline)
        remote._exists, remote.trust = self._exists, self.trust
        return remote

    def newest(self, stream: str, variant: str | None = None) -> Record | None:
        records = self.newest_first(stream)
        return next((record for record in records if variant in (None, record.variant)), None)

    def newest_for(self, stream: str, variant: str, inputs: str) -> Record | None:
        """Trials of other inputs are passed over, or each pull request would hide the team's image."""
        for record in (it for it in self.newest_first(stream) if it.variant == variant):
            if record.inputs == inputs or not self.listed_journal(stream).why_trial(Candidate.of(record)):
                return record
        return None

    def newest_first(self, stream: str) -> Iterator[Record]:
        """With `inputs` and `confirmed` as last pushed. Each record is fetched when it is asked for."""
        listed = self.listing(stream_key(stream)).values() if self.exists() else {}.values()
        for files in reversed(listed):
            if files.record and files.stamp.is_ahead():
                self._progress(Notice(passing_over_ahead(f"{stream}/{files.stamp}")))
            elif image := self.image(files):
                yield image.record

    def images(self, stream: str | None = None) -> Iterator[Record]:
        """By stream, oldest first."""
        listed = self.listing(stream and stream_key(stream)).values() if self.exists() else ()
        images = map_in_threads(
            self.image, (it for it in listed if not it.stamp.is_ahead()), REQUESTS_AT_ONCE
        )
        return (image.record for image in images if image)

    def listing(self, key: str | None = None) -> dict[tuple[str, Stamp], ImageFiles]:
        files = self.files.list("records" if key is None else f"records/{key}")
        self.journal_numbers.update(newest_journals(files))
        self.retired_places |= retired_among(files)
        return group_by_image(files)

    def view(self, stream: str) -> StreamView:
        listing = self.listing(stream_key(stream)) if self.exists() else {}

        @functools.cache
        def named(name: str) -> Record | None:
            listed = listing.get(key_and_stamp(name))
            image = listed and self.image(listed)
            if image:
                self._last_read[name] = image
            return image.record if image else None

        names = [f"{stream}/{it.stamp}" for it in reversed(listing.values()) if it.record]
        ahead = [name for name in names if key_and_stamp(name)[1].is_ahead()]
        return StreamView(self.listed_journal(stream), lambda: names, named, ahead)

    def as_read(self, name: str) -> RemoteImage:
        """The very bytes that a view has given a record for."""
        return self._last_read[name]

    def retired(self, key: str, stamp: Stamp) -> RemoteImage | None:
        """A published image whose files have gone, if the last listing had it."""
        if (key, stamp) not in self.retired_places:
            return None
        encoded = self.files.get(retired_file(key, stamp), MAX_RECORD_SIZE)
        return (
            RemoteImage(checked_record(encoded, self.url, key, stamp), encoded, Expiry()) if encoded else None
        )

    def listed_journal(self, stream: str) -> Journal:
        return self.journal_at(stream_key(stream)) or Journal(stream)

    def journal_at(self, key: str) -> Journal | None:
        """As last listed."""
        return self._read_journal(key, self.journal_numbers.get(key, 0))[1]

    def listed_journals(self) -> list[Journal]:
        return [*filter(None, map_in_threads(self.journal_at, [*self.journal_numbers], REQUESTS_AT_ONCE))]

    def journals(self) -> list[Journal]:
        self.listing()
        return self.listed_journals()

    def update_journal(self, stream: str, change: Callable[[Journal], Journal]) -> Journal:
        return update_journal(self, stream, change)

    @contextlib.contextmanager
    def keeping(self, images: Iterable[str]) -> Iterator[None]:
        with Claim(self.files) as claim:
            if not self.is_server:  # It checks for itself.
                claim.stake((), names := list(images))
                places = set(map(key_and_stamp, names))
                for place, listed in self.listing_of(key for key, _ in places).items():
                    if place in places and listed.condemnations and (encoded := self.record_bytes(listed)):
                        self.files.write(spare_file(*place, claim.writer), encoded)
            yield

    def not_found(self, reference: str) -> ImageNotFoundError:
        return ImageNotFoundError(f'there is no image "{reference}" on {self}', "push it there first")

    def vouch(self, view: StreamView, choice: FollowedImage, again: Chooser) -> None:
        if self.trust and choice.name:
            self.trust.check_record(view.journal, choice.name, self.as_read(choice.name).encoded, self.url)
            self.trust.check_choice(view.journal, choice, again, self.url, view.ahead)

    def listing_of(self, keys: Iterable[str]) -> dict[tuple[str, Stamp], ImageFiles]:
        listings = map_in_threads(self.listing, sorted(set(keys)), REQUESTS_AT_ONCE)
        return {name: files for listing in listings for name, files in listing.items()}

    def record_bytes(self, listed: ImageFiles) -> bytes | None:
        """Unchecked. None if there is no record, or it has been collected meanwhile."""
        record = listed.record
        return record and self.files.get(record.name, min(record.size + 1, MAX_RECORD_SIZE))

    def image(self, listed: ImageFiles) -> RemoteImage | None:
        if (encoded := self.record_bytes(listed)) is None:
            return None
        committed = checked_record(encoded, self.url, listed.key, listed.stamp)
        record = self.confirmed(committed, encoded, listed)
        if self.trust and record != committed:
            # Or anybody could make an old image pass for what today's manifest gives.
            signed = self.trust.state(self.listed_journal(record.stream), self.url).images.get(record.name)
            record = record if signed and signed.has_confirmation(confirmation_of(record)) else committed
        return RemoteImage(record, encoded, listed.expiry(record_id(encoded)))

    def confirmed(self, record: Record, encoded: bytes, listed: ImageFiles) -> Record:
        """A confirmation that is malformed is ignored: that only costs a build."""
        name = confirmation_file(listed.key, listed.stamp, record_id(encoded))
        if any(note.name == name for note in listed.notes):
            try:
                fields = json.loads(self.files.get(name, _MAX_CONFIRMATION_SIZE) or b"")
            except (ValueError, RecursionError):
                return record
            match fields:
                case {"inputs": str(inputs), "confirmed": float(moment)} if (
                    0 <= moment <= time.time() + CLOCK_TOLERANCE
                ):
                    evidence = text if isinstance(text := fields.get("evidence"), str) else ""
                    return record._replace(
                        inputs=inputs, confirmed=moment, evidence=evidence or record.evidence
                    )
        return record

    def confirm(self, record: Record, encoded: bytes, listed: ImageFiles) -> None:
        content = json.dumps(confirmation_of(record))
        self.files.write(confirmation_file(listed.key, listed.stamp, record_id(encoded)), content.encode())

    def exists(self) -> bool:
        """False if the place is empty. Anything else that cannot be used is an error."""
        if self._exists:
            return True
        line = self.files.get("format", 100)
        if line is None and self.files.is_empty():
            return False
        # The format file comes first, so another machine may just have written it.
        match = re.fullmatch(
            rb"imaginator remote ([1-9][0-9]{0,8})\n", line or self.files.get("format", 100) or b""
        )
        if not match:
            raise RemoteError(f"{self.url} is not empty and is not a remote", _OTHER_PLACE)
        check_version(int(match[1]), f"the remote {self.url}", RemoteError)
        self._exists = True
        return True

    def check_exists(self) -> None:
        if not self.exists():
            raise RemoteError(f"there is no remote at {self.url}", "check the URL, or push to it first")

    def create(self) -> None:
        if not self.exists() and not self.files.create("format", b"imaginator remote %d\n" % FORMAT_VERSION):
            self.check_exists()


def confirmation_of(record: Record) -> dict[str, object]:
    return {"inputs": record.inputs, "confirmed": float(record.confirmed), "evidence": record.evidence}
