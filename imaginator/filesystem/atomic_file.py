"""Files that appear whole or not at all."""

import contextlib
import errno
import fcntl
import os
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, Self

from imaginator.filesystem.directories import list_directory
from imaginator.filesystem.locks import try_lock


class AtomicFile:
    """A context manager: the file is removed at the end unless it was published.

    Its writer holds its lock, which is how `remove_abandoned` knows it. A `nameless` one has no lock: where
    the file system allows, it gets its name only at the end, so that not even SIGKILL leaves it behind.
    """

    def __init__(self, folder: Path, prefix: str = "", *, nameless: bool = False) -> None:
        while True:
            self.path = folder / f"{prefix}{os.urandom(12).hex()}"
            self._lacks_name = False
            if nameless and os.path.isdir("/proc/self/fd"):
                with contextlib.suppress(OSError):
                    self.descriptor = os.open(folder, os.O_WRONLY | os.O_TMPFILE, 0o666)
                    self._lacks_name = True
                    return
            self.descriptor = os.open(self.path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666)
            if not nameless:
                fcntl.flock(self.descriptor, fcntl.LOCK_EX)
            # Until it was locked, the file looked abandoned.
            if self.path.exists():
                return
            os.close(self.descriptor)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with contextlib.suppress(OSError):
            self.path.unlink()
        os.close(self.descriptor)

    def write(self, data: bytes) -> None:
        rest = memoryview(data)
        while rest:
            rest = rest[os.write(self.descriptor, rest) :]

    def publish(self, destination: Path, *, replace: bool = True, sync: bool = True) -> None:
        """With `sync`, both the content and the name are on the disk when this returns."""
        if sync:
            os.fsync(self.descriptor)
        if self._lacks_name:
            # Python follows the link only if it is given a directory, which an absolute path ignores.
            os.link(f"/proc/self/fd/{self.descriptor}", self.path, src_dir_fd=self.descriptor)
        if replace:
            self.path.replace(destination)
        else:
            os.link(self.path, destination)
        if sync:
            sync_folder(destination.parent)


@contextlib.contextmanager
def replacing(path: Path, prefix: str = ".imaginator-", *, sync: bool = False) -> Iterator[BinaryIO]:
    """Yields a file that takes the place of `path` if the block ends well."""
    with AtomicFile(path.parent, prefix, nameless=True) as unfinished:
        # NFS reports a failed write only when a descriptor is closed.
        with open(os.dup(unfinished.descriptor), "wb") as file:
            yield file
        unfinished.publish(path, sync=sync)


def sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def lack_of_room(folder: Path) -> OSError | None:
    """The error that a small new file would meet, if the disk or the user's quota is full."""
    try:
        with AtomicFile(folder, ".imaginator-", nameless=True) as file:
            file.write(os.urandom(256 << 10))
    except OSError as error:
        return error if error.errno in (errno.ENOSPC, errno.EDQUOT) else None
    return None


def remove_abandoned(folder: Path, prefix: str = "") -> None:
    """Removes the unfinished files whose writers are dead. What cannot be removed stays."""
    for path in (folder / name for name in list_directory(folder) if name.startswith(prefix)):
        with contextlib.suppress(OSError):
            descriptor = os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
            try:
                if try_lock(descriptor):
                    path.unlink()
            finally:
                os.close(descriptor)
