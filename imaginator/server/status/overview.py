"""The state of every stream. Pages, the API and metrics ask often, so it is worked out once a second."""

import enum
import threading
import time
from collections.abc import Hashable, Mapping
from datetime import UTC, datetime

from imaginator.engine.progress.events import Status
from imaginator.errors import StoreError
from imaginator.server.builds import Outcome, Remark, Value
from imaginator.server.project.loading import Defined
from imaginator.server.queue.build_queue import Activity
from imaginator.store.store import Store

_FRESH_SECONDS = 1.0


class Condition(enum.StrEnum):
    BUILDING = "building"
    QUEUED = "queued"
    FAILED = "failed"
    INVALID = "invalid"
    """Its chain has errors."""
    BLOCKED = "blocked"
    """A parent failed, or a stream that it copies from."""
    UNBUILT = "unbuilt"
    STALE = "stale"
    """Not confirmed within two cycles."""
    CURRENT = "current"


class Newest(Value):
    name: str
    created: datetime
    confirmed: datetime
    """When it was last known to match the package repositories."""
    size: int
    source_image: str | None


class StreamState(Value):
    name: str
    state: Condition
    parent: str | None
    is_bootstrap: bool
    is_automatic: bool
    is_defined: bool
    """False if the project does not list it: it was pushed or imported, or only a pattern names it."""
    image: Newest | None
    build: int | None
    """The build that is at it, or else the last."""
    error: Remark | None
    copies_from: tuple[str, ...] = ()
    """The streams that its `CopyFrom` names."""


class Overview:
    def __init__(self, store: Store, latest: dict[str, Outcome]) -> None:
        self._store, self._latest = store, latest
        self._lock = threading.Lock()
        self._images: dict[str, tuple[Hashable, Newest | None]] = {}
        self._states: Mapping[str, StreamState] = {}
        self._expires = 0.0

    def outdate(self) -> None:
        with self._lock:
            self._expires = 0.0

    def note(self, outcome: Outcome) -> None:
        if outcome.is_plain:
            self._latest[outcome.stream] = outcome

    def recent(self) -> Mapping[str, StreamState] | None:
        return self._states if time.monotonic() < self._expires else None

    def renew(
        self, defined: Mapping[str, Defined], activity: Activity, stale_after: float
    ) -> Mapping[str, StreamState]:
        """By name."""
        with self._lock:
            if self.recent() is None:
                marks = self._store.stream_marks()
                self._images = {name: (mark, self._newest(name, mark)) for name, mark in marks.items()}
                stored = (name for name, (_, image) in self._images.items() if image)
                names = sorted({*defined, *stored, *activity.waiting})
                self._states = {
                    name: self._state(name, defined.get(name), activity, stale_after) for name in names
                }
                self._expires = time.monotonic() + _FRESH_SECONDS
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
        self, name: str, defined: Defined | None, activity: Activity, stale_after: float
    ) -> StreamState:
        image, latest = self._images.get(name, (None, None))[1], self._latest.get(name)
        errors = defined.errors if defined else ()
        conditions = {
            Condition.BUILDING: name in activity.working,
            Condition.QUEUED: name in activity.waiting,
            Condition.INVALID: errors,
            Condition.FAILED: latest and latest.status is Status.FAILED,
            Condition.BLOCKED: latest and latest.status is Status.SKIPPED,
            Condition.UNBUILT: image is None,
            Condition.STALE: image and time.time() - image.confirmed.timestamp() > stale_after,
        }
        last_error = latest.error if latest else None
        stored_parent = image.source_image.rpartition("/")[0] if image and image.source_image else None
        return StreamState(
            name=name,
            state=next((condition for condition, holds in conditions.items() if holds), Condition.CURRENT),
            parent=defined.parent if defined and defined.fingerprint else stored_parent,
            is_bootstrap=bool(defined and defined.is_bootstrap),
            is_automatic=bool(defined and defined.is_automatic),
            is_defined=defined is not None,
            image=image,
            build=activity.working.get(name)
            or activity.waiting.get(name)
            or (latest.build if latest else None),
            error=Remark.model_validate(errors[0].to_json()) if errors else last_error,
            copies_from=defined.copies_from if defined else (),
        )
