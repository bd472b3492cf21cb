"""One task, carried out in a process of its own, since a sandbox needs one that has no threads yet.

It reads its `Brief` from stdin and writes messages to stdout. When stdin closes, as it does however the
worker ends, it stops. It knows nothing of the broker.
"""

import contextlib
import json
import os
import threading
import time
from collections.abc import Mapping
from pathlib import Path
from typing import IO, NamedTuple

from imaginator.deadline import Deadline
from imaginator.engine.cache.freshness import Freshness
from imaginator.engine.execution.job import TIME_LIMIT_HINT, EarlierImages, Job, job_for
from imaginator.engine.execution.sandboxes import Sandboxes
from imaginator.engine.execution.stream_build import NewImage, holding_images, opened_build, take_steps
from imaginator.engine.progress.build_log import BuildLog
from imaginator.engine.progress.events import Failure, ProblemFound, StepFinished, StepStarted, one_at_a_time
from imaginator.engine.secrets.secret_checks import missing_secrets
from imaginator.errors import BuildError, CancelledError, ImageNotFoundError, ImaginatorError, StoreError
from imaginator.image.record import Record
from imaginator.manifest.project.project import Earlier, Project
from imaginator.manifest.project.secrets import Secrets
from imaginator.memo import memo_in
from imaginator.progress import silent
from imaginator.server.build_process import pipes_to_parent
from imaginator.server.workers.handover import SAME_REMOTE, offer
from imaginator.server.workers.messages import LogPiece, Made, Message, encode_message
from imaginator.server.workers.tasks import WorkerTask, check_inputs, node_for
from imaginator.store.remotes.backends.kinds import open_remote
from imaginator.store.remotes.pull.pulling import pull
from imaginator.store.store import Store

_LOG_PIECE = 32 << 10


class WorkerConfig(NamedTuple):
    """What a worker has of its own."""

    name: str
    project: str
    config: str | None
    store: str
    cache: str
    remote: str
    runtime: str | None

    def open_project(self, secrets: Secrets, commit: str = "") -> Project:
        cache, config = Path(self.cache), Path(self.config) if self.config else None
        return Project(
            self.project,
            config,
            memo_in(cache),
            cache_directory=cache,
            secrets=secrets,
            earlier=Earlier(commit),
        )


class Brief(NamedTuple):
    config: WorkerConfig
    secrets: Mapping[str, str]
    task: str

    def encode(self) -> bytes:
        return json.dumps(self, default=dict).encode() + b"\n"


