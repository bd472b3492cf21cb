"""The process of one build. It reads an `Assignment`, and writes events as JSON lines."""

import contextlib
import sys
import threading
import traceback
from collections.abc import Iterator, Mapping
from typing import Any, BinaryIO

from imaginator.deadline import Deadline
from imaginator.engine.execution.stream_build import Executor
from imaginator.engine.graph.graph import automatic_streams
from imaginator.engine.progress.event_json import encode_event
from imaginator.engine.progress.events import Event, ProblemFound, RunFinished
from imaginator.engine.request import DEFAULT_MAX_SOURCE_AGE, Request
from imaginator.engine.run import build, records_to_release
from imaginator.errors import BuildError, CancelledError, ImaginatorError, InvalidProjectError
from imaginator.manifest.project.project import Project
from imaginator.manifest.project.secrets import Secrets
from imaginator.progress import Advanced, Notice
from imaginator.server.build_process import end_with_parent, pipes_to_parent
from imaginator.server.builds import Cause
from imaginator.server.project.last_good import open_project
from imaginator.server.queue.assignment import Assignment, request_of
from imaginator.server.queue.logs import json_line, notice
from imaginator.store.store import Store


class _Work:
    def __init__(self, assignment: Assignment, output: BinaryIO) -> None:
        self._assignment = assignment
        self._secrets = Secrets(assignment.secrets)
        self._output, self._sending = output, threading.Lock()
        self._deadline = Deadline()

    def run(self) -> int:
        try:
            return self._build_and_deliver()
        except KeyboardInterrupt:
            return CancelledError.exit_status
        except (ImaginatorError, OSError) as fault:
            error = fault if isinstance(fault, ImaginatorError) else ImaginatorError.from_os_error(fault)
            for problem in error.problems if isinstance(error, InvalidProjectError) else ():
                self._report(ProblemFound(problem))
            self._send_error(error)
            return error.exit_status
        except Exception:  # Python's own report would reach neither the build's log nor an alert.
            self._send_error(ImaginatorError(traceback.format_exc()))
            return BuildError.exit_status

    def _build_and_deliver(self) -> int:
        assignment, site = self._assignment, self._assignment.site
        project, errors = open_project(site, self._secrets, assignment.last_good, assignment.held)
        for error in errors:
            self._tell(f"the last good settings are used, because of: {error}")
        for stream in assignment.held:
            self._tell(f"{stream} is invalid now, so it is read as it last was good, if it ever was")
        request = request_of(assignment.build)._replace(jobs=assignment.jobs, runtime=assignment.runtime)
        if assignment.build.cause is Cause.CYCLE:
            request = request._replace(streams=automatic_streams(project))
        with Store(site.store) as store:
            with contextlib.ExitStack() as held:
                executor = self._executor(project, store, held)
                shielded = dict.fromkeys(
                    assignment.build.shielded, _ordinary(request, assignment.cycle_lifetime)
                )
                finished = build(
                    project, store, site.cache, request, self._report, self._deadline, executor, shielded
                )
            faults = list(self._deliver(finished, project, store))
        if faults:
            self._send_error(ImaginatorError("; ".join(fault.message for fault in faults), faults[0].hint))
        return 0 if finished.succeeded and not faults else BuildError.exit_status

    def _executor(self, project: Project, store: Store, held: contextlib.ExitStack) -> Executor | None:
        broker = self._assignment.broker
        if broker is None:
            return None
        from imaginator.server.workers.executor import CeleryExecutor

        return held.enter_context(CeleryExecutor(broker, self._assignment.push[0], project, store))

    def _deliver(self, finished: RunFinished, project: Project, store: Store) -> Iterator[ImaginatorError]:
        """Current images too, which finishes what an earlier build could not."""
        assignment, records = self._assignment, records_to_release(finished, store)
        publishes = assignment.publish and assignment.build.wish.is_plain
        if not records or not (assignment.push or publishes):
            return
        from imaginator.publish.automatic import push_then_publish
        from imaginator.publish.request import ReleaseStatus
        from imaginator.store.remotes.transfer import Transfer

        def pushed(transfer: Transfer) -> None:
            for name in transfer.copied:
                self._tell(f"pushed {name} to {transfer.remote}")

        push_error, (releases, failures) = push_then_publish(
            store,
            project,
            assignment.site.cache,
            self._progress,
            self._deadline,
            to_push=records,
            urls=assignment.push,
            to_publish=records if publishes else (),
            request_had_ref=False,
            pushed=pushed,
        )
        for target, release in releases:
            if release.status is ReleaseStatus.PUBLISHED:
                self._tell(f"published {', '.join(release.names)} to {target}")
        yield from [push_error] if push_error else []
        yield from (ImaginatorError(f"{each.where}: {each.message}", each.hint) for each in failures)

    def _report(self, event: Event) -> None:
        self._send(encode_event(event))

    def _progress(self, event: Advanced | Notice) -> None:
        if isinstance(event, Notice):
            self._tell(event.message)

    def _tell(self, message: str) -> None:
        self._send(notice(self._secrets.mask(message)))

    def _send_error(self, error: ImaginatorError) -> None:
        mask = self._secrets.mask
        self._send(
            {"event": "error", "message": mask(error.message), "hint": error.hint and mask(error.hint)}
        )

    def _send(self, fields: Mapping[str, Any]) -> None:
        # Without a server, SIGIO is on its way.
        with self._sending, contextlib.suppress(BrokenPipeError):
            self._output.write(json_line(fields))
            self._output.flush()


def main() -> int:
    with pipes_to_parent() as (orders, output):
        line = orders.readline()
        try:
            end_with_parent(orders.fileno())
            return _Work(Assignment.model_validate_json(line), output).run()
        except KeyboardInterrupt:
            return CancelledError.exit_status


def _ordinary(request: Request, cycle_lifetime: float) -> Request:
    """It does no more to a stream than a request without options, or a cycle, would."""
    return request._replace(
        max_source_age=max(request.max_source_age, DEFAULT_MAX_SOURCE_AGE),
        use_cache=True,
        timeout=None,
        trial=None,
        source_date_epoch=None,
        expires_in=None if request.expires_in is None else cycle_lifetime,
    )


if __name__ == "__main__":
    sys.exit(main())
