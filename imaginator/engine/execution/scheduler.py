"""Says which nodes of a graph may be built next: each after all it needs, others at the same time."""

import heapq
from collections import defaultdict
from collections.abc import Sequence

from imaginator.engine.graph.node import Node


class Scheduler:
    def __init__(self, nodes: Sequence[Node]) -> None:
        self._nodes = nodes
        self._position = {node: index for index, node in enumerate(nodes)}
        self._waits_for = _prerequisites(nodes)
        self._unblocks: dict[Node, list[Node]] = defaultdict(list)
        for node, prerequisites in self._waits_for.items():
            for prerequisite in prerequisites:
                self._unblocks[prerequisite].append(node)
        self._ready = [self._position[node] for node in nodes if not self._waits_for[node]]

    def take(self) -> Node | None:
        """The first node that waits for nothing, if there is one."""
        return self._nodes[heapq.heappop(self._ready)] if self._ready else None

    def finish(self, node: Node) -> None:
        for waiting in self._unblocks[node]:
            self._waits_for[waiting].remove(node)
            if not self._waits_for[waiting]:
                heapq.heappush(self._ready, self._position[waiting])


def _prerequisites(nodes: Sequence[Node]) -> dict[Node, set[Node]]:
    """A requested node also waits for its stream's other variants, to be the newest image."""
    waits_for = {node: set(node.prerequisites) for node in nodes}
    requested = {node.name: node for node in nodes if node.is_requested}
    for variant in nodes:
        target = requested.get(variant.name)
        if target and target is not variant and not _needs(variant, target, waits_for):
            waits_for[target].add(variant)
    return waits_for


def _needs(node: Node, other: Node, waits_for: dict[Node, set[Node]]) -> bool:
    return any(earlier is other or _needs(earlier, other, waits_for) for earlier in waits_for[node])
