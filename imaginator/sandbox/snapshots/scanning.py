"""Reads a whole directory as a tree, without changing it."""

import functools
import os
from collections.abc import Callable
from pathlib import Path

from imaginator.deadline import Deadline
from imaginator.filesystem.reading import entry_of, hash_chunks, read_chunks, read_unchanged, read_xattrs
from imaginator.image import paths
from imaginator.image.editor import TreeEditor
from imaginator.image.entry import Entry
from imaginator.image.tree import Tree
from imaginator.sandbox.snapshots.object_layers import add_objects
from imaginator.sandbox.snapshots.on_disk import as_shipped
from imaginator.sandbox.snapshots.snapshots import Layer

Recognise = Callable[[bytes, os.stat_result], Entry | None]


def scan(directory: Path, deadline: Deadline, recognise: Recognise = lambda path, status: None) -> Tree:
    """The tree reads its files from the directory. Sockets, and what is mounted below it, are left out.

    `recognise` gives the entry of a path that is known to be unchanged, which spares reading it.
    """
    top = os.fsencode(os.path.realpath(directory))
    editor, device = TreeEditor(Tree.empty()), os.lstat(top).st_dev
    linked: dict[tuple[int, int], Entry] = {}
    pending = [paths.ROOT]
    while pending:
        deadline.check()
        path = pending.pop()
        status = os.lstat(top + path)
        inode = (status.st_dev, status.st_ino)
        entry = linked.get(inode) or recognise(path, status) or _read(top + path, status, deadline)
        if entry is None:
            continue
        if entry.is_directory:
            editor.put(path, entry.emptied())
            if status.st_dev == device:
                pending += [paths.join(path, name) for name in os.listdir(top + path)]
            continue
        # The editor gives a group its lasting name.
        entry = entry._replace(link_group=b"inode %d %d" % inode if status.st_nlink > 1 else b"")
        if entry.link_group:
            linked[inode] = entry
        if entry.is_file:
            editor.added.files[entry.digest] = functools.partial(read_unchanged, top + path, entry.digest)
        editor.put(path, entry)
    return editor.finish()


def scan_objects(directory: Path, layer: Layer, deadline: Deadline) -> Tree:
    """Also copies the tree's objects into `layer`."""
    tree = scan(directory, deadline)
    add_objects(layer, Tree.empty(), tree, deadline)
    return tree


def _read(host_path: bytes, status: os.stat_result, deadline: Deadline) -> Entry | None:
    entry = entry_of(host_path, status)
    entry = entry and as_shipped(entry, read_xattrs(host_path))
    if entry and entry.is_file:
        digest, size = hash_chunks(deadline.checked(read_chunks(host_path)))
        return entry._replace(digest=digest, size=size)
    return entry
