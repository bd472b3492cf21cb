"""Starts the builds that nobody asks for: cycles on the schedule, and those that a push calls for."""

import itertools
import threading
from datetime import datetime, timedelta

from cronsim import CronSim, CronSimError

from imaginator.engine.cache.keys import key_of
from imaginator.engine.request import DEFAULT_MAX_SOURCE_AGE
from imaginator.errors import ImaginatorError, UsageError
from imaginator.server.builds import Build, BuildRequest, BuildState, Cause, now
from imaginator.server.history import History
from imaginator.server.project.loading import Loader
from imaginator.server.queue.build_queue import BuildQueue
from imaginator.server.scheduling.pauses import Pausable, Pauses

_DEFAULT_RELOAD_SECONDS = 300
LEAST_PATIENCE_SECONDS = 3600.0


class Schedule:
    """When cycles are due, and how fresh each must make the images."""

    def __init__(self, interval: float, cron: str | None) -> None:
        """A cron expression is in UTC, and takes the place of the interval."""
        self._interval, self._cron = interval, cron
        try:
            if cron is not None and self.after(now()) is None:
                raise CronSimError("no such day ever comes")
        except CronSimError as error:
            hint = 'write five fields, such as "0 */6 * * *"'
            raise UsageError(f'"{cron}" is not a cron expression: {error}', hint) from None

    def after(self, last: datetime | None) -> datetime | None:
        """The first cycle is due at once. So is one that was missed while the server was down."""
        if self._cron is None and not self._interval:
            return None
        if last is None or last > now():
            return now()
        return (
            last + timedelta(seconds=self._interval)
            if self._cron is None
            else next(CronSim(self._cron, last), None)
        )

    def max_source_age(self, last: datetime | None, moment: datetime) -> float:
        """Well below the time since the last cycle, or what that confirmed would still pass for fresh."""
        since = (moment - last).total_seconds() if last else DEFAULT_MAX_SOURCE_AGE
        return max(0.0, min(since / 2, DEFAULT_MAX_SOURCE_AGE))

    def lifetime(self, moment: datetime) -> float:
        """Until the second cycle from now."""
        if self._cron is None:
            return 2 * (self._interval or DEFAULT_MAX_SOURCE_AGE)
        return (
            max(itertools.islice(CronSim(self._cron, moment), 2), default=moment) - moment
        ).total_seconds()


class Cycles:
    def __init__(
        self, schedule: Schedule, loader: Loader, queue: BuildQueue, pauses: Pauses, history: History
    ) -> None:
        self._schedule, self._loader, self._queue = schedule, loader, queue
        self._pauses, self._history = pauses, history
        self._noting = threading.Lock()
        self._reloaded, self._is_reload_wanted = now(), False
        if history.note("fingerprints") is None:
            history.set_note("fingerprints", self._fingerprints())

    def last(self) -> datetime | None:
        text = self._history.note("last cycle")
        return datetime.fromisoformat(text) if text else None

    def next(self) -> datetime | None:
        due, pause = self._schedule.after(self.last()), self._pauses.of(Pausable.AUTOMATIC)
        return max(due, pause.until) if due and pause else due

    def note_push(self) -> None:
        """It is acted on in the next round that is not paused, even after a restart."""
        with self._noting:
            self._history.set_note("pushes heard", self._history.note("pushes heard", 0) + 1)

    def reload_soon(self) -> None:
        self._is_reload_wanted = True

    def do_what_is_due(self) -> None:
        heard, due = self._history.note("pushes heard", 0), self.next()
        is_pushed = heard != self._history.note("pushes built", 0) and not self._pauses.of(Pausable.AUTOMATIC)
        # One that runs late is followed by the next, and not joined by it.
        is_due = due and due <= now() and all(it.cause is not Cause.CYCLE for it in self._queue.unfinished())
        patience = self._loader.survey.project.settings.streams_check_interval or _DEFAULT_RELOAD_SECONDS
        is_old = not 0 <= (now() - self._reloaded).total_seconds() < patience
        if is_pushed or is_due or is_old or self._is_reload_wanted:
            self._reloaded, self._is_reload_wanted = now(), False
            self._loader.reload()
        if is_pushed:
            self._build_touched()
            self._history.set_note("pushes built", heard)
        if is_due:
            if self._loader.survey.streams:
                self._submit_cycle(self._schedule.max_source_age(self.last(), now()), ())
            self._history.set_note("last cycle", self._reloaded.isoformat())

    def check_none_is_stuck(self) -> None:
        """No cycle starts while another is there, and one that hangs never fails."""
        for build in self._queue.unfinished():
            since = build.started or build.queued
            patience = max(self._schedule.lifetime(since), LEAST_PATIENCE_SECONDS)
            if build.cause is Cause.CYCLE and (now() - since).total_seconds() > patience:
                raise ImaginatorError(
                    f"the cycle of {since:%Y-%m-%d %H:%M} UTC is not over, and holds up the next",
                    f"see the log of build {build.id}, or cancel it",
                )

    def start_by_hand(self, user: str) -> Build:
        """It asks the package repositories however recently they were asked, and a pause does not hold it."""
        return self._submit_cycle(0, (user,))

    def _submit_cycle(self, max_source_age: float, users: tuple[str, ...]) -> Build:
        request = BuildRequest(
            streams=(), max_source_age=max_source_age, expires_in=self._schedule.lifetime(now())
        )
        draft = Build(
            id=0, state=BuildState.QUEUED, cause=Cause.CYCLE, wish=request, users=users, queued=now()
        )
        return self._queue.submit(draft, key_of([Cause.CYCLE, max_source_age, self._fingerprints()]))[0]

    def _build_touched(self) -> None:
        """A payload's lists of files are cut short, and empty after a forced push, so they are not used."""
        before, current = self._history.note("fingerprints"), self._fingerprints()
        if touched := {name: mark for name, mark in current.items() if before.get(name) != mark}:
            request = BuildRequest(streams=tuple(touched), expires_in=self._schedule.lifetime(now()))
            draft = Build(id=0, state=BuildState.QUEUED, cause=Cause.PUSH, wish=request, queued=now())
            self._queue.submit(draft, key_of([Cause.PUSH, touched]))
        self._history.set_note("fingerprints", current)

    def _fingerprints(self) -> dict[str, str]:
        survey = self._loader.survey
        buildable = ((name, it) for name, it in survey.streams.items() if it.fingerprint)
        # A bootstrap stream that is not automatic may well need variables.
        return {
            name: it.fingerprint
            for name, it in buildable
            if survey.project.has_stream(name) and (it.is_automatic or not it.is_bootstrap)
        }
