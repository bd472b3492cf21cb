"""Writes entries into a new directory.

Nothing is ever replaced, and entries come in walk order, so every directory on a path is one that the
writer made itself: no link in the tree is followed.
"""

import os
from collections.abc import Iterable

from imaginator.filesystem.reading import FILE_TYPES
from imaginator.image import paths
from imaginator.image.entry import Entry
from imaginator.image.objects import ZERO_CHUNK

_BLOCK = 1 << 16
_ZEROS = bytes(_BLOCK)


class TreeWriter:
    def __init__(self, top: bytes) -> None:
        """`top` is an empty directory that nobody else writes to."""
        self._top = top
        self._directories: list[tuple[bytes, Entry]] = []
        self._first_names: dict[bytes, bytes] = {}

    def host_path(self, path: bytes) -> bytes:
        return self._top if path == paths.ROOT else self._top + path

    def add(self, path: bytes, entry: Entry, content: Iterable[bytes] = ()) -> None:
        destination = self.host_path(path)
        if entry.is_directory:
            if path != paths.ROOT:
                os.mkdir(destination, 0o700)
            self._directories.append((destination, entry))
            return
        if entry.link_group in self._first_names:
            os.link(self._first_names[entry.link_group], destination, follow_symlinks=False)
            return
        if entry.is_file:
            write_sparse(destination, content)
        elif entry.is_symlink:
            os.symlink(entry.target, destination)
        else:
            os.mknod(destination, FILE_TYPES[entry.kind], os.makedev(*entry.device))
        if entry.link_group:
            self._first_names[entry.link_group] = destination
        self.set_metadata(destination, entry)

    def finish(self) -> None:
        # Last, because writing a child changes a directory's mtime and would inherit its default ACL.
        while self._directories:
            self.set_metadata(*self._directories.pop())

    def set_metadata(self, destination: bytes, entry: Entry) -> None:
        # chown clears setuid bits and capabilities, so it goes first.
        os.chown(destination, entry.uid, entry.gid, follow_symlinks=False)
        for name, value in entry.xattrs:
            self.set_xattr(destination, name, value)
        if not entry.is_symlink:
            os.chmod(destination, entry.mode)
        os.utime(destination, (entry.mtime, entry.mtime), follow_symlinks=False)

    def set_xattr(self, destination: bytes, name: bytes, value: bytes) -> None:
        os.setxattr(destination, name, value, follow_symlinks=False)


def write_sparse(destination: bytes, content: Iterable[bytes]) -> None:
    """Writes a new file, leaving holes for long runs of zeros."""
    descriptor = os.open(destination, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    try:
        size, written_to = 0, 0
        for chunk in content:
            if chunk == ZERO_CHUNK:
                size += len(chunk)
                continue
            for start in range(0, len(chunk), _BLOCK):
                block = chunk[start : start + _BLOCK]
                if block == _ZEROS:
                    size += _BLOCK
                    continue
                while block:
                    count = os.pwrite(descriptor, block, size)
                    size += count
                    block = block[count:]
                written_to = size
        if written_to < size:
            os.ftruncate(descriptor, size)
    finally:
        os.close(descriptor)
