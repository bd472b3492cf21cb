"""Asks the sources of stored images what they offer beyond what the images have."""

import contextlib
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from imaginator.deadline import Deadline
from imaginator.engine.cache.freshness import Freshness
from imaginator.engine.execution.commands import Commands
from imaginator.engine.execution.job import commands_for
from imaginator.engine.execution.mounts import bind_mounts, prepare_mounts
from imaginator.engine.execution.sandboxes import Sandboxes
from imaginator.engine.graph.environment import step_environment
from imaginator.engine.graph.graph import resolve_graph
from imaginator.engine.graph.node import Node
from imaginator.engine.repositories.finder import RepositoryFinder
from imaginator.engine.repositories.index_cache import KINDS
from imaginator.engine.request import Request
from imaginator.engine.updates.survey import MissedUpdate, missed_updates
from imaginator.engine.updates.warnings import lags, never_upgrades
from imaginator.errors import BuildError, ImaginatorError, SandboxError, StoreError
from imaginator.image.record import Record
from imaginator.image.tree import Tree
from imaginator.manifest.bootstrap.packagers import BUILT_IN
from imaginator.manifest.project.project import Project
from imaginator.memo import memo_in
from imaginator.store.store import Store

_SECONDS_FOR_AN_IMAGE = 1800


class Outdated(NamedTuple):
    image: str
    stream: str
    updates: Sequence[MissedUpdate] = ()
    doubt: str | None = None
    """Why there may be more."""
    lags: Sequence[str] = ()
    """About the sources that `SourceLag` excuses."""

    def to_json(self) -> dict[str, Any]:
        updates = [update._asdict() for update in self.updates]
        return {
            "image": self.image,
            "stream": self.stream,
            "updates": updates,
            "not_judged": self.doubt,
            "lagging": list(self.lags),
        }


def outdated_images(
    records: Sequence[Record],
    project: Project,
    store: Store,
    cache_directory: Path,
    request: Request,
    deadline: Deadline,
) -> Iterator[Outdated]:
    """Of `request`, only the runtime and the maximum source age count."""
    freshness = Freshness(time.time(), request.max_source_age)
    nodes = _nodes_of(records, project, store, cache_directory)
    with Sandboxes(
        request.runtime, cache_directory, project.settings.build_cache_limit, lambda _: None
    ) as sandboxes:
        sandboxes.clear_leftovers()
        for record in records:
            node = nodes.get((record.stream, record.variant))
            limited = deadline.within(_SECONDS_FOR_AN_IMAGE, "the check", "check the network")
            yield check_image(record, node, project, store, sandboxes, freshness, limited)


def check_image(
    record: Record,
    node: Node | None,
    project: Project,
    store: Store,
    sandboxes: Sandboxes,
    freshness: Freshness,
    deadline: Deadline,
) -> Outdated:
    """`node` is the image's stream and variant, if the project still has that."""
    result, mask = Outdated(record.name, record.stream), project.secrets.mask
    try:
        tree = store.tree(record)
        commands = _commands(record, tree, node, project, sandboxes.cache_directory)
        if not any(kind.serves(commands.packager, tree) for kind in KINDS):
            raise BuildError("the image has neither apt nor dnf 4 to ask")
        prepare_mounts(commands.mounts)
        finder = RepositoryFinder(
            commands, node and node.pins, freshness, record.requested_packages, project.settings.source_lag
        )
        with sandboxes.open(record.arch, deadline) as sandbox:
            snapshot = sandbox.find(record.digest) or sandbox.save(tree)
            repositories = finder.find(snapshot, sandbox, lambda line: None)
            if not (repositories and repositories.has_sources and repositories.kind.is_at_home(tree)):
                raise BuildError("the image has no package sources, or no database of its packages")
            indexes = repositories.recent_indexes()
            is_imported = never_upgrades(node) if node else _is_only_imported(record)
            updates = missed_updates(repositories, indexes, sandbox, is_imported=is_imported)
    except (BuildError, SandboxError, StoreError) as error:
        return result._replace(doubt=mask(error.message))
    if indexes.failure:
        return result._replace(updates=updates, doubt=mask(indexes.failure))
    return result._replace(updates=updates, lags=list(map(mask, lags(indexes.outages))))


def _commands(record: Record, tree: Tree, node: Node | None, project: Project, cache: Path) -> Commands:
    """As a build has them if possible, so that its indexes are shared."""
    if node:
        return commands_for(node, node.parent is not None, Request(()), project, cache)
    name = next((kind.packager_name for kind in KINDS if kind.is_at_home(tree)), "none")
    environment = step_environment({"ARCH": record.arch, **record.variables}, None)
    return Commands(BUILT_IN[name], environment, tuple(bind_mounts(project.settings.bind_mounts)))


def _is_only_imported(record: Record) -> bool:
    return record.source_image is None and "PackagerType" in record.extra


def _nodes_of(
    records: Sequence[Record], project: Project, store: Store, cache: Path
) -> dict[tuple[str, str], Node]:
    """Resolved together, since a child's lock gives its parents variants of their own."""
    ways: dict[tuple[str, tuple[tuple[str, str], ...]], list[str]] = {}
    for record in records:
        ways.setdefault((record.arch, tuple(record.variables.items())), []).append(record.stream)
    nodes: dict[tuple[str, str], Node] = {}
    for (arch, variables), streams in ways.items():
        # Only a variant can be one that a child asked for.
        others = project.stream_names() if any(record.variant for record in records) else []
        defined = [name for name in dict.fromkeys([*streams, *others]) if project.has_stream(name)]
        # A record's variables may be anybody's, so they must not choose a repository to fetch.
        request = Request(defined, dict(variables), arch=arch, trusted=False)
        with contextlib.suppress(ImaginatorError):
            nodes |= {it.key: it for it in resolve_graph(project, request, store, memo_in(cache)).nodes}
    return nodes
