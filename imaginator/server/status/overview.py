"""The state of every stream. Pages, the API and metrics ask often, so it is worked out once a second.

Only a stream's last outcome is remembered. All else follows from the project, the store and the queue as they
are now, so it cannot outlast its cause.
"""

import contextlib
import enum
import threading
import time
from collections.abc import Hashable, Iterator, Mapping
from datetime import UTC, datetime
from typing import Literal

from imaginator.engine.progress.events import Status
from imaginator.errors import StoreError
from imaginator.server.builds import Outcome, Remark, Value
from imaginator.server.history import History
from imaginator.server.project.loading import Defined
from imaginator.server.queue.build_queue import Activity
from imaginator.store.journals.following import stream_image
from imaginator.store.journals.journal import Candidate
from imaginator.store.store import Store

_FRESH_SECONDS = 1.0


class Condition(enum.StrEnum):
    """How a stream fares, or what a build is doing with it."""

    BUILDING = "building"
    QUEUED = "queued"
    FAILED = "failed"
    INVALID = "invalid"
    """Its chain has errors."""
    BLOCKED = "blocked"
    """A parent failed, or a stream that it copies from."""
    UNBUILT = "unbuilt"
    STALE = "stale"
    """Not confirmed within two cycles, or built on an image that has been replaced."""
    CURRENT = "current"


class Newest(Value):
    """The image that a stream's followers get."""

    name: str
    created: datetime
    confirmed: datetime
    """When it was last known to match the package repositories."""
    size: int
    """The bytes of its files."""
    source_image: str | None


class StreamState(Value):
    """How one stream fares now."""

    name: str
    state: Condition
    """Its `activity` if it has one, and else its `condition`."""
    condition: Condition
    """How it fares, whether or not a build is at it. Never `building` or `queued`."""
    activity: Literal[Condition.BUILDING, Condition.QUEUED] | None = None
    """What a build is doing with it."""
    parent: str | None
    is_bootstrap: bool
    is_automatic: bool
    """Whether each cycle refreshes it."""
    is_defined: bool
    """False if the project does not list it: it was pushed or imported, or only a pattern names it."""
    image: Newest | None
    build: int | None
    """The build that is at it, or else the last."""
    error: Remark | None
    """Why it is invalid, or why its last build failed."""
    copies_from: tuple[str, ...] = ()
    """The streams that its `CopyFrom` names."""
    blocked_by: tuple[str, ...] = ()
    """The failed streams that it is built on or copies from, however far up."""
    behind: str | None = None
    """A newer image of a stream above it, which its own image is not built on yet."""


