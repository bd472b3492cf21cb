"""The questions that networkx answers about the graph. It is slow to import, so an order is remembered."""

import itertools
import json
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from imaginator.memo import Memo

if TYPE_CHECKING:
    import networkx

Parents = Mapping[str, str | None]


def parents_first(parents: Parents, memo: Memo) -> list[str]:
    """Depth first and by name, so that a list of the result reads as a tree."""

    def compute() -> list[str]:
        import networkx

        graph = _digraph(parents)
        roots = sorted(name for name, parent in parents.items() if parent is None)
        return [name for root in roots for name in networkx.dfs_preorder_nodes(graph, root)]

    order: list[str] = memo.recall(
        "order", json.dumps(parents, sort_keys=True).encode(), compute, ("engine/graph",)
    )
    return order


def find_cycle(path: Sequence[str]) -> list[str]:
    """The cycle that a path runs into, from its smallest name round to that name again."""
    import networkx

    members = [name for name, _ in networkx.find_cycle(networkx.DiGraph(itertools.pairwise(path)))]
    start = members.index(min(members))
    return members[start:] + members[: start + 1]


def _digraph(parents: Parents) -> "networkx.DiGraph[str]":
    import networkx

    graph: networkx.DiGraph[str] = networkx.DiGraph()
    graph.add_nodes_from(parents)
    graph.add_edges_from((parent, name) for name, parent in sorted(parents.items()) if parent is not None)
    return graph
