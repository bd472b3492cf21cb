"""Passes that keep an image from missing an update in silence."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from imaginator.engine.graph.node import Node
from imaginator.engine.repositories.finder import RepositoryFinder
from imaginator.engine.steps.script import RunScript
from imaginator.engine.steps.step import Assembly, Pass, Step, Warn
from imaginator.errors import News

if TYPE_CHECKING:
    from imaginator.engine.repositories.index_cache import Repositories
    from imaginator.sandbox.sandbox import Sandbox


def with_update_checks(
    changes: Sequence[Step], node: Node, repositories: RepositoryFinder
) -> list[Step | Pass]:
    """`changes` are the steps that make the tree."""
    end = max((at + 1 for at, step in enumerate(changes) if isinstance(step, RunScript)), default=0)
    return [*changes[:end], CheckSources(repositories), *changes[end:], WarnOfUpdates(node, repositories)]


class CheckSources(Pass):
    """Follows scripts. They run even if a source is down, since one of them may be what mends it."""

    def __init__(self, repositories: RepositoryFinder) -> None:
        self._repositories = repositories

    def apply(self, image: Assembly, sandbox: "Sandbox", warn: Warn) -> Assembly:
        if not image.scripts_used_sources:
            return image
        repositories = self._repositories.find(image.snapshot, sandbox, lambda line: None)
        if repositories and repositories.has_sources and (failure := self._failure_of(repositories)):
            message = f"the image is not confirmed, since its scripts may have missed updates: {failure}"
            hint = "the next build tries again; `SourceLag` in the settings lets a source be down for a time"
            warn(News(None, message, hint, warning=True))
            return image._replace(is_confirmed=False)
        return image

    def _failure_of(self, repositories: "Repositories") -> str | None:
        """Offline, a raised maximum source age makes the indexes from before the outage good enough."""
        known, holds = repositories.recent_indexes(even_failed=True), self._repositories.freshness.holds
        if known.outages and all(since and holds(since) for since in known.outages.values()):
            return None
        return known.failure and repositories.recent_indexes().failure


class WarnOfUpdates(Pass):
    def __init__(self, node: Node, repositories: RepositoryFinder) -> None:
        self._node, self._repositories = node, repositories

    def apply(self, image: Assembly, sandbox: "Sandbox", warn: Warn) -> Assembly:
        from imaginator.engine.updates.warnings import warn_of_updates

        if image.is_confirmed:
            warn_of_updates(self._node, self._repositories, image.snapshot, sandbox, warn)
        return image