class _Assignment:
    def __init__(self, brief: Brief, stdin: int, output: IO[bytes]) -> None:
        self._stdin = stdin
        self._config, self._secrets, self._output = brief.config, Secrets(brief.secrets), output
        self._deadline = Deadline()
        self._dismissed = threading.Event()
        self._emit = one_at_a_time(self._send)

    def carry_out(self, task: str) -> None:
        try:
            self._prepare_and_build(WorkerTask.decode(task))
        except CancelledError:
            return
        except (ImaginatorError, OSError) as fault:
            error = fault if isinstance(fault, ImaginatorError) else BuildError.from_os_error(fault)
            failure = Failure(f"on {self._config.name}: {error.message}", error.hint)
            self._send(LogPiece(f"==> the build failed {failure.message}"))
            self._send(failure)

    def _prepare_and_build(self, task: WorkerTask) -> None:
        config, cache, started = self._config, Path(self._config.cache), time.monotonic()
        step = f"prepare on {config.name}"
        self._send(StepStarted(task.label, step, "this worker took it"))
        project = config.open_project(self._secrets, task.project_commit)
        node = node_for(task, project)
        for problem in missing_secrets([node], self._secrets):
            raise BuildError(problem.message, "add it to the worker's --variables-file")
        request = task.request()._replace(runtime=config.runtime)
        with (
            Store(Path(config.store)) as store,
            Sandboxes(
                request.runtime,
                cache,
                project.settings.build_cache_limit,
                self._emit,
                project.settings.step_limits,
            ) as sandboxes,
        ):
            store.clear_leftovers()
            sandboxes.clear_leftovers()
            threading.Thread(target=self._watch_stdin, daemon=True).start()
            freshness = Freshness(time.time(), request.max_source_age)
            parent, predecessor = (self._fetch(name, store) for name in (task.parent, task.predecessor))
            donors = [image for name in task.donors if (image := self._fetch(name, store))]
            confirmable = predecessor if task.may_confirm else None
            with holding_images(
                store, parent, EarlierImages(confirmable, predecessor, confirmable), donors
            ) as earlier:
                deadline = self._deadline.within(task.time_limit, "the build", TIME_LIMIT_HINT)
                trees = [(donor, store.tree(donor)) for donor in donors]
                job = job_for(
                    node,
                    parent,
                    request,
                    freshness,
                    project,
                    store,
                    cache.absolute(),
                    deadline,
                    earlier,
                    trees,
                )
                check_inputs(task, job)
                self._send(StepFinished(task.label, step, time.monotonic() - started))
                with opened_build(job, task.reason, project, sandboxes, self._emit, deadline) as (
                    sandbox,
                    log,
                ):
                    log.note(f"On the worker {config.name}")
                    try:
                        self._hand_over(job, take_steps(job, store, sandbox, log), store, log, deadline)
                    except CancelledError:
                        raise
                    except (ImaginatorError, OSError) as fault:
                        failure = log.failure(sandboxes.explained(fault))
                        self._send_log(log)
                        self._send(failure)

    def _fetch(self, name: str | None, store: Store) -> Record | None:
        remote = open_remote(self._config.remote)
        if not remote.exists():
            raise StoreError(f"there is no remote at {remote}", SAME_REMOTE)
        if name is None:
            return None
        try:
            pull(store, remote, [name], silent, self._deadline, with_sources=False)
            return store.find(name)
        except ImageNotFoundError as error:
            raise StoreError(error.message, SAME_REMOTE) from None

    def _hand_over(self, job: Job, new: NewImage, store: Store, log: BuildLog, deadline: Deadline) -> None:
        draft, confirmable = new.draft, job.earlier.confirmable
        made = Made(draft.root, draft.packages, job.freshness.started - draft.confirmed, draft.evidence)
        if confirmable and draft.is_same_image(confirmable):
            self._send(made)
            return

        def wait_until_taken() -> None:
            log.finish("push")
            self._send_log(log)
            self._send(made)
            self._dismissed.wait()

        log.start("push", "the image is new")
        offer(store, open_remote(self._config.remote), draft, new.tree, deadline, wait_until_taken)

    def _watch_stdin(self) -> None:
        while os.read(self._stdin, 1):
            pass
        self._deadline.cancel()
        self._dismissed.set()

    def _send_log(self, report: BuildLog) -> None:
        with report.log_path.open(encoding="utf-8", errors="replace", newline="\n") as log:
            while lines := log.readlines(_LOG_PIECE):
                self._send(LogPiece("".join(lines).removesuffix("\n")))

    def _send(self, message: Message) -> None:
        try:
            self._output.write(encode_message(self._masked(message)))
            self._output.flush()
        except BrokenPipeError:
            self._deadline.cancel()

    def _masked(self, message: Message) -> Message:
        """The output of steps is masked already."""
        mask = self._secrets.mask
        match message:
            case Failure(text, hint):
                return message._replace(message=mask(text), hint=hint and mask(hint))
            case StepStarted(reason=reason):
                return message._replace(reason=mask(reason))
            case ProblemFound(problem):
                return message._replace(problem=self._secrets.mask_problem(problem))
            case LogPiece(text):
                return LogPiece(mask(text))
        return message


def main() -> None:
    with contextlib.suppress(BrokenPipeError), pipes_to_parent() as (given, output):
        if (line := given.readline()).endswith(b"\n"):
            config, secrets, task = json.loads(line)
            brief = Brief(WorkerConfig(*config), secrets, task)
            _Assignment(brief, os.dup(given.fileno()), output).carry_out(task)


if __name__ == "__main__":
    main()
