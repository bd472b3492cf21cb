"""A changeset is what one command did to a tree. It names no other tree, so it can be applied to any."""

import functools
import marshal
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from imaginator.image import paths
from imaginator.image.editor import TreeEditor
from imaginator.image.entry import Entry, Kind
from imaginator.image.objects import Digest
from imaginator.image.tree import Tree

ReadFile = Callable[[Digest], Iterator[bytes]]


class Edit(NamedTuple):
    path: bytes
    entry: Entry | None
    """None removes the path. Hard links share a `link_group` that is no path."""
    origin: bytes = b""
    """For a directory: the path whose children it starts with. That is its own unless it is new or moved."""
    keeps_mtime: bool = False
    """The command left the mtime as it found it."""


class Changeset(NamedTuple):
    edits: Sequence[Edit]
    """The directories above a path come before it."""
    read_file: ReadFile
    """Has the content of every file that is put."""

    def apply(self, base: Tree) -> Tree:
        """Whatever is put has the mtime that it had when the command ended: see `with_mtimes_of`."""
        return self.edit(base).finish()

    def edit(self, base: Tree) -> TreeEditor:
        editor = TreeEditor(base)
        for path, entry, origin, _ in self.edits:
            if entry is None:
                editor.remove(path)
            elif entry.is_directory:
                if path != paths.ROOT:
                    older = base.get(origin) if origin else None
                    editor.put(path, older if older and older.is_directory else entry.emptied())
                editor.amend(path, entry)
            else:
                if entry.is_file:
                    editor.added.files[entry.digest] = functools.partial(self.read_file, entry.digest)
                editor.put(path, entry)
        return editor

    def with_mtimes_of(self, base: Tree, applied: Tree) -> Tree:
        """Gives back the mtimes that the command would have left alone in `base`."""
        editor = TreeEditor(applied)
        for path, _, origin, keeps_mtime in self.edits:
            older, entry = (base.get(origin or path), editor.get(path)) if keeps_mtime else (None, None)
            if older and entry and older.kind is entry.kind and older.mtime != entry.mtime:
                editor.amend(path, entry._replace(mtime=older.mtime))
        return editor.finish()

    def encode(self) -> bytes:
        """For the cache alone."""
        return marshal.dumps(
            [(path, entry and (entry.kind.value, *entry[1:]), *rest) for path, entry, *rest in self.edits]
        )

    @classmethod
    def decode(cls, encoded: bytes, read_file: ReadFile) -> "Changeset":
        edits = [
            Edit(path, fields and Entry(Kind(fields[0]), *fields[1:]), *rest)
            for path, fields, *rest in marshal.loads(encoded)
        ]
        return cls(edits, read_file)
