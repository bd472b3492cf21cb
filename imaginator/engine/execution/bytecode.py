"""Keeps Python's bytecode true to its source.

Python trusts bytecode whose header has the source's size and its mtime in whole seconds. Steps follow each
other within a second, and under SOURCE_DATE_EPOCH they all write the same mtime.
"""

import os
import struct
from collections.abc import Iterator, Mapping

from imaginator.image import paths
from imaginator.image.diff import changes
from imaginator.image.editor import TreeEditor
from imaginator.image.entry import Entry
from imaginator.image.tree import Tree

# PEP 552: a magic number, flags, and the source's mtime if the flags are zero.
_HEADER = struct.Struct("<4sII")
_CHECKED_HASH = 3
_CACHE = b"__pycache__"


def drop_stale_bytecode(before: Tree, after: Tree) -> Tree:
    """Removes the bytecode that a step left as it was, though it changed the source."""
    editor = TreeEditor(after)
    for source, old, new in changes(before, after):
        if new and source.endswith(b".py") and not (old and old.digest == new.digest):
            for path, entry in _compiled(before, source):
                now = after.get(path)
                if now and now.digest == entry.digest and _header(after, now)[1] != _CHECKED_HASH:
                    editor.remove(path)
    return editor.finish()


def restamp_bytecode(editor: TreeEditor, tree: Tree, source: bytes, old_mtime: int, new_mtime: int) -> None:
    """Bytecode is valid for the source's new mtime exactly if it was for the old one."""
    for path, _ in _compiled(tree, source):
        entry = editor.get(path)
        if entry is None:
            continue
        magic, flags, stamp = _header(tree, entry)
        if not magic.endswith(b"\r\n") or flags != 0:
            continue
        if stamp == old_mtime & 0xFFFFFFFF:
            header = _HEADER.pack(magic, flags, new_mtime & 0xFFFFFFFF)
            editor.put_content(path, header + b"".join(tree.stream(entry))[_HEADER.size :], entry)
        elif stamp == new_mtime & 0xFFFFFFFF:
            editor.remove(path)


def compiled_mtimes(before: Tree, after: Tree) -> Iterator[int]:
    """Those of the sources that a step compiled. An edit in the same second would go unnoticed."""
    return (source.mtime for _, source in _sources_compiled(before, after))


def compiled_sources(before: Tree, after: Tree) -> dict[str, int]:
    """The mtimes of those that it compiled as it found them. In another tree they may have other mtimes."""
    found = _sources_compiled(before, after)
    return {os.fsdecode(path): source.mtime for path, source in found if before.get(path) == source}


def follow_mtimes(tree: Tree, compiled: Mapping[str, int]) -> Tree:
    """Makes replayed bytecode what compiling those sources in this tree would have given."""
    editor = TreeEditor(tree)
    for name, mtime in compiled.items():
        if (source := tree.get(os.fsencode(name))) and source.mtime != mtime:
            restamp_bytecode(editor, tree, os.fsencode(name), mtime, source.mtime)
    return editor.finish()


def _sources_compiled(before: Tree, after: Tree) -> Iterator[tuple[bytes, Entry]]:
    for path, _, new in changes(before, after):
        if new and path.endswith(b".pyc"):
            folder, name = paths.split(path)
            path = paths.join(
                folder.removesuffix(b"/" + _CACHE) or paths.ROOT, name.partition(b".")[0] + b".py"
            )
            if source := after.get(path):
                yield path, source


def _compiled(tree: Tree, source: bytes) -> Iterator[tuple[bytes, Entry]]:
    directory, name = paths.split(source)
    folder = paths.join(directory, _CACHE)
    cached = [paths.join(folder, n) for n in tree.children(tree.get(folder)) if n.startswith(name[:-2])]
    for path in [*cached, source + b"c"]:
        if path.endswith(b".pyc") and (entry := tree.get(path)) and entry.is_file:
            yield path, entry


def _header(tree: Tree, entry: Entry) -> tuple[bytes, int, int]:
    return _HEADER.unpack(next(tree.stream(entry), b"")[: _HEADER.size].ljust(_HEADER.size, b"\xff"))
