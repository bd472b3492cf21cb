"""The builds that wait and those that run. Each change is in the history before anybody is told of it."""

import contextlib
import json
import logging
import threading
import traceback
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

from imaginator.engine.progress import events
from imaginator.engine.progress.event_json import decode_event
from imaginator.engine.request import DEFAULT_MAX_SOURCE_AGE
from imaginator.errors import BuildError, CancelledError, ImaginatorError
from imaginator.server.build_process import BuildProcess
from imaginator.server.builds import Build, BuildState, Cause, Outcome, Remark, now
from imaginator.server.errors import BusyError, NotFoundError
from imaginator.server.history import History
from imaginator.server.options import ServerOptions
from imaginator.server.queue.assignment import Hooks
from imaginator.server.queue.logs import Logs, as_on_a_terminal, notice
from imaginator.store.store import Store

MAX_ATTEMPTS = 3
"""A build that takes the machine down must not do so at every start."""
MAX_SHARERS = 1000
_KEPT_LINES, _KEPT_COLUMNS = 40, 400
"""Of a failed step's output. The history has no quota."""
_LOG = logging.getLogger(__name__)


class Attempt:
    """One run of a build: its process, its log, and what has happened in it so far."""

    def __init__(self, build: Build, store: Store, logs: Logs, hooks: Hooks) -> None:
        self.outcomes: list[Outcome] = []
        self.working: frozenset[str] = frozenset()
        self.is_stopped = False
        self._build, self._store, self._logs, self._hooks = build, store, logs, hooks
        self._labels: frozenset[str] = frozenset()
        """Those that have no outcome yet."""
        self._failed: set[str] = set()
        self._process: BuildProcess | None = None
        self._error: Remark | None = None

    @property
    def waiting(self) -> frozenset[str]:
        """The streams that have no outcome yet."""
        return frozenset(map(_stream_of, self._labels))

    def run(self) -> dict[str, Any]:
        """Returns the fields of the build that its end sets. Nothing that goes wrong is raised."""
        try:
            status = self._follow()
        except Exception as error:
            is_bug = not isinstance(error, ImaginatorError | OSError)
            cause = self._hooks.mask(traceback.format_exc() if is_bug else str(error))
            status = BuildError.exit_status
            self._error = Remark(message=f"the server cannot go on with it: {cause}")
        if self.is_stopped and status:
            state, status, self._error = BuildState.CANCELLED, CancelledError.exit_status, None
        else:
            state = BuildState.FAILED if status else BuildState.SUCCEEDED
        # One stream's failure must not pass for the reason why the others were never built or pushed.
        is_explained = status == BuildError.exit_status and self._failed and not self._labels
        if state is BuildState.FAILED and not self._error and not is_explained:
            how = f"was ended by signal {-status}" if status < 0 else f"ended with status {status}"
            self._error = Remark(message=f"the build's process {how}", hint="see the server's own output")
        return {
            "state": state,
            "finished": now(),
            "exit_status": status if status >= 0 else BuildError.exit_status,
            "error": self._error,
            "tally": dict(Counter(outcome.status for outcome in self.outcomes)),
        }

    def stop(self) -> None:
        self.is_stopped = True
        if self._process:
            self._process.stop()

    def _follow(self) -> int:
        assignment = self._hooks.assign(self._build)
        with contextlib.closing(self._logs.writer(self._build.id)) as log:
            if self._build.attempts > 1:
                log.write(notice("the server was restarted, so the build starts again"))
            self._process = BuildProcess("imaginator.server.queue.child")
            try:
                if self.is_stopped:
                    self._process.stop()
                output = self._process.ask(assignment.model_dump_json().encode() + b"\n")
                for fields in (json.loads(line) for line in output if line.endswith(b"\n")):
                    if outcome := self._take(fields):
                        self.outcomes.append(outcome)
                        self._hooks.on_outcome(outcome)
                    log.write(fields)
                self._process.wait()  # Closing its input now would interrupt it as it exits.
            finally:
                status = self._process.close()
        return status

    def _take(self, fields: Mapping[str, Any]) -> Outcome | None:
        if fields["event"] == "error":
            self._error = Remark(message=fields["message"], hint=fields["hint"])
        match decode_event(fields):
            case events.RunStarted(labels):
                self._labels = frozenset(labels)
            case events.StreamStarted(label):
                self.working |= {_stream_of(label)}
            case events.StreamFinished(label) as result:
                self._labels -= {label}
                self._failed |= {_stream_of(label)} if result.failure else set()
                self.working -= {_stream_of(label)}
                return self._outcome(result)
        return None

    def _outcome(self, result: events.StreamFinished) -> Outcome:
        size, failure = None, result.failure
        if result.image and result.status is not events.Status.CURRENT:
            with contextlib.suppress(ImaginatorError):
                size = self._store.find(result.image).root.size
        message = failure and (f"{failure.step}: {failure.message}" if failure.step else failure.message)
        return Outcome(
            stream=_stream_of(result.stream),
            label=result.stream,
            build=self._build.id,
            status=result.status,
            finished=now(),
            seconds=result.seconds,
            requested=result.requested,
            is_plain=self._is_telling(result),
            image=result.image,
            size=size,
            package_changes=tuple(map(str, result.package_changes)),
            error=Remark(message=message, hint=failure.hint) if failure and message else None,
            output=_last_lines(failure.output) if failure else (),
        )

    def _is_telling(self, result: events.StreamFinished) -> bool:
        """A success is no recovery if it takes old packages for fresh, or is only one variant's."""
        request, stream = self._build.wish, _stream_of(result.stream)
        if not request.is_plain or result.failure:
            return request.is_plain
        is_whole = stream not in self._failed and stream not in self.waiting
        return is_whole and request.max_source_age <= DEFAULT_MAX_SOURCE_AGE


