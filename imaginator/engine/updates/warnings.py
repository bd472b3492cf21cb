"""Says, at the end of a build, which updates the image lacks and which sources did not answer."""

import time
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from imaginator.engine.graph.node import Node
from imaginator.engine.repositories.finder import RepositoryFinder
from imaginator.engine.repositories.kind import NoPredictionError, Obstacle
from imaginator.engine.steps.step import Warn
from imaginator.engine.updates.notes import UpdateNotes
from imaginator.engine.updates.survey import MissedUpdate, missed_updates
from imaginator.errors import News, Problem
from imaginator.manifest.model import Manifest
from imaginator.sandbox.command import CommandFailedError
from imaginator.sandbox.snapshots.snapshot import Snapshot
from imaginator.units import format_duration

if TYPE_CHECKING:
    from imaginator.engine.repositories.outages import Outages
    from imaginator.sandbox.sandbox import Sandbox

_NAMED = 10
_HINTS = {
    Obstacle.HELD: "remove the hold, the version lock or the exclusion",
    Obstacle.PINNED: "change package-list or apt's preferences, or list the bare name in a child",
    Obstacle.KEPT_BACK: "the upgrade would not take it: list the package, and the packager says why",
    Obstacle.LOCKED: "`imaginator lock` moves on",
    Obstacle.IMPORTED: "`Upgrade: true` in a manifest upgrades what was imported",
    Obstacle.NOT_REBUILT: "if the next refresh does not take it, set `Upgrade: true` in the manifest",
}


def warn_of_updates(
    node: Node, finder: RepositoryFinder, snapshot: Snapshot, sandbox: "Sandbox", warn: Warn
) -> None:
    repositories = finder.find(snapshot, sandbox, lambda line: None)
    if repositories is None or not repositories.has_sources:
        return
    indexes = repositories.recent_indexes(even_failed=True)
    notes = UpdateNotes(sandbox.cache.path.parent, node)
    failure, updates = indexes.failure, notes.updates
    # What the other sources offer is worth telling too.
    try:
        updates = missed_updates(repositories, indexes, sandbox, is_imported=never_upgrades(node))
    except (CommandFailedError, NoPredictionError) as error:
        failure = failure or f"asking the packager failed: {error.message}"
    troubles: dict[str, tuple[str, str | None]]
    if failure:
        way_out = "`CheckForUpdates: false` in the settings stops asking"
        troubles = {failure: (f"updates may be missing: {failure}", way_out)}
    else:
        troubles = {
            source: (lag, None) for source, lag in zip(indexes.outages, lags(indexes.outages), strict=True)
        }
    for key, (message, hint) in troubles.items():
        warn((Problem if key in notes.troubles else News)(None, message, hint, warning=True))
    for problem in _problems(updates, notes.updates):
        warn(problem)
    notes.keep(updates, list(troubles))


def never_upgrades(node: Node) -> bool:
    """Whether the chain starts from an imported root, and none of its streams upgrades it."""
    streams = (it.stream for it in node.chain())
    return not any(it.upgrades if isinstance(it, Manifest) else it.command for it in streams)


def lags(outages: "Outages") -> list[str]:
    return [
        f"{source} has not answered for {format_duration(time.time() - (since or 0))}: its last index is used"
        for source, since in outages.items()
    ]


def _problems(updates: Sequence[MissedUpdate], told: Sequence[MissedUpdate]) -> Iterator[Problem]:
    known = {(it.package, it.offered) for it in told}
    for reason, hint in _HINTS.items():
        # The new ones first, since only so many are named.
        missed = sorted(
            (it for it in updates if it.reason is reason), key=lambda it: (it.package, it.offered) in known
        )
        if missed:
            more = f" and {len(missed) - _NAMED} more; `imaginator outdated` lists them" * (
                len(missed) > _NAMED
            )
            message = f"not updated ({reason}): {', '.join(map(str, missed[:_NAMED]))}{more}"
            is_news = (missed[0].package, missed[0].offered) not in known
            yield (News if is_news else Problem)(None, message, hint, warning=True)
