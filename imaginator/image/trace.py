"""A trace is all that a command saw of a tree. On any tree where that is the same, it would do the same.

Of a name that the command looked up, it keeps that it is absent, or all of its entry but the mtime, and its
hard links. Of a directory that it listed, it keeps the names and their types; removing or replacing one lists
it too. Renaming a directory shows nothing of what is in it, and a changeset renames whatever is there.

What a command sees lies on top of its snapshot, and removing an injected file also removes the one that it
covers. So a trace is of several trees at once, and holds where it holds for each.
"""

import marshal
import zlib
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from imaginator.image import paths
from imaginator.image.editor import TreeEditor
from imaginator.image.encoding import encode_entry
from imaginator.image.entry import Entry
from imaginator.image.tree import Tree

_ABSENT = b"-"


class Lookups:
    """Where a command looked."""

    def __init__(self) -> None:
        self.names: dict[bytes, set[bytes]] = defaultdict(set)
        """By directory."""
        self.listed: set[bytes] = set()
        self.subtrees: set[bytes] = set()
        """It depends on all that is below these, without having looked there itself."""
        self.mounts: set[Path] = set()
        """The sources of those that it looked into."""

    def add_subtree(self, path: bytes, tree: Tree) -> None:
        """Also the names and links on the way to it."""

        def get(step: bytes) -> Entry | None:
            directory, name = paths.split(step)
            self.names[directory].add(name)
            return tree.get(step)

        self.subtrees.add(paths.resolve(path, get))

    def names_in(self, directory: bytes) -> set[bytes]:
        return self.names.get(directory, set())

    def entered(self, directory: bytes) -> bool:
        return directory in self.listed or bool(self.names_in(directory))


class Trace(NamedTuple):
    root: bytes
    directories: Mapping[bytes, tuple[bytes, Mapping[bytes, bytes], Mapping[bytes, bytes] | None]]
    """By path: a digest that saves comparing the rest, the names that were looked up, and the listing."""
    subtrees: Mapping[bytes, bytes]
    links: Mapping[bytes, Sequence[bytes]]
    """For each file with several names that it saw, all of those."""

    @classmethod
    def of(cls, lookups: Lookups, trees: Sequence[Tree]) -> "Trace":
        directories = {}
        for path in sorted(lookups.names.keys() | lookups.listed):
            digest, versions = _directory(trees, path)
            names = {name: _seen(versions, name) for name in sorted(lookups.names_in(path))}
            directories[path] = (digest, names, _listing(versions) if path in lookups.listed else None)

        def was_seen(path: bytes) -> bool:
            directory, name = paths.split(path)
            return name in lookups.names_in(directory) or any(
                paths.is_within(path, top) for top in lookups.subtrees
            )

        return cls(
            _described(trees[0].root),
            directories,
            {path: _subtree(trees, path) for path in sorted(lookups.subtrees)},
            {path: names for path, names in _hard_links(trees[-1]).items() if was_seen(path)},
        )

    def first_difference(self, trees: Sequence[Tree]) -> str | None:
        """Such as "/etc/app.conf changed". None if the command would see the same in `trees`."""
        return next((f"{paths.shown(path)} {what}" for path, what in self._differences(trees)), None)

    def encode(self) -> bytes:
        """For the cache alone."""
        fields: Any = tuple(self)
        return zlib.compress(marshal.dumps(fields), 1)

    @classmethod
    def decode(cls, encoded: bytes) -> "Trace":
        return cls(*marshal.loads(zlib.decompress(encoded)))

    def _differences(self, trees: Sequence[Tree]) -> Iterator[tuple[bytes, str]]:
        if self.root != _described(trees[0].root):
            yield paths.ROOT, "changed"
        for path, (digest, names, listing) in self.directories.items():
            if digest == _digest(trees, path):
                continue
            versions = _directory(trees, path)[1]
            for name, then in names.items():
                if (now := _seen(versions, name)) != then:
                    yield paths.join(path, name), _what_happened(then, now)
            if listing is not None and (entries := _listing(versions)) != listing:
                for name in sorted(entries.keys() | listing.keys()):
                    if (then := listing.get(name, _ABSENT)) != (now := entries.get(name, _ABSENT)):
                        yield (
                            paths.join(path, name),
                            _what_happened(then, now) + " in a directory that it lists",
                        )
        yield from (
            (path, "changed") for path, then in self.subtrees.items() if _subtree(trees, path) != then
        )
        links = _hard_links(trees[-1]) if self.links else {}
        yield from (
            (path, "has other hard links") for path, names in self.links.items() if links.get(path) != names
        )


def _digest(trees: Sequence[Tree], path: bytes) -> bytes:
    return b"".join(entry.content if (entry := tree.get(path)) else _ABSENT for tree in trees)


def _directory(trees: Sequence[Tree], path: bytes) -> tuple[bytes, list[Mapping[bytes, Entry]]]:
    found = {entry and entry.content: (tree, entry) for tree in trees for entry in [tree.get(path)]}
    return _digest(trees, path), [tree.children(entry) for tree, entry in found.values()]


def _seen(versions: Sequence[Mapping[bytes, Entry]], name: bytes) -> bytes:
    return b"".join(dict.fromkeys([_described(children.get(name)) for children in versions]))


def _described(entry: Entry | None) -> bytes:
    if entry is None:
        return _ABSENT
    if entry.is_directory:
        entry = entry.emptied()
    elif entry.link_group:
        entry = entry._replace(link_group=b"linked")
    return encode_entry(b"", entry, mtimes=False)


def _listing(versions: Sequence[Mapping[bytes, Entry]]) -> dict[bytes, bytes]:
    return {name: entry.kind.value for children in reversed(versions) for name, entry in children.items()}


def _subtree(trees: Sequence[Tree], path: bytes) -> bytes:
    entries = (tree.get(path) for tree in trees)
    return b"".join(_described(entry) + (entry.content if entry else b"") for entry in entries)


def _hard_links(tree: Tree) -> dict[bytes, list[bytes]]:
    groups = TreeEditor(tree).link_groups().values()
    return {path: names for names in map(sorted, groups) for path in names}


def _what_happened(then: bytes, now: bytes) -> str:
    return "appeared" if then == _ABSENT else "is gone" if now == _ABSENT else "changed"
