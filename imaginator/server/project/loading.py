"""Keeps the server's view of its project up to date: its streams, which are broken, and what was good."""

import os
import threading
from collections.abc import Collection, Iterable, Mapping
from datetime import datetime
from typing import NamedTuple

from imaginator.deadline import Deadline
from imaginator.engine.cache.freshness import Freshness
from imaginator.engine.cache.keys import key_of
from imaginator.engine.execution.commands import Commands
from imaginator.engine.graph.graph import Graph, automatic_streams, resolve_graph
from imaginator.engine.graph.node import Node
from imaginator.engine.repositories.finder import RepositoryFinder
from imaginator.engine.request import Request
from imaginator.engine.steps.recipe import recipe_for, steps_of
from imaginator.errors import CancelledError, ImaginatorError, InvalidProjectError, Problem, UsageError
from imaginator.manifest.model import Bootstrap, Manifest
from imaginator.manifest.project.project import Project
from imaginator.manifest.project.secrets import Secrets, read_secrets
from imaginator.memo import memo_in
from imaginator.server.builds import now
from imaginator.server.history import History
from imaginator.server.options import Site
from imaginator.server.project.last_good import LastGood, Opened, errors_among, open_project
from imaginator.store.store import Store


class Defined(NamedTuple):
    parent: str | None = None
    is_bootstrap: bool = False
    is_automatic: bool = False
    fingerprint: str = ""
    """Empty if it cannot be built."""
    errors: tuple[Problem, ...] = ()
    """Of its chain as that is now. With a fingerprint too, it is built as it last was good."""
    copies_from: tuple[str, ...] = ()
    needs: tuple[str, ...] = ()
    """All that a build of it builds first."""
    parent_reference: str | None = None
    """The stream or channel whose image it follows. None where tags choose among stored images."""


class ProjectSurvey(NamedTuple):
    project: Project
    streams: Mapping[str, Defined]
    problems: tuple[Problem, ...]
    last_good: LastGood
    outline: object
    """Changes with the settings and the list of streams."""

    @property
    def held(self) -> tuple[str, ...]:
        return tuple(name for name, stream in self.streams.items() if stream.errors)


def _survey(
    site: Site, secrets: Secrets, store: Store, last_good: LastGood, deadline: Deadline
) -> ProjectSurvey:
    """Raises if the settings are broken and have never been good."""
    project, stand_in_errors = opened = open_project(site, secrets, last_good)
    project.check_settings()
    names = tuple(
        dict.fromkeys([*project.stream_names(), *filter(project.has_stream, project.settings.auto_rebuild)])
    )
    graph = resolve_graph(project, Request(names), store)
    problems = tuple(dict.fromkeys([*stand_in_errors, *project.discovery_problems(), *graph.problems]))
    broken = {} if graph.is_valid else _errors_by_stream(project, names, store, deadline)
    last_good = _improved(last_good, project, graph, broken)
    if broken:
        project = open_project(site, secrets, last_good, broken).project
        hopeless = _errors_by_stream(project, broken, store, deadline)
        graph = resolve_graph(project, Request(tuple(name for name in names if name not in hopeless)), store)
    automatic = set(automatic_streams(project) if names else ())
    streams = {name: Defined(None, project.is_bootstrap(name), name in automatic) for name in names}
    for node, fingerprint in fingerprints(graph.nodes, project, deadline).items():
        if node.is_requested or node.name not in streams:
            known = streams.get(node.name, Defined())
            streams[node.name] = known._replace(
                parent=node.parent.name if node.parent else None,
                fingerprint=fingerprint,
                copies_from=tuple(dict.fromkeys(donor.name for donor in node.donors)),
                needs=tuple(dict.fromkeys(it.name for it in node.ancestry()[:-1] if it.image is None)),
                parent_reference=_reference_to(node.parent) if node.parent else None,
            )
    for name, errors in broken.items():
        streams[name] = streams[name]._replace(errors=errors)
    return ProjectSurvey(project, streams, problems, last_good, _outline(opened))


def _outline(opened: Opened) -> object:
    return opened.project.stream_names(), dict(opened.project.settings_contents), opened.errors


def _reference_to(parent: Node) -> str | None:
    asked = parent.label.partition("[")[0]
    if parent.image is None or asked != parent.name:
        return asked
    return None if parent.variant else asked


def _errors_by_stream(
    project: Project, names: Iterable[str], store: Store, deadline: Deadline
) -> dict[str, tuple[Problem, ...]]:
    graphs = ((name, resolve_graph(project, Request((name,)), store)) for name in deadline.checked(names))
    return {name: errors_among(graph.problems) for name, graph in graphs if not graph.is_valid}


