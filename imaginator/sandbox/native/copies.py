"""The native runtime where overlayfs cannot be mounted: each command gets a whole copy of its snapshot."""

import contextlib
import functools
import os
from collections.abc import Iterator
from pathlib import Path

from imaginator.deadline import Deadline
from imaginator.filesystem.directories import remove_trees
from imaginator.image.diff import changes
from imaginator.image.editor import TreeEditor
from imaginator.image.entry import Entry
from imaginator.image.tree import Tree
from imaginator.sandbox.injection import Injection
from imaginator.sandbox.native.bubblewrap import SandboxRoot
from imaginator.sandbox.snapshots.object_layers import write_objects
from imaginator.sandbox.snapshots.on_disk import SandboxWriter
from imaginator.sandbox.snapshots.scanning import scan
from imaginator.sandbox.snapshots.scratch import Scratch
from imaginator.sandbox.snapshots.snapshot import Snapshot
from imaginator.sandbox.snapshots.snapshots import Layer


class Copies:
    def __init__(self, scratch: Scratch) -> None:
        self._scratch = scratch

    def write(self, base: Tree, tree: Tree, deadline: Deadline) -> Layer:
        return write_objects(self._scratch.new_directory(), base, tree, deadline)

    def adopt(self, directory: Path, deadline: Deadline) -> tuple[Layer, Tree]:
        tree = scan(directory, deadline)
        return self.write(Tree.empty(), tree, deadline), tree

    @contextlib.contextmanager
    def root(self, snapshot: Snapshot, injection: Injection, deadline: Deadline) -> Iterator[SandboxRoot]:
        directory = self._scratch.new_directory()
        try:
            writer, entries = SandboxWriter(os.fsencode(directory)), dict(injection.tree.walk())
            for path, entry in deadline.checked(entries.items()):
                writer.add(
                    path, entry, deadline.checked(injection.tree.stream(entry)) if entry.is_file else ()
                )
            writer.finish()
            stamps = {path: _stamp(os.lstat(writer.host_path(path))) for path in entries}

            def recognise(path: bytes, status: os.stat_result) -> Entry | None:
                # Where times are whole seconds, a quick change leaves no sign in them.
                is_precise = status.st_ctime_ns % 1_000_000_000 != 0
                return entries[path] if is_precise and stamps.get(path) == _stamp(status) else None

            def read_changes() -> tuple[Layer, Tree]:
                tree = _replay(injection.tree, scan(directory, deadline, recognise), snapshot.tree)
                return self.write(snapshot.tree, tree, deadline), tree

            yield SandboxRoot(directory, None, read_changes)
        finally:
            remove_trees(directory)


def _stamp(status: os.stat_result) -> tuple[int, int]:
    return status.st_ino, status.st_ctime_ns


def _replay(before: Tree, after: Tree, onto: Tree) -> Tree:
    """Makes the changes from `before` to `after` in another tree."""
    editor = TreeEditor(onto)
    for path, _, entry in changes(before, after):
        present = editor.get(path)
        if entry is None:
            editor.remove(path)
        elif entry.is_directory and present and present.is_directory:
            editor.amend(path, entry)
        else:
            editor.added.files[entry.digest] = functools.partial(after.stream, entry)
            editor.put(path, entry.emptied() if entry.is_directory else entry)
    return editor.finish()
