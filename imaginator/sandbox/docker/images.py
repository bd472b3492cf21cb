"""The image that a build's containers start from. It saves sending the whole root for each command.

It is never more than a head start: it holds only what daemons are known to keep, and the agent writes
whatever else the snapshot has. No command has run in a container that is committed, so no image can hold
a secret or a mount's content.
"""

import tarfile
import threading
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from imaginator.deadline import Deadline
from imaginator.image import paths
from imaginator.image.editor import TreeEditor
from imaginator.image.entry import Entry, Kind, empty_directory
from imaginator.image.objects import CHUNK_SIZE, Digest, is_sparse
from imaginator.image.tree import Tree
from imaginator.sandbox.docker.containers import DAEMON_MOUNTS, Containers
from imaginator.sandbox.docker.leftovers import Belongings
from imaginator.sandbox.docker.transfer import differences, send

KERNEL_DIRECTORIES = (b"/dev", b"/proc", b"/sys")
_DAEMON_DIRECTORIES = (b"/etc", b"/run")
# Podman makes or amends the last two.
_DAEMON_FILES = (*DAEMON_MOUNTS, b"/.dockerenv", b"/etc/mtab", b"/etc/group", b"/etc/passwd")
_NEVER_HELD = {*_DAEMON_FILES, b"/etc/ld.so.preload"}  # The last would be loaded into the agent.
_UNKNOWN_MTIME = -(1 << 62)
_LATEST_MTIME, _HIGHEST_ID = 8**11 - 1, (1 << 31) - 1

# Beyond this, sending a difference for each command costs more than a new image.
_MOST_BYTES, _BYTES_FOR_A_PATH = 16 << 20, 16 << 10
_MOST_LAYERS = 50
_LARGE_FILE = 64 << 20
_TAR_TYPES = {
    Kind.FILE: tarfile.REGTYPE,
    Kind.DIRECTORY: tarfile.DIRTYPE,
    Kind.SYMLINK: tarfile.SYMTYPE,
}


class DaemonImage(NamedTuple):
    name: str
    tree: Tree
    """What a new container has. Whatever the daemon may have touched differs from any real entry."""
    layers: int


class DaemonImages:
    """Threads share it."""

    def __init__(self, containers: Containers, belongings: Belongings) -> None:
        self._containers = containers
        self._belongings = belongings
        self._lock = threading.Lock()
        self._newest: DaemonImage | None = None
        self._sparse: dict[Digest, bool] = {}

    def close_to(self, tree: Tree, mount_points: Sequence[bytes], deadline: Deadline) -> DaemonImage:
        with self._lock:
            if self._newest is None or not self._will_do(self._newest.tree, tree, mount_points, deadline):
                self._newest = self._make(self._held_part(tree, deadline), deadline)
            return self._newest

    def _will_do(self, held: Tree, tree: Tree, mount_points: Sequence[bytes], deadline: Deadline) -> bool:
        cost = 0
        for path, old, new in differences(held, tree, KERNEL_DIRECTORIES):
            # The daemon mounts before the agent can clear the way.
            if old and not old.is_directory and any(paths.is_within(point, path) for point in mount_points):
                return False
            if new and self._can_hold(tree, path, new, deadline):
                cost += _BYTES_FOR_A_PATH + (new.size if new.is_file else 0)
        return cost <= _MOST_BYTES

    def _make(self, tree: Tree, deadline: Deadline) -> DaemonImage:
        daemon, older = self._containers.daemon, self._newest
        self._containers.base(deadline)  # Its keeper shows others that this run is alive.
        name = daemon.new_image_name()
        self._belongings.images.append(name)
        found = differences(older.tree, tree, (*KERNEL_DIRECTORIES, *_DAEMON_FILES)) if older else []
        if (
            older is None
            or older.layers >= _MOST_LAYERS
            or any(_look_alike(old, new) for _, old, new in found)
        ):
            daemon.import_image(name, _batched(deadline.checked(_archive(tree))))
            return DaemonImage(name, _as_started(tree), 1)
        with self._containers.started(older.name, deadline) as container:
            send(container.channel, found, lambda path, entry: tree.stream(entry))
            daemon.commit(container.name, name)
        return DaemonImage(name, _as_started(tree), older.layers + 1)

    def _held_part(self, tree: Tree, deadline: Deadline) -> Tree:
        editor = TreeEditor(tree)
        for path, entry in deadline.checked(tree.walk()):
            if self._can_hold(tree, path, entry, deadline) or editor.get(path) is None:
                continue
            if entry.is_directory and _has_plain_name(path):
                editor.amend(path, empty_directory())
            else:
                editor.remove(path)
        for path in (*KERNEL_DIRECTORIES, *_DAEMON_DIRECTORIES):
            held = editor.get(path)
            if path in KERNEL_DIRECTORIES or held is None or not held.is_directory:
                editor.put(path, empty_directory())
        return editor.finish()

    def _can_hold(self, tree: Tree, path: bytes, entry: Entry, deadline: Deadline) -> bool:
        return (
            entry.kind in _TAR_TYPES
            and not entry.xattrs
            and 0 <= entry.mtime <= _LATEST_MTIME
            and max(entry.uid, entry.gid) <= _HIGHEST_ID
            and _has_plain_name(path)
            and not (entry.is_file and entry.size > _LARGE_FILE and self._is_sparse(tree, entry, deadline))
        )

    def _is_sparse(self, tree: Tree, file: Entry, deadline: Deadline) -> bool:
        """A daemon would write out all its zeros."""
        if is_sparse(file.digest):
            return True
        if file.digest not in self._sparse:
            filled = sum(
                len(part) for part in deadline.checked(tree.stream(file)) if part != bytes(len(part))
            )
            self._sparse[file.digest] = filled < file.size // 8
        return self._sparse[file.digest]


