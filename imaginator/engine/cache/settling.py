"""Tells noise from change, so that a step which runs again for its age alone need not make a new image."""

from collections.abc import Iterator, Sequence

from imaginator.image import paths
from imaginator.image.diff import changes
from imaginator.image.entry import Entry
from imaginator.image.filter import PathFilter
from imaginator.image.tree import Tree

_MOST_NAMED = 5


def real_differences(old: Tree, new: Tree, volatile: Sequence[str]) -> list[str]:
    """The paths that differ in more than their mtimes, and are not volatile."""
    if old.content_digest == new.content_digest:
        return []
    noise = PathFilter(volatile)
    return [paths.shown(path) for path in _differing(old, new) if not noise.covers(path)]


def some_of(differing: Sequence[str]) -> str:
    rest = len(differing) - _MOST_NAMED
    return ", ".join(differing[:_MOST_NAMED]) + (f" and {rest} more" if rest > 0 else "")


def _differing(old: Tree, new: Tree) -> Iterator[bytes]:
    return (path for path, then, now in changes(old, new) if _own(then) != _own(now))


def _own(entry: Entry | None) -> Entry | None:
    return entry and (entry.emptied() if entry.is_directory else entry)._replace(mtime=0)
