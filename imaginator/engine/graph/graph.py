"""The graph of a request: which streams it means, and the nodes of their chains, labelled and in order."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from imaginator.engine.graph.chains import Chains
from imaginator.engine.graph.node import Node
from imaginator.engine.graph.ordering import parents_first
from imaginator.engine.request import Request
from imaginator.errors import InvalidProjectError, Problem
from imaginator.manifest.model import Bootstrap
from imaginator.manifest.project.project import Project
from imaginator.manifest.project.secrets import Secrets
from imaginator.manifest.variables import mentioned
from imaginator.memo import Memo
from imaginator.quoting import printable
from imaginator.store.store import Store

_READ_BY_PROGRAMS = "HOME|PATH|TZ|LANG|LC_[A-Z]+|DEBIAN_FRONTEND|SOURCE_DATE_EPOCH|(?i:[a-z]+_proxy)"


class Graph(NamedTuple):
    nodes: tuple[Node, ...]
    """Parents and donors first. A stream whose chain is broken has none."""
    problems: tuple[Problem, ...]

    @property
    def is_valid(self) -> bool:
        return all(problem.warning for problem in self.problems)


def resolve_graph(
    project: Project,
    request: Request,
    store: Store | None = None,
    memo: Memo | None = None,
    *,
    pulls: bool = False,
) -> Graph:
    """`store` has the imported streams, and is searched for a variant where no variable leads to the tags
    that a child wants. Without `pulls`, a parent on a remote is only looked at."""
    project = project.seen_with(request.arch, request.variables if request.trusted else {}, request.manifests)
    chains = Chains(project, request, store, memo, pulls)
    for name in request.streams:
        chains.add(name)
    nodes = _labelled(list(chains.nodes.values()), project.secrets)
    if request.ref and request.streams and all(map(project.is_bootstrap, request.streams)):
        message = "--ref has no effect: a bootstrap stream is always read from the work tree"
        chains.problems[Problem(None, message, warning=True)] = None
    if nodes and all(problem.warning for problem in chains.problems):
        chains.problems.update(dict.fromkeys(_unnamed_variables(request.variables, nodes)))
    by_label = {node.label: node for node in nodes}
    order = [by_label[label] for label in parents_first(parents_of(nodes), memo or Memo())]
    if any(node.donors for node in nodes):
        order = list(dict.fromkeys(earlier for node in order for earlier in node.ancestry()))
    return Graph(tuple(order), tuple(chains.problems))


def _unnamed_variables(variables: Iterable[str], nodes: Iterable[Node]) -> Iterator[Problem]:
    unnamed = {name for name in variables if not re.fullmatch(_READ_BY_PROGRAMS, name)}
    for node in nodes:
        if unnamed:
            unnamed -= mentioned(node.stream, unnamed)
    for name in sorted(unnamed):
        message = f"no file of these streams names the variable {printable(name)}"
        hint = "check its spelling; if only a program reads it, name it in a comment of the manifest"
        yield Problem(None, message, hint, warning=True)


def parents_of(nodes: Iterable[Node]) -> dict[str, str | None]:
    return {node.label: node.parent.label if node.parent else None for node in nodes}


def _labelled(nodes: list[Node], secrets: Secrets) -> list[Node]:
    """Tells the variants of a stream apart by their variables, or failing that by their digests."""
    names = Counter(node.label for node in nodes)
    labels = [_label(n, secrets) if names[n.label] > 1 and n.variant else n.label for n in nodes]
    uses = Counter(labels)
    labelled: dict[tuple[str, str], Node] = {}
    for node, label in zip(nodes, labels, strict=True):
        labelled[node.key] = node._replace(
            label=label if uses[label] == 1 else f"{node.name}[{node.variant}]",
            parent=node.parent and labelled[node.parent.key],
            donors=tuple(labelled[donor.key] for donor in node.donors),
        )
    return list(labelled.values())


def _label(node: Node, secrets: Secrets) -> str:
    choices = [f"@{node.ref[:12] if len(node.ref) >= 40 else node.ref}"] if node.ref else []
    settings = secrets.mask(",".join([*choices, *map("=".join, node.requested_variables.items())]))
    return f"{node.name}[{settings or ('locked' if node.pins else node.variant[:8])}]"


def all_streams(project: Project) -> tuple[str, ...]:
    if names := project.stream_names():
        return tuple(names)
    if not project.has_whole_settings:
        project.check_settings()
    hint = "a stream is a folder of manifests/ with a `manifest` file; -C names another project"
    nothing = Problem(None, f"{project.root} has no streams", hint)
    raise InvalidProjectError([*project.problems, *project.discovery_problems(), nothing])


def automatic_streams(project: Project) -> tuple[str, ...]:
    """The bootstrap streams and `ImageStreamsToAutoRebuild`."""
    definitions = {
        name: project.load(name).stream for name in filter(project.is_bootstrap, all_streams(project))
    }
    bootstraps = (
        name for name, found in definitions.items() if not isinstance(found, Bootstrap) or found.auto_rebuild
    )
    return tuple(dict.fromkeys([*bootstraps, *project.settings.auto_rebuild]))