def _has_plain_name(path: bytes) -> bool:
    return path not in _NEVER_HELD and b"/.wh." not in path  # To a daemon, that is a whiteout.


def _look_alike(old: Entry | None, new: Entry | None) -> bool:
    """Some storage drivers find what to commit by size and mtime."""
    if old is None or new is None or new.is_directory:
        return False
    return (old.kind, old.size, old.mtime) == (new.kind, new.size, new.mtime)


def _as_started(tree: Tree) -> Tree:
    editor = TreeEditor(tree)
    for path in (paths.ROOT, *_DAEMON_DIRECTORIES):
        editor.amend(path, empty_directory(mtime=_UNKNOWN_MTIME))
    for path in _DAEMON_FILES:
        editor.put(path, Entry(Kind.FIFO, 0, mtime=_UNKNOWN_MTIME))
    return editor.finish()


def _archive(tree: Tree) -> Iterator[bytes]:
    first_names: dict[bytes, bytes] = {}
    for path, entry in tree.walk():
        member = tarfile.TarInfo(_text(path[1:] or b"."))
        member.mode, member.uid, member.gid, member.mtime = entry.mode, entry.uid, entry.gid, entry.mtime
        if entry.link_group and (first := first_names.setdefault(entry.link_group, path)) != path:
            member.type, member.linkname = tarfile.LNKTYPE, _text(first[1:])
        else:
            member.type, member.linkname = _TAR_TYPES[entry.kind], _text(entry.target)
            member.size = entry.size if entry.is_file else 0
        yield member.tobuf(tarfile.GNU_FORMAT, "utf-8")
        if member.size:
            yield from tree.stream(entry)
            yield bytes(-member.size % tarfile.BLOCKSIZE)
    yield bytes(2 * tarfile.BLOCKSIZE)


def _text(name: bytes) -> str:
    return name.decode(errors="surrogateescape")


def _batched(parts: Iterable[bytes]) -> Iterator[bytes]:
    batch = bytearray()
    for part in parts:
        batch += part
        if len(batch) >= CHUNK_SIZE:
            yield bytes(batch)
            batch.clear()
    if batch:
        yield bytes(batch)
