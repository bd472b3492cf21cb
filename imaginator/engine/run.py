"""A run: validate the chains that a request needs, then make each of their streams current."""

import queue
import threading
import time
from collections.abc import Mapping, Sequence
from pathlib import Path

from imaginator.deadline import Deadline
from imaginator.engine.execution.sandboxes import Sandboxes
from imaginator.engine.execution.scheduler import Scheduler
from imaginator.engine.execution.stream_build import Executor, StreamBuilder, StreamOutcome
from imaginator.engine.graph.graph import Graph, resolve_graph
from imaginator.engine.graph.node import Node
from imaginator.engine.progress import events
from imaginator.engine.request import Request
from imaginator.engine.secrets.secret_checks import missing_secrets
from imaginator.errors import InvalidProjectError
from imaginator.image.record import NOTHING, Record
from imaginator.manifest.project.project import Project
from imaginator.memo import memo_in
from imaginator.store.store import Store


def build(
    project: Project,
    store: Store,
    cache_directory: Path,
    request: Request,
    listener: events.Listener = lambda event: None,
    deadline: Deadline | None = None,
    executor: Executor | None = None,
    own_terms: Mapping[str, Request] = NOTHING,
) -> events.RunFinished:
    """A stream that fails is in the result. An invalid project raises before anything runs.

    The streams in `own_terms` are built as those requests say, in place of `request`.
    """
    started, emit = time.monotonic(), events.one_at_a_time(listener)
    with Sandboxes(
        request.runtime,
        cache_directory,
        project.settings.build_cache_limit,
        emit,
        project.settings.step_limits,
    ) as sandboxes:
        pulling = request._replace(trust=request.trust or project.settings.trusted_keys)
        builder = StreamBuilder(project, store, sandboxes, pulling, executor, emit)
        graph, invalid = _valid_part(project, store, cache_directory, request, emit)
        store.clear_leftovers()
        sandboxes.clear_leftovers()
        emit(
            events.RunStarted((*(result.stream for result in invalid), *(node.label for node in graph.nodes)))
        )
        for result in invalid:
            emit(result)
        requests = {node: own_terms.get(node.name, request) for node in graph.nodes}
        jobs = executor.streams_at_once(request) if executor else request.jobs
        results = _build_all(requests, builder, jobs, emit, deadline or Deadline())
    finished = events.RunFinished((*invalid, *results), time.monotonic() - started)
    listener(finished)
    return finished


def _build_all(
    requests: Mapping[Node, Request],
    builder: StreamBuilder,
    jobs: int,
    emit: events.Listener,
    deadline: Deadline,
) -> list[events.StreamFinished]:
    """On an exception, all work has stopped before it is raised."""
    scheduler = Scheduler(list(requests))
    outcomes: dict[Node, StreamOutcome] = {}
    running: dict[Node, threading.Thread] = {}
    done: queue.SimpleQueue[tuple[Node, StreamOutcome | BaseException]] = queue.SimpleQueue()

    def attempt(node: Node) -> None:
        try:
            images = {it: image for it in node.prerequisites if (image := outcomes[it].image)}
            done.put((node, builder.make_current(node, images, requests[node], deadline)))
        except BaseException as error:
            done.put((node, error))

    try:
        while len(outcomes) < len(requests):
            while len(running) < jobs and (ready := scheduler.take()):
                running[ready] = threading.Thread(target=attempt, args=(ready,), name=ready.label)
                running[ready].start()
            node, outcome = done.get()
            running.pop(node).join()
            if isinstance(outcome, BaseException):
                raise outcome
            outcomes[node] = outcome
            emit(outcome.result)
            scheduler.finish(node)
    except BaseException:
        deadline.cancel()
        for thread in running.values():
            if thread.is_alive():
                thread.join()
        raise
    return [outcomes[node].result for node in requests]


def records_to_release(finished: events.RunFinished, store: Store) -> list[Record]:
    """A parent's variant was made for its child, and is no release of its own stream."""
    images = [(store.find(it.image), it.requested) for it in finished.results if it.image and not it.given]
    return [record for record, requested in images if requested or not record.variant]


def records_to_push(finished: events.RunFinished, store: Store) -> list[Record]:
    """Sources go along by themselves. Without the donors, another machine would have to build those again."""
    images = [(store.find(it.image), it) for it in finished.results if it.image]
    donors = {donor.name.rpartition("/")[0] for record, _ in images for donor in record.copied_from}
    return [record for record, it in images if it.requested or (record.stream in donors and not it.given)]


def valid_graph(
    project: Project,
    store: Store,
    cache_directory: Path,
    request: Request,
    emit: events.Listener,
    *,
    pulls: bool = False,
) -> Graph:
    """With `pulls`, parents from remotes are brought into the store."""
    graph = _graph_of(project, store, cache_directory, request, pulls)
    if not graph.is_valid:
        raise InvalidProjectError(graph.problems)
    for warning in graph.problems:
        emit(events.ProblemFound(warning))
    return graph


def _valid_part(
    project: Project, store: Store, cache_directory: Path, request: Request, emit: events.Listener
) -> tuple[Graph, Sequence[events.StreamFinished]]:
    """One team's typing error must not keep security updates from every other image."""
    try:
        return valid_graph(project, store, cache_directory, request, emit, pulls=True), []
    except InvalidProjectError:
        if not request.skip_invalid or not all(problem.warning for problem in project.problems):
            raise
    valid, invalid = [], []
    for name in request.streams:
        problems = _graph_of(
            project, store, cache_directory, request._replace(streams=(name,)), True
        ).problems
        if errors := "\n".join(str(problem) for problem in problems if not problem.warning):
            invalid.append(
                events.StreamFinished(
                    name, events.Status.FAILED, failure=events.Failure(errors), requested=True
                )
            )
        else:
            valid.append(name)
    request = request._replace(streams=valid)
    return valid_graph(project, store, cache_directory, request, emit, pulls=True), invalid


def _graph_of(project: Project, store: Store, cache_directory: Path, request: Request, pulls: bool) -> Graph:
    graph = resolve_graph(project, request, store, memo_in(cache_directory), pulls=pulls)
    missing = missing_secrets(graph.nodes, project.secrets)
    return graph._replace(problems=tuple(dict.fromkeys([*graph.problems, *missing])))