def _improved(old: LastGood, project: Project, graph: Graph, broken: Mapping[str, object]) -> LastGood:
    good = [node for node in graph.nodes if node.is_requested and node.name not in broken]
    commits = {node.name: commit for node in good if (commit := _commit_of(node, project))}
    definitions = {
        node.name: dict(project.load(node.name).definition)
        for node in good
        if isinstance(node.stream, Bootstrap)
    }
    return LastGood(
        commit=project.repository.commit if project.repository else "",
        settings=dict(project.settings_contents),
        commits={name: commit for name, commit in old.commits.items() if name in broken} | commits,
        definitions={name: files for name, files in old.definitions.items() if name in broken} | definitions,
    )


def _commit_of(node: Node, project: Project) -> str:
    if isinstance(node.stream, Bootstrap):
        return ""
    origin = node.stream.origin or project.work_trees.origin(node.stream.directory, node.paths)
    return origin.commit if origin and not origin.dirty else ""


class Loader:
    def __init__(self, site: Site, store: Store, history: History, deadline: Deadline) -> None:
        """Raises if there is no good project at all."""
        self._site, self._store, self._history, self._deadline = site, store, history, deadline
        self._lock = threading.Lock()
        self.secrets = read_secrets(site.variables_file) if site.variables_file else Secrets()
        # What was good in another project is no stand-in for this one.
        self._note = f"last good of {self.secrets.mask(site.project)} with {site.config}"
        self._adopt(LastGood.model_validate_json(history.note(self._note, "{}")))
        self.problems: tuple[Problem, ...] = self.survey.problems

    def reload(self) -> None:
        with self._lock:
            faults = self._reread_secrets()
            try:
                self._adopt(self.survey.last_good)
            except CancelledError:
                raise
            except (ImaginatorError, OSError) as error:
                faults += _problems_of(error)
            self.problems = tuple(dict.fromkeys([*faults, *self.survey.problems]))

    def fresh_project(self, streams: Collection[str]) -> Project:
        """If the survey no longer holds for these streams, it is made again first."""
        try:
            opened = open_project(self._site, self.secrets, self.survey.last_good)
        except UsageError:
            self.reload()
            raise
        if _outline(opened) != self.survey.outline or self._have_changed(streams, opened.project):
            self.reload()
        return opened.project

    def errors_by_file(self) -> Mapping[str, str]:
        errors = (problem for problem in reversed(self.problems) if not problem.warning)
        return {problem.location.path if problem.location else "": str(problem) for problem in errors}

    def _have_changed(self, streams: Collection[str], project: Project) -> bool:
        """Only their own chains are read, since a survey of hundreds of streams fetches every repository."""
        surveyed = self.survey.streams
        known = {name: surveyed[name] for name in streams if name in surveyed and project.has_stream(name)}
        graph = resolve_graph(project, Request(tuple(known)), self._store, memo_in(self._site.cache))
        if {error for it in known.values() for error in it.errors} != set(errors_among(graph.problems)):
            return True
        marks = fingerprints(graph.nodes if graph.is_valid else (), project, self._deadline)
        return any(node.is_requested and known[node.name].fingerprint != it for node, it in marks.items())

    def _adopt(self, last_good: LastGood) -> None:
        self.survey = _survey(self._site, self.secrets, self._store, last_good, self._deadline)
        self.loaded: datetime = now()
        if self.survey.last_good != last_good:
            self._history.set_note(self._note, self.survey.last_good.model_dump_json())

    def _reread_secrets(self) -> tuple[Problem, ...]:
        path = self._site.variables_file
        try:
            if path and os.path.isfile(path):  # A pipe can be read only once.
                self.secrets = read_secrets(path)
        except ImaginatorError as error:
            return _problems_of(error)
        return ()


def _problems_of(fault: ImaginatorError | OSError) -> tuple[Problem, ...]:
    error = fault if isinstance(fault, ImaginatorError) else ImaginatorError.from_os_error(fault)
    return (
        error.problems
        if isinstance(error, InvalidProjectError)
        else (Problem(None, error.message, error.hint),)
    )


def fingerprints(nodes: Iterable[Node], project: Project, deadline: Deadline) -> dict[Node, str]:
    """`nodes` come parents first. One changes with the files of its stream, or of any stream above it."""
    found: dict[Node, str] = {}
    for node in nodes:
        parent = node.parent and found[node.parent]
        own = node.image.name if node.image else _inputs_of(node, project, deadline)
        stream = node.stream
        if node.donors and isinstance(stream, Manifest):
            own = [own, [found[donor] for donor in node.donors], [(it.path, it.to) for it in stream.copies]]
        found[node] = key_of(
            [parent, own, node.variables, node.pins, stream.metadata, stream.mtime_filter_lines]
        )
    return found


def _inputs_of(node: Node, project: Project, deadline: Deadline) -> object:
    repositories = RepositoryFinder(Commands(node.packager, {}, ()), node.pins, Freshness(0, 0))
    try:
        steps = steps_of(recipe_for(node, repositories, project, deadline))
        return [*(step.inputs() for step in steps), *filter(None, (step.build_files() for step in steps))]
    except CancelledError:
        raise
    except (ImaginatorError, OSError) as error:
        return str(error)  # The build will report it.
