"""A Celery worker that takes tickets from the queues of its architectures."""

import contextlib
import logging
import os
import select
import signal
import time
from collections.abc import Callable, Sequence
from types import FrameType
from typing import IO, Any

from imaginator.engine.progress.events import Failure
from imaginator.errors import CancelledError, ImaginatorError
from imaginator.extras import importing_extra
from imaginator.manifest.project.secrets import Secrets
from imaginator.server.build_process import BuildProcess
from imaginator.server.workers.broker import CONNECTION_ERRORS, TASK, Broker, BrokerError, queue_of
from imaginator.server.workers.child import Brief, WorkerConfig
from imaginator.server.workers.messages import LogPiece, Made, decode_message, encode_message
from imaginator.server.workers.tasks import WorkerTask
from imaginator.server.workers.tickets import Lease, LeaseLostError

with importing_extra("workers", "a worker"):
    from celery import bootsteps, signals
    from celery.worker import state

_PRESENT_FOR = 15.0
BATCH_SIZE = 64 << 10
_PAUSE = 0.05


class _Relay:
    def __init__(self, lease: Lease) -> None:
        self._lease = lease
        self._renewed = time.monotonic()
        self._last_batch = b""

    def pass_on(self, output: IO[bytes]) -> None:
        """While the server lags, nothing is read, so the build waits and Redis does not fill."""
        unsent = b""
        while True:
            if select.select([output], [], [], min(0.2, self._lease.seconds / 4))[0]:
                if not (data := os.read(output.fileno(), BATCH_SIZE)):
                    return
                unsent += data
            lines, newline, unsent = unsent.rpartition(b"\n")
            self.send(lines + newline)

    def send(self, batch: bytes) -> None:
        while True:
            try:
                is_sent = self._lease.renew(batch)
                self._renewed = time.monotonic()
                if is_sent:
                    self._last_batch = batch or self._last_batch
                    return
            except BrokerError:
                # By now, another worker may have the build.
                if time.monotonic() - self._renewed > self._lease.seconds:
                    raise LeaseLostError from None
            time.sleep(_PAUSE)

    def outcome(self) -> str:
        match self._last_batch and decode_message(self._last_batch.splitlines()[-1]):
            case Made():
                return "done"
            case Failure(message):
                return f"failed: {message}"
        return "stopped before its end"


def work(
    broker: Broker,
    config: WorkerConfig,
    arches: Sequence[str],
    jobs: int,
    secrets: Callable[[], Secrets],
    say: Callable[[str], None],
) -> None:
    """Takes over the process's signals. It returns after the first, once the running builds have ended."""
    broker.check()

    def tell(text: str) -> None:
        say(broker.mask(text))

    def build(ticket: str) -> None:
        try:
            _take(broker, ticket, config, secrets, tell)
        except BrokerError as error:
            tell(error.message)  # The server sends the ticket again.

    def greet(consumer: object) -> None:
        tell(f"{config.name} is ready: building for {', '.join(arches)}, {jobs} at once, from {broker}")

    app: Any = broker.app
    app.task(name=TASK, shared=False)(build)
    app.steps["consumer"].add(_presence(broker, config.name, arches))
    _route_logs(tell)
    _stop_on_signals(tell)
    controller = app.WorkController(
        hostname=f"imaginator@{config.name}",
        pool_cls="prefork",
        concurrency=jobs,
        queues=[*map(queue_of, arches)],
        ready_callback=greet,
        without_gossip=True,
        without_mingle=True,
        without_heartbeat=True,
    )
    controller.start()
    if controller.exitcode:
        raise ImaginatorError("the worker has stopped after an error")


def _presence(broker: Broker, name: str, arches: Sequence[str]) -> type:
    identity = f"{name} {os.urandom(4).hex()}"

    def announce(seconds: float) -> None:
        with contextlib.suppress(BrokerError):
            broker.announce(identity, arches, seconds)

    class Presence(bootsteps.StartStopStep):
        """Celery starts and stops it with each connection, so only a worker that listens is counted."""

        requires = ("celery.worker.consumer.tasks:Tasks",)
        _timer: Any = None

        def start(self, parent: Any) -> None:
            announce(_PRESENT_FOR)
            self._timer = parent.timer.call_repeatedly(_PRESENT_FOR / 5, announce, (_PRESENT_FOR,))

        def stop(self, parent: Any) -> None:
            if self._timer:
                self._timer.cancel()
                self._timer = None
                announce(0)

        shutdown = stop

    return Presence


def log_line(record: logging.LogRecord) -> str:
    """A lost connection or a foreign message is no bug, yet comes with a long traceback."""
    is_outage = isinstance(record.exc_info and record.exc_info[1], CONNECTION_ERRORS)
    is_bug = record.levelno >= logging.ERROR and not record.name.startswith("celery.worker.consumer")
    return logging.Formatter().format(record) if is_bug and not is_outage else record.getMessage().strip()


def _route_logs(say: Callable[[str], None]) -> None:
    class Handler(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            say(log_line(record))

    logging.getLogger().addHandler(Handler(logging.WARNING))
    # With any receiver, Celery leaves logging alone.
    signals.setup_logging.connect(lambda **_: None, weak=False)


def _stop_on_signals(say: Callable[[str], None]) -> None:
    def stop(number: int, frame: FrameType | None) -> None:
        if state.should_stop is not None:
            os._exit(CancelledError.exit_status)  # Its builds end with it, and are run elsewhere.
        state.should_stop = 0  # type: ignore[assignment]  # It is the exit status.
        with contextlib.suppress(RuntimeError, OSError):  # The signal may have interrupted a write.
            say("stopping once the running builds have ended; a second signal stops them too")

    signal.signal(signal.SIGINT, stop)
    signal.signal(signal.SIGTERM, stop)
    if signal.getsignal(signal.SIGHUP) is not signal.SIG_IGN:  # As it is under nohup.
        signal.signal(signal.SIGHUP, stop)


def _take(
    broker: Broker,
    ticket: str,
    config: WorkerConfig,
    secrets: Callable[[], Secrets],
    say: Callable[[str], None],
) -> None:
    lease = Lease(broker, ticket, config.name)
    if (claimed := lease.claim()) is None:
        return
    text, relay, label = claimed.decode(errors="replace"), _Relay(lease), "a task"
    try:
        label = WorkerTask.decode(text).label
        say(f"{label}: started")
        brief = Brief(config, secrets().values, text)
        environment = {name: value for name, value in os.environ.items() if name != "IMAGINATOR_BROKER"}
        with contextlib.closing(BuildProcess(Brief.__module__, environment)) as process:
            relay.pass_on(process.ask(brief.encode()))
    except LeaseLostError:
        pass
    except (ImaginatorError, OSError) as error:
        own = error if isinstance(error, ImaginatorError) else ImaginatorError.from_os_error(error)
        failure = Failure(f"on {config.name}: {own.message}", own.hint)
        with contextlib.suppress(LeaseLostError):
            relay.send(encode_message(LogPiece(failure.message)) + encode_message(failure))
    finally:
        # If the build died without an answer, the server need not wait for the lease to run out.
        with contextlib.suppress(BrokerError):
            lease.release()
    say(f"{label}: {relay.outcome()}")
