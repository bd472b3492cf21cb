"""The server's side: it decides what is current and commits the images, and workers run the steps."""

import contextlib
import math
import threading
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple, Self, TypeVar

from imaginator.deadline import Deadline
from imaginator.engine.execution.job import Job
from imaginator.engine.execution.stream_build import NewImage
from imaginator.engine.progress import events
from imaginator.engine.progress.build_log import BuildLog
from imaginator.engine.progress.events import Failure
from imaginator.engine.request import Request
from imaginator.errors import BuildError, Problem, StoreError
from imaginator.image.record import Record
from imaginator.manifest.project.project import Project
from imaginator.progress import silent
from imaginator.server.workers.broker import Broker, BrokerError, LoginError
from imaginator.server.workers.handover import accept, open_shared_remote
from imaginator.server.workers.messages import LogPiece, Made, decode_message
from imaginator.server.workers.tasks import WorkerTask, task_for
from imaginator.server.workers.tickets import Reading, Ticket
from imaginator.store.remotes.push.pushing import push
from imaginator.store.store import Store
from imaginator.units import format_duration

MIN_STREAMS_AT_ONCE = 16
_WAITING = "wait for a worker"
_POLL = 0.05
_Result = TypeVar("_Result")


class Limits(NamedTuple):
    lease: float = 10.0
    """Seconds of silence after which a worker counts as lost."""
    attempts: int = 3
    patience: float = 300.0
    """Seconds to wait for the broker, or for an architecture to have any worker."""
    broker_restarts: int = 20


class Absences:
    """Shared by a run's streams, so that its patience is spent once and not for each of them."""

    def __init__(self) -> None:
        self._since: dict[str, float] = {}

    def seconds_without(self, what: str) -> float:
        return time.monotonic() - self._since.setdefault(what, time.monotonic())

    def end(self, what: str) -> None:
        self._since.pop(what, None)


class Dispatch:
    """Gets one task answered, through lost workers and a broker that comes and goes."""

    def __init__(
        self,
        broker: Broker,
        limits: Limits,
        absences: Absences,
        task: WorkerTask,
        emit: events.Listener,
        note: Callable[[str], None],
        deadline: Deadline,
    ) -> None:
        """`note` writes to the stream's log."""
        self._broker, self._limits, self._absences, self._task = broker, limits, absences, task
        self._emit, self._note, self._deadline = emit, note, deadline
        self._warned: set[str] = set()
        self._last_outage = -math.inf

    def answer(self, held: contextlib.ExitStack) -> Made | events.Failure:
        """The worker keeps what it made on the remote until `held` is closed."""
        lost: list[str] = []
        restarts = 0
        while True:
            with contextlib.ExitStack() as attempt:
                answer = self._follow(attempt.enter_context(self._posted()))
                if isinstance(answer, Made | events.Failure):
                    held.push(attempt.pop_all())
                    return answer
            lost += [answer] if answer else []
            restarts += answer is None
            if len(lost) == self._limits.attempts:
                raise BuildError(
                    f"the build lost its worker {len(lost)} times: {', '.join(lost)}",
                    "see the workers' own logs; the build may exhaust their memory",
                )
            if restarts == self._limits.broker_restarts:
                raise BuildError(
                    f"the broker {self._broker} lost the build {restarts} times",
                    "see Redis's own log: it may keep restarting, or evict keys for want of memory",
                )
            if answer:
                self._warn(f"lost the worker {answer}; starting again, attempt {len(lost) + 1}")
            else:
                self._warn(f"the broker {self._broker} has lost the build; starting again")

    @contextlib.contextmanager
    def _posted(self) -> Iterator[Ticket]:
        ticket, over = Ticket(self._broker, self._task.arch, self._limits.lease), threading.Event()

        def keep_alive() -> None:
            while not over.wait(self._limits.lease / 4):
                with contextlib.suppress(BrokerError):
                    ticket.renew()

        self._patiently(lambda: ticket.post(self._task.encode()))
        renewing = threading.Thread(target=keep_alive, daemon=True)
        renewing.start()
        try:
            yield ticket
        finally:
            over.set()
            renewing.join()
            with contextlib.suppress(BrokerError):  # Then it expires.
                ticket.withdraw()

    def _follow(self, ticket: Ticket) -> Made | events.Failure | str | None:
        """Without an answer: the worker that was lost, or None if Redis is to blame."""
        reading = self._wait_for_worker(ticket)
        while True:
            for message in map(decode_message, reading.lines):
                if isinstance(message, Made | events.Failure):
                    return message
                if isinstance(message, LogPiece):
                    self._note(message.text)
                elif isinstance(
                    message,
                    events.StepStarted | events.StepOutput | events.StepFinished | events.ProblemFound,
                ):
                    self._emit(message)
            if reading.is_lost:
                # While Redis was away, the worker could not renew its lease.
                was_away = time.monotonic() - self._last_outage < 2 * self._limits.lease
                return None if reading.is_forgotten or was_away else reading.worker
            self._deadline.sleep(0 if reading.lines else _POLL)
            reading = self._patiently(ticket.read)

    def _wait_for_worker(self, ticket: Ticket) -> Reading:
        label, arch, lease = self._task.label, self._task.arch, self._limits.lease
        self._emit(events.StepStarted(label, _WAITING, f"it is queued for {arch}"))
        started = sent = time.monotonic()
        self._patiently(ticket.send)
        while not (reading := self._patiently(ticket.read)).worker and not reading.is_lost:
            waited = time.monotonic() - sent
            # A worker may have died between taking the message and claiming the ticket.
            if self._has_workers() and waited > (lease * 30 if reading.queued else lease):
                self._patiently(ticket.send)
                sent = time.monotonic()
            self._deadline.sleep(min(_POLL + waited / 20, 0.5))
        if reading.worker:
            self._absences.end(arch)
        self._emit(events.StepFinished(label, _WAITING, time.monotonic() - started))
        return reading

    def _has_workers(self) -> bool:
        arch = self._task.arch
        if self._patiently(lambda: self._broker.workers(arch)):
            self._absences.end(arch)
            return True
        message = f"no worker for {arch} is connected to {self._broker}"
        self._do_without(arch, message, f"start one with `imaginator worker --arch {arch}`")
        return False

    def _patiently(self, request: Callable[[], _Result]) -> _Result:
        while True:
            try:
                result = request()
            except LoginError:
                raise
            except BrokerError as error:
                self._last_outage = time.monotonic()
                self._absences.end(self._task.arch)  # Workers need time to come back too.
                self._do_without("broker", error.message, error.hint)
                self._deadline.sleep(0.5)
            else:
                self._absences.end("broker")
                return result

    def _do_without(self, what: str, message: str, hint: str | None) -> None:
        patience = self._limits.patience
        if what not in self._warned:
            self._warned.add(what)
            self._warn(f"{message}; waiting up to {format_duration(patience)}", hint)
        if self._absences.seconds_without(what) > patience:
            raise BuildError(message, hint)

    def _warn(self, message: str, hint: str | None = None) -> None:
        problem = Problem(None, message, hint, warning=True)
        self._note(str(problem))
        self._emit(events.ProblemFound(problem, self._task.label))