def _last_lines(lines: Sequence[str]) -> tuple[str, ...]:
    return tuple(as_on_a_terminal(line, _KEPT_COLUMNS) for line in lines[-_KEPT_LINES:])


def _stream_of(label: str) -> str:
    return label.partition("[")[0]


class Activity(NamedTuple):
    """For each stream, the number of a build."""

    working: dict[str, int]
    waiting: dict[str, int]


class _Entry:
    def __init__(self, build: Build, key: str) -> None:
        self.build, self.key = build, key
        self.attempt: Attempt | None = None


class BuildQueue:
    def __init__(
        self, history: History, logs: Logs, store: Store, options: ServerOptions, hooks: Hooks
    ) -> None:
        self._history, self._logs, self._store = history, logs, store
        self._options, self._hooks = options, hooks
        self._changed = threading.Condition()
        self._entries = {build.id: _Entry(build, key) for build, key in history.unfinished()}
        # One more is for cycles alone, so that requests which never end cannot hold up the security updates.
        causes = [tuple(Cause)] * options.builds + [(Cause.CYCLE,)]
        self._threads = [threading.Thread(target=self._work, args=(it,), name="builds") for it in causes]
        self._is_closing = False

    def start(self) -> None:
        with self._changed:
            for entry in list(self._entries.values()):
                if entry.build.cancelled_by:
                    self._end(entry, BuildState.CANCELLED, CancelledError.exit_status)
                elif entry.build.attempts >= MAX_ATTEMPTS:
                    error = Remark(message=f"the server died {MAX_ATTEMPTS} times while this build ran")
                    self._end(entry, BuildState.FAILED, BuildError.exit_status, error)
                elif entry.build.state is BuildState.RUNNING:
                    self._update(entry, state=BuildState.QUEUED)
        for thread in self._threads:
            thread.start()

    def close(self) -> None:
        """What runs is stopped, and goes back into the queue for the next start."""
        with self._changed:
            self._is_closing = True
            for entry in self._entries.values():
                if entry.attempt:
                    entry.attempt.stop()
            self._changed.notify_all()
        for thread in filter(threading.Thread.is_alive, self._threads):
            thread.join()

    def is_healthy(self) -> bool:
        return all(thread.is_alive() for thread in self._threads)

    def submit(self, draft: Build, key: str) -> tuple[Build, bool]:
        """Also returns whether it shares a build with the same key that was there already."""
        with self._changed:
            for entry in self._entries.values():
                is_open = not entry.build.cancelled_by and len(entry.build.users) < MAX_SHARERS
                if entry.key == key and is_open:
                    return self._update(entry, users=(*entry.build.users, *draft.users)), True
            waiting = sum(entry.build.state is BuildState.QUEUED for entry in self._entries.values())
            # Requests cannot crowd out the security updates.
            if draft.cause is Cause.REQUEST and waiting >= self._options.queue_limit:
                raise BusyError(f"the queue is full: {waiting} builds are waiting", "try again later")
            build = self._history.add(draft, key)
            self._entries[build.id] = _Entry(build, key)
            self._announce(build)
            self._changed.notify_all()
            return build, False

    def cancel(self, number: int, user: str) -> Build:
        """One that runs ends a moment later. One that is over stays as it is."""
        with self._changed:
            if (entry := self._entries.get(number)) and not entry.build.is_over:
                self._update(entry, cancelled_by=entry.build.cancelled_by or user)
                if entry.attempt:
                    entry.attempt.stop()
                else:
                    self._end(entry, BuildState.CANCELLED, CancelledError.exit_status)
            return self.build(number)

    def withdraw(self, number: int, user: str) -> Build:
        """Takes back one request of the user's. The last to go cancels the build."""
        with self._changed:
            build = self.build(number)
            if build.is_over or build.cause is not Cause.REQUEST or user not in build.users:
                return build
            if len(build.users) == 1:
                return self.cancel(number, user)
            users = list(build.users)
            users.remove(user)
            return self._update(self._entries[number], users=tuple(users))

    def build(self, number: int) -> Build:
        entry = self._entries.get(number)
        if build := entry.build if entry else self._history.build(number):
            return build
        raise NotFoundError(f"there is no build {number}")

    def outcomes(self, number: int) -> tuple[Outcome, ...]:
        entry = self._entries.get(number)
        attempt = entry and entry.attempt
        return tuple(attempt.outcomes) if attempt else self._history.outcomes_in(number)

    def unfinished(self) -> list[Build]:
        with self._changed:
            return [entry.build for entry in self._entries.values() if not entry.build.is_over]

    def activity(self) -> Activity:
        activity = Activity({}, {})
        with self._changed:
            for build in reversed(self.unfinished()):
                number, attempt = build.id, self._entries[build.id].attempt
                has_begun = attempt and (attempt.waiting or attempt.outcomes)
                waiting = attempt.waiting if attempt and has_begun else build.wish.streams
                activity.waiting.update(dict.fromkeys(waiting, number))
                activity.working.update(dict.fromkeys(attempt.working if attempt else (), number))
        return activity

    def _work(self, causes: Collection[Cause]) -> None:
        while taken := self._take(causes):
            entry, attempt = taken
            ending = attempt.run()
            with self._changed:
                if ending["state"] is not BuildState.CANCELLED:
                    self._update(entry, **ending, cancelled_by=None)  # A cancel came too late, if one did.
                elif entry.build.cancelled_by:
                    self._update(entry, **ending)
                else:
                    self._update(entry, state=BuildState.QUEUED, attempts=min(entry.build.attempts, 1))
                self._tidy(entry.build.id)

    def _tidy(self, just_ended: int) -> None:
        # Apart, since the history needs room even to forget. What fails, the next build tries again.
        with contextlib.suppress(OSError):
            self._logs.trim(spared={*(build.id for build in self.unfinished()), just_ended})
        for unsaved in [entry for entry in self._entries.values() if entry.build.is_over]:
            self._update(unsaved)
        with contextlib.suppress(ImaginatorError, OSError):
            self._logs.remove(self._history.forget_old_builds())

    def _take(self, causes: Collection[Cause]) -> tuple[_Entry, Attempt] | None:
        with self._changed:
            while not self._is_closing:
                queued = (entry for entry in self._entries.values() if entry.build.state is BuildState.QUEUED)
                waiting = [entry for entry in queued if entry.build.cause in causes]
                if entry := min(waiting, key=lambda it: it.build.cause is not Cause.CYCLE, default=None):
                    build = self._update(
                        entry, state=BuildState.RUNNING, started=now(), attempts=entry.build.attempts + 1
                    )
                    entry.attempt = Attempt(build, self._store, self._logs, self._hooks)
                    return entry, entry.attempt
                self._changed.wait()
        return None

    def _end(self, entry: _Entry, state: BuildState, exit_status: int, error: Remark | None = None) -> None:
        self._update(entry, state=state, finished=now(), exit_status=exit_status, error=error)

    def _update(self, entry: _Entry, **changes: Any) -> Build:
        build = entry.build.model_copy(update=changes)
        try:
            self._history.save(build, entry.attempt.outcomes if entry.attempt and build.is_over else ())
        except ImaginatorError:
            # On a full disk the queue goes on from memory, where even the build's end must then stay.
            entry.key = "" if build.is_over else entry.key
        else:
            if build.is_over:
                del self._entries[build.id]
        entry.build = build
        if "state" in changes:
            self._announce(build)
        return build

    def _announce(self, build: Build) -> None:
        try:
            self._hooks.on_change(build)
        except Exception:  # It would end the thread, with the build half moved.
            _LOG.error("%s", self._hooks.mask(traceback.format_exc()))
