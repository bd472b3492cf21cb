"""A snapshot is a tree that the cache holds, as a chain of layers."""

from typing import NamedTuple

from imaginator.image.tree import Tree


class Snapshot(NamedTuple):
    tree: Tree
    layers: tuple[int, ...]
    """Topmost first."""