class CeleryExecutor:
    """For one run. A wrong URL is refused at once, but nothing is contacted until a stream needs building."""

    def __init__(
        self, broker_url: str, remote_url: str, project: Project, store: Store, limits: Limits | None = None
    ) -> None:
        self._project, self._store = project, store
        self._remote = open_shared_remote(remote_url)
        self._broker = Broker(broker_url)
        self._limits = limits or Limits()
        self._absences = Absences()
        self._shared: set[str] = set()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._broker.close()

    def streams_at_once(self, request: Request) -> int:
        """The workers' own --jobs limit the load."""
        return max(request.jobs, MIN_STREAMS_AT_ONCE)

    def build(
        self, job: Job, reason: str, log: BuildLog, deadline: Deadline, held: contextlib.ExitStack
    ) -> NewImage | Failure:
        task, predecessor = task_for(job, reason, self._project), job.earlier.predecessor
        self._remote.working(silent, deadline).create()
        for needed in (job.parent, *job.donors):
            if needed and needed.name not in self._shared:
                self._push(needed, deadline)
        if not (predecessor and self.share(predecessor, log, deadline)):
            task = task._replace(predecessor=None, may_confirm=False)
        dispatch = Dispatch(self._broker, self._limits, self._absences, task, log.emit, log.note, deadline)
        made = dispatch.answer(held)
        if isinstance(made, Failure):
            return made
        # An image that was never confirmed is as old as the epoch, give or take the clocks.
        confirmed = job.freshness.started - made.age if made.age < job.freshness.started / 2 else 0.0
        draft = job.draft._replace(
            root=made.root,
            packages=made.packages,
            inputs=job.inputs,
            confirmed=confirmed,
            evidence=made.evidence,
        )
        self._store.layout.prepare_for_writing()
        held.enter_context(self._store.keeping_objects(deadline, silent))
        log.start("fetch", f"the worker left it on {self._remote}")
        tree = accept(self._store, self._remote, draft, deadline)
        log.finish("fetch")
        return NewImage(draft, tree)

    def share(self, image: Record, log: BuildLog, deadline: Deadline) -> bool:
        try:
            self._push(image, deadline)
        except StoreError as error:
            log.warn(Problem(None, f"{image.name} is not pushed: {error.message}", error.hint, warning=True))
            return False
        return True

    def _push(self, image: Record, deadline: Deadline) -> None:
        push(self._store, [self._remote], [image], silent, deadline)
        self._shared.add(image.name)
