"""Copies a folder of this machine into a container, and a command's changes back into it."""

import contextlib
import os
import shutil
import stat
from collections.abc import Iterable, Iterator
from pathlib import Path

from imaginator.deadline import Deadline
from imaginator.errors import SandboxError
from imaginator.filesystem.reading import entry_of, read_chunks
from imaginator.filesystem.writing import write_sparse
from imaginator.image import paths
from imaginator.image.entry import Entry, Kind
from imaginator.image.objects import file_digest
from imaginator.image.tree import Tree
from imaginator.sandbox.docker.channel import Channel
from imaginator.sandbox.docker.transfer import Arrival, differences, send
from imaginator.sandbox.snapshots.scanning import scan

_PLAIN_DIRECTORY = os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW
_COPIED_BACK = (Kind.FILE, Kind.DIRECTORY, Kind.SYMLINK, Kind.FIFO)


def survey(folder: Path, deadline: Deadline) -> Tree:
    """Reads no file: a digest stands for an inode and its times. The user's own files are root's."""
    top, user, group = os.fsencode(os.path.realpath(folder)), os.geteuid(), os.getegid()

    def by_status(path: bytes, status: os.stat_result) -> Entry | None:
        entry = entry_of(top + path, status)
        if entry and entry.is_file:
            token = b"%d %d %d" % (status.st_ino, status.st_mtime_ns, status.st_ctime_ns)
            entry = entry._replace(size=status.st_size, digest=file_digest(token))
        if entry is None:
            return None
        return entry._replace(uid=entry.uid * (entry.uid != user), gid=entry.gid * (entry.gid != group))

    with _reporting(folder, "into the container"):
        return scan(folder, deadline, by_status)


def copy_in(channel: Channel, folder: Path, target: bytes, there: Tree, here: Tree) -> None:
    """`here` is the folder's survey, and `there` that of what the target already holds."""
    top = os.fsencode(os.path.realpath(folder))
    with _reporting(folder, "into the container"):
        send(channel, differences(there, here), lambda path, entry: read_chunks(top + path), target)


def copy_back(folder: Path, arrivals: Iterable[Arrival]) -> set[bytes]:
    """Returns the paths that it changed.

    It follows no link, and makes no device and no setuid file. It replaces a file rather than writing to
    it, since that may be a hard link into the cache.
    """
    top, touched, directories = os.path.realpath(folder), set(), []
    with _reporting(folder, "back from the container"):
        for arrival in arrivals:
            touched.add(arrival.path)
            if arrival.path != paths.ROOT:
                _replace(top, arrival)
            if arrival.entry and arrival.entry.is_directory:
                directories.append((arrival.path, arrival.entry))
        for path, entry in reversed(directories):
            # The folder may be someone else's, and only lent for writing.
            with _pinned(top, path) as directory, contextlib.suppress(PermissionError):
                _set_metadata(directory + b"/.", entry)
    return touched


@contextlib.contextmanager
def _reporting(folder: Path, direction: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        name = f"{paths.shown(os.path.basename(os.fsencode(error.filename)))}: " if error.filename else ""
        raise SandboxError(f"cannot copy {folder} {direction}: {name}{error.strerror or error}") from error


@contextlib.contextmanager
def _pinned(top: str, directory: bytes) -> Iterator[bytes]:
    """A path that leads to this very directory, whatever another build does to the folder meanwhile."""
    descriptor = os.open(top, _PLAIN_DIRECTORY)
    try:
        for name in paths.names_in(directory):
            descriptor, above = os.open(name, _PLAIN_DIRECTORY, dir_fd=descriptor), descriptor
            os.close(above)
        yield b"/proc/self/fd/%d" % descriptor
    finally:
        os.close(descriptor)


def _replace(top: str, arrival: Arrival) -> None:
    entry, (parent, name) = arrival.entry, paths.split(arrival.path)
    with _pinned(top, parent) as directory:
        path = paths.join(directory, name)
        if os.path.isdir(path) and not os.path.islink(path):
            if entry and entry.is_directory:
                return
            shutil.rmtree(path)
        if entry is None or entry.is_directory or entry.kind not in _COPIED_BACK:
            with contextlib.suppress(FileNotFoundError):
                os.unlink(path)
            if entry and entry.is_directory:
                os.mkdir(path, 0o700)
            return
        unfinished = paths.join(directory, b".imaginator-" + os.urandom(8).hex().encode())
        try:
            _create(top, unfinished, entry, arrival)
            os.rename(unfinished, path)
        finally:
            with contextlib.suppress(FileNotFoundError):
                os.unlink(unfinished)


def _create(top: str, path: bytes, entry: Entry, arrival: Arrival) -> None:
    if arrival.linked_to:
        parent, name = paths.split(arrival.linked_to)
        with _pinned(top, parent) as directory:
            os.link(paths.join(directory, name), path, follow_symlinks=False)
        return
    if entry.is_file:
        write_sparse(path, arrival.content)
    elif entry.is_symlink:
        os.symlink(entry.target, path)
    else:
        os.mkfifo(path)
    _set_metadata(path, entry)


def _set_metadata(path: bytes, entry: Entry) -> None:
    mode = entry.mode if entry.is_directory else entry.mode & ~(stat.S_ISUID | stat.S_ISGID)
    if os.geteuid() == 0:
        with contextlib.suppress(OSError):  # A user namespace has only so many ids.
            os.chown(path, entry.uid, entry.gid, follow_symlinks=False)
    else:
        mode |= stat.S_IRWXU if entry.is_directory else stat.S_IRUSR  # Or the next build could not read it.
    if not entry.is_symlink:
        os.chmod(path, mode)
    os.utime(path, (entry.mtime, entry.mtime), follow_symlinks=False)