class Overview:
    def __init__(self, store: Store, history: History) -> None:
        self._store, self._latest = store, history.latest_outcomes()
        self._lock = threading.Lock()
        self._marks: Mapping[str, Hashable] = {}
        self._images: dict[str, tuple[Hashable, Newest | None]] = {}
        self._replacements: dict[str, tuple[Hashable, str | None]] = {}
        self._states: Mapping[str, StreamState] = {}
        self._defined: Mapping[str, Defined] | None = None
        self._expires = 0.0

    def outdate(self) -> None:
        with self._lock:
            self._expires = 0.0

    def note(self, outcome: Outcome) -> bool:
        """Returns whether it is now the stream's last outcome. To be skipped is no recovery."""
        is_hiding = outcome.status is Status.SKIPPED and self.failure_of(outcome.stream)
        if not outcome.is_plain or is_hiding:
            return False
        self._latest[outcome.stream] = outcome
        self.outdate()
        return True

    def forget(self, stream: str) -> None:
        self._latest.pop(stream, None)
        self.outdate()

    def failure_of(self, stream: str) -> Outcome | None:
        latest = self._latest.get(stream)
        return latest if latest and latest.status is Status.FAILED else None

    def failed_streams(self) -> list[str]:
        return list(filter(self.failure_of, list(self._latest)))

    def recent(self, defined: Mapping[str, Defined]) -> Mapping[str, StreamState] | None:
        return self._states if defined is self._defined and time.monotonic() < self._expires else None

    def renew(
        self, defined: Mapping[str, Defined], activity: Activity, stale_after: float
    ) -> Mapping[str, StreamState]:
        """By name."""
        with self._lock:
            if self.recent(defined) is None:
                self._marks = self._store.stream_marks()
                self._images = {name: (mark, self._newest(name, mark)) for name, mark in self._marks.items()}
                stored = (name for name, (_, image) in self._images.items() if image)
                names = sorted({*defined, *stored, *activity.waiting})
                self._states = {name: self._state(name, defined, activity, stale_after) for name in names}
                self._defined, self._expires = defined, time.monotonic() + _FRESH_SECONDS
            return self._states

    def _newest(self, stream: str, mark: Hashable) -> Newest | None:
        known_mark, known = self._images.get(stream, (None, None))
        if mark == known_mark:
            return known
        try:
            record = self._store.follow(stream)
        except StoreError:
            return None  # A damaged image is no good one.
        return Newest(
            name=record.name,
            created=datetime.fromtimestamp(record.created, UTC),
            confirmed=datetime.fromtimestamp(record.confirmed if record.inputs else record.created, UTC),
            size=record.root.size,
            source_image=record.source_image,
        )

    def _state(
        self, name: str, streams: Mapping[str, Defined], activity: Activity, stale_after: float
    ) -> StreamState:
        defined, image = streams.get(name, Defined()), self._image_of(name)
        latest, failure = self._latest.get(name), self.failure_of(name)
        blocked_by = tuple(self._failed_above(name, streams))
        behind = next(filter(None, self._replacements_above(name, streams)), None)
        conditions = {
            Condition.INVALID: defined.errors,
            Condition.FAILED: failure,
            Condition.BLOCKED: blocked_by,
            Condition.UNBUILT: image is None,
            Condition.STALE: behind or (image and time.time() - image.confirmed.timestamp() > stale_after),
        }
        condition = next((each for each, holds in conditions.items() if holds), Condition.CURRENT)
        working, waiting = activity.working.get(name), activity.waiting.get(name)
        doing: Literal[Condition.BUILDING, Condition.QUEUED] | None = (
            Condition.BUILDING if working else Condition.QUEUED if waiting else None
        )
        last_error = failure.error if failure else None
        return StreamState(
            name=name,
            state=doing or condition,
            condition=condition,
            activity=doing,
            parent=self._parent_of(name, defined),
            is_bootstrap=defined.is_bootstrap,
            is_automatic=defined.is_automatic,
            is_defined=name in streams,
            image=image,
            build=working or waiting or (latest.build if latest else None),
            error=Remark.model_validate(defined.errors[0].to_json()) if defined.errors else last_error,
            copies_from=defined.copies_from,
            blocked_by=blocked_by,
            behind=behind,
        )

    def _image_of(self, stream: str) -> Newest | None:
        return self._images.get(stream, (None, None))[1]

    def _parent_of(self, stream: str, defined: Defined) -> str | None:
        if defined.fingerprint:
            return defined.parent
        image = self._image_of(stream)
        return image.source_image.rpartition("/")[0] if image and image.source_image else None

    def _failed_above(self, stream: str, streams: Mapping[str, Defined]) -> Iterator[str]:
        """A success since then shows that the failure was of a variant which this stream does not need."""
        latest = self._latest.get(stream)
        succeeded = latest.finished if latest and latest.image else None
        for needed in streams.get(stream, Defined()).needs:
            if (failure := self.failure_of(needed)) and not (succeeded and succeeded > failure.finished):
                yield needed

    def _replacements_above(self, stream: str, streams: Mapping[str, Defined]) -> Iterator[str | None]:
        """Nearest first. It goes up only while each image is built on what its parent's followers get."""
        seen = set[str]()
        while stream not in seen and (image := self._image_of(stream)) and (source := image.source_image):
            seen.add(stream)
            defined = streams.get(stream, Defined())
            if (parent := self._parent_of(stream, defined)) is None:
                return
            reference = defined.parent_reference if defined.fingerprint else parent
            key = (source, reference, self._marks.get(parent))
            if self._replacements.get(stream, (None, None))[0] != key:
                self._replacements[stream] = key, reference and self._replacement(source, parent, reference)
            yield self._replacements[stream][1]
            if reference != parent or (followed := self._image_of(parent)) is None or followed.name != source:
                return
            stream = parent

    def _replacement(self, source: str, parent: str, reference: str) -> str | None:
        """What a build would now take in place of `source`. Only images of its own variant can replace it."""
        store, followed = self._store, self._image_of(parent)
        name = followed.name if followed else None
        with contextlib.suppress(StoreError):  # Of an image that is gone, the variant is not known.
            if reference != parent:
                name = store.follow(reference).name
            elif name != source:
                old = store.find(source)
                kin = (Candidate.of(it) for it in store.newest_first(parent) if it.variant == old.variant)
                name = stream_image(store.journal(parent), kin, old.arch).name
        return None if name == source else name
