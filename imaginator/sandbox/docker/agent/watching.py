"""Finds what a command changed by ctime, which every change moves and no command can set."""

import errno
import os
import stat
import time

from imaginator.sandbox.docker.agent import wire
from imaginator.sandbox.docker.agent.line import Line

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator

_NOT_SHIPPED = (b"trusted.overlay.", b"user.overlay.", b"user.fuseoverlayfs.", b"security.selinux")


class Watch:
    """Of one directory and all below it, up to any mount."""

    def __init__(self, top: bytes) -> None:
        self._top = top
        self._mount_points = _mount_points()
        self._before = {path: _signature(status) for path, status in self._survey().items()}
        self._let_clock_tick()

    def report(self, line: Line) -> None:
        """Sends what is gone, then what has changed with the directories above it, parents first."""
        now = self._survey()
        changed = {path for path, status in now.items() if self._before.get(path) != _signature(status)}
        # The names of an inode come together, though a rename above one of them has left the others alone.
        inodes = {_inode(now[path]) for path in changed} - {None}
        changed.update(path for path, status in now.items() if _inode(status) in inodes)
        for path in self._before:
            parent = now.get(os.path.dirname(path))
            if path not in now and parent and stat.S_ISDIR(parent.st_mode):
                line.queue(wire.message(wire.REMOVE, path))
        for path in list(changed):
            while path != self._top and (path := os.path.dirname(path)) not in changed:
                changed.add(path)
        first_names: dict[object, bytes] = {}
        for path in sorted(changed):
            first = first_names.setdefault(_inode(now[path]) or path, path)
            _send(line, path, now[path], b"" if first == path else first)

    def _survey(self) -> dict[bytes, os.stat_result]:
        found, pending = {}, [self._top] if os.path.lexists(self._top) else []
        while pending:
            path = pending.pop()
            status = os.lstat(path)
            if not stat.S_ISSOCK(status.st_mode):  # No image holds one.
                found[path] = status
            if stat.S_ISDIR(status.st_mode):
                prefix = path.rstrip(b"/") + b"/"
                pending += {prefix + name for name in os.listdir(path)} - self._mount_points
        return found

    def _let_clock_tick(self) -> None:
        """A file system's clock is coarse: within one tick, a second change would leave the same ctime."""

        def touch() -> int:
            status = os.lstat(self._top)
            os.utime(self._top, ns=(status.st_atime_ns, status.st_mtime_ns))
            return os.lstat(self._top).st_ctime_ns

        first = touch()
        while touch() == first:
            time.sleep(0.002)


def xattrs_of(path: bytes) -> dict[bytes, bytes]:
    try:
        names = [os.fsencode(name) for name in os.listxattr(path, follow_symlinks=False)]
    except OSError as error:
        if error.errno != errno.ENOTSUP:
            raise
        return {}
    shipped = [name for name in names if not name.startswith(_NOT_SHIPPED)]
    return {name: os.getxattr(path, name, follow_symlinks=False) for name in shipped}


def _signature(status: os.stat_result) -> tuple[int, ...]:
    return status.st_ino, status.st_ctime_ns, status.st_mtime_ns, status.st_mode, status.st_size


def _inode(status: os.stat_result) -> tuple[int, int] | None:
    """Only of a file that has several names."""
    return (
        (status.st_dev, status.st_ino) if status.st_nlink > 1 and not stat.S_ISDIR(status.st_mode) else None
    )


def _mount_points() -> set[bytes]:
    with open("/proc/self/mountinfo", "rb") as table:
        written = [row.split(b" ")[4].split(b"\\") for row in table]
    return {head + b"".join(bytes([int(part[:3], 8)]) + part[3:] for part in rest) for head, *rest in written}


def _send(line: Line, path: bytes, status: os.stat_result, linked_to: bytes) -> None:
    mode, device = status.st_mode, (os.major(status.st_rdev), os.minor(status.st_rdev))
    numbers = (mode, status.st_uid, status.st_gid, status.st_mtime_ns // 1_000_000_000, *device)
    target = os.readlink(path) if stat.S_ISLNK(mode) else b""
    node = wire.WireEntry(path, numbers, target, linked_to, xattrs_of(path).items())
    line.queue(wire.message(wire.PUT, node.encode()))
    if stat.S_ISREG(mode) and not linked_to:
        with open(path, "rb", buffering=0) as file:
            for message in wire.content_messages(_data_and_holes(file.fileno(), status.st_size)):
                line.queue(message)


def _data_and_holes(descriptor: int, size: int) -> "Iterator[bytes | int]":
    position = 0
    while position < size:
        try:
            start = os.lseek(descriptor, position, os.SEEK_DATA)
        except OSError as error:
            start = size if error.errno == errno.ENXIO else position
        block = os.pread(descriptor, wire.BLOCK_SIZE, start)
        yield start - position
        yield block
        position = start + len(block) if block else size
