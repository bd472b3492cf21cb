"""Keeps mtimes from making equal images differ."""

from collections import defaultdict

from imaginator.engine.execution.bytecode import restamp_bytecode
from imaginator.image.diff import changes
from imaginator.image.editor import TreeEditor
from imaginator.image.entry import Entry
from imaginator.image.filter import PathFilter
from imaginator.image.tree import Tree


def copy_mtimes(previous: Tree, tree: Tree, exceptions: PathFilter) -> Tree:
    """Whatever differs from `previous` only in its mtime takes the older one, unless `exceptions` has it."""
    editor = TreeEditor(tree)
    inodes: dict[bytes, list[tuple[bytes, Entry | None, Entry]]] = defaultdict(list)
    for path, old, new in changes(previous, tree):
        if new is None:
            continue
        if not new.is_directory:
            inodes[new.link_group or path].append((path, old, new))
        elif old and old.mtime != new.mtime and not exceptions.covers(path):
            same_names = previous.children(old).keys() == tree.children(new).keys()
            if same_names and old.emptied()._replace(mtime=new.mtime) == new.emptied():
                editor.amend(path, new._replace(mtime=old.mtime))
    for names in inodes.values():
        # Hard links share one mtime, so they take the older one together or not at all.
        if all(old and old._replace(mtime=new.mtime) == new for _, old, new in names) and not any(
            exceptions.covers(path) for path, _, _ in names
        ):
            for path, old, new in names:
                editor.put(path, old or new)
    return editor.finish()


def clamp_mtimes(before: Tree, after: Tree, epoch: int, step_started: int) -> Tree:
    """Gives `epoch` to whatever a step wrote, and to anything newer that it unpacked."""
    editor = TreeEditor(after)
    sources = []
    for path, _, entry in changes(before, after):
        if entry is None or entry.mtime == epoch or entry.mtime < min(epoch, step_started):
            continue
        (editor.amend if entry.is_directory else editor.put)(path, entry._replace(mtime=epoch))
        if entry.is_file and path.endswith(b".py"):
            sources.append((path, entry.mtime))
    for path, old_mtime in sources:
        restamp_bytecode(editor, after, path, old_mtime, epoch)
    return editor.finish()
