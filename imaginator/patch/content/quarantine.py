"""Keeps what an update removes or overwrites though no image brought it.

Each run gets a numbered folder, in which the files have their own paths. They are hard links, so a program
that still writes to one loses nothing.
"""

import contextlib
import os
import shutil
import stat
from collections.abc import Collection, Iterator, Sequence

from imaginator.filesystem.reading import entry_of, hash_chunks, read_chunks, read_xattrs
from imaginator.filesystem.writing import TreeWriter
from imaginator.image import paths
from imaginator.image.editor import TreeEditor
from imaginator.image.entry import Entry
from imaginator.image.objects import Digest
from imaginator.patch.errors import failure_to
from imaginator.patch.root import WORKSPACE, PatchRoot, link_or_copy
from imaginator.patch.workspace import Workspace

_FOLDER = b"quarantine"


def batch_path(batch: int) -> bytes:
    """As a path of the root."""
    return b"%s/%s/%d" % (WORKSPACE, _FOLDER, batch)


def put_away(root: PatchRoot, workspace: Workspace, batch: int, displaced: Sequence[bytes]) -> None:
    """Changes no path of the root."""
    workspace.make_folder(_FOLDER)
    top = workspace.place(_FOLDER, b"%d" % batch)
    writer, made, path = TreeWriter(top), {paths.ROOT}, paths.ROOT
    try:
        os.mkdir(top, 0o700)
        for path in displaced:
            with contextlib.suppress(FileNotFoundError):
                here = paths.ROOT
                for name in paths.names_in(path):
                    if (here := paths.join(here, name)) in made:
                        continue
                    with root.place(here) as place:
                        if (entry := read_entry(place)) and entry.is_directory:
                            writer.add(here, entry)
                        elif entry:
                            link_or_copy(place, writer.host_path(here))
                    made.add(here)
        writer.finish()
    except OSError as error:
        shutil.rmtree(top, ignore_errors=True)
        raise failure_to(f"quarantine {paths.shown(path)}, so nothing was changed", error) from error


def restore(
    workspace: Workspace, batches: Sequence[int], editor: TreeEditor
) -> dict[bytes, tuple[Digest, bytes]]:
    """Puts their entries into a tree, later ones last. Returns each one's digest and its path in the root."""
    restored = {}
    for batch in batches:
        for path, place, _ in _walk(workspace.place(_FOLDER, b"%d" % batch)):
            if (entry := read_entry(place)) is None:
                continue
            if entry.is_file:
                digest, size = hash_chunks(read_chunks(place))
                entry = entry._replace(digest=digest, size=size)
            if not entry.is_directory:
                editor.put(path, entry)
            elif not ((there := editor.get(path)) and there.is_directory):
                editor.put(path, entry.emptied())
            restored[path] = entry.digest, batch_path(batch) + path
    return restored


def batches_in(workspace: Workspace) -> list[int]:
    return sorted(int(name) for name in workspace.names(_FOLDER) if name.isdigit())


def trim(workspace: Workspace, limit: int, sparing: Collection[int]) -> list[int]:
    """Drops the oldest batches until the rest fit. Returns their numbers."""
    places = {batch: workspace.place(_FOLDER, b"%d" % batch) for batch in batches_in(workspace)}
    sizes = {batch: sum(room_for(it) for _, _, it in _walk(place)) for batch, place in places.items()}
    dropped = []
    for batch, place in places.items():
        if sum(sizes.values()) > limit and batch not in sparing:
            shutil.rmtree(place)
            dropped.append(batch)
            del sizes[batch]
    return dropped


def room_for(status: os.stat_result) -> int:
    """Holes take none, and an empty file takes some."""
    return max(status.st_blocks, 1) * 512


def _walk(top: bytes, directory: bytes = b"") -> Iterator[tuple[bytes, bytes, os.stat_result]]:
    try:
        names = sorted(os.listdir(top + directory))
    except FileNotFoundError:
        return
    for name in names:
        path = directory + b"/" + name
        yield path, top + path, (status := os.lstat(top + path))
        if stat.S_ISDIR(status.st_mode):
            yield from _walk(top, path)


def read_entry(place: bytes) -> Entry | None:
    entry = entry_of(place, os.lstat(place))
    return entry and entry._replace(xattrs=tuple(sorted(read_xattrs(place).items())))
