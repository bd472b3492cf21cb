"""Reads entries and contents from real files."""

import errno
import itertools
import os
import stat
from collections.abc import Iterable, Iterator

from imaginator.errors import TreeError
from imaginator.image.entry import Entry, Kind
from imaginator.image.objects import CHUNK_SIZE, ZERO_CHUNK, Digest, FileHasher

FILE_TYPES = {
    Kind.FILE: stat.S_IFREG,
    Kind.DIRECTORY: stat.S_IFDIR,
    Kind.SYMLINK: stat.S_IFLNK,
    Kind.CHARACTER_DEVICE: stat.S_IFCHR,
    Kind.BLOCK_DEVICE: stat.S_IFBLK,
    Kind.FIFO: stat.S_IFIFO,
}
KINDS = {file_type: kind for kind, file_type in FILE_TYPES.items()}


def read_chunks(path: bytes | os.PathLike[str]) -> Iterator[bytes]:
    # O_NONBLOCK: a file that has turned into a FIFO must not hang the reader.
    descriptor = os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
    try:
        yield from read_open_file(descriptor)
    finally:
        os.close(descriptor)


def read_open_file(descriptor: int) -> Iterator[bytes]:
    """Holes are not read."""
    while chunk := os.read(descriptor, CHUNK_SIZE):
        if chunk == ZERO_CHUNK:
            yield from itertools.repeat(ZERO_CHUNK, 1 + _skip_hole(descriptor))
        else:
            yield chunk


def _skip_hole(descriptor: int) -> int:
    """Returns how many whole chunks it has passed over."""
    here = os.lseek(descriptor, 0, os.SEEK_CUR)
    try:
        data = os.lseek(descriptor, here, os.SEEK_DATA)
    except OSError as error:
        data = os.fstat(descriptor).st_size if error.errno == errno.ENXIO else here
    count = max(0, data - here) // CHUNK_SIZE
    os.lseek(descriptor, here + count * CHUNK_SIZE, os.SEEK_SET)
    return count


def hash_chunks(chunks: Iterable[bytes], expected: Digest | None = None) -> tuple[Digest, int]:
    """Returns the digest and the size. `expected` is for `FileHasher`."""
    hasher, size = FileHasher(expected), 0
    for chunk in chunks:
        hasher.update(chunk)
        size += len(chunk)
    return hasher.digest(), size


def read_unchanged(path: bytes, digest: Digest) -> Iterator[bytes]:
    """Reads a file that was hashed earlier, and fails at its end if it has changed since."""
    hasher = FileHasher(digest)
    for chunk in read_chunks(path):
        hasher.update(chunk)
        yield chunk
    if hasher.digest() != digest:
        raise TreeError(f"{os.fsdecode(path)} changed during the build", hint="build again")


def read_xattrs(path: bytes) -> dict[bytes, bytes]:
    try:
        names = os.listxattr(path, follow_symlinks=False)
    except OSError as error:
        if error.errno != errno.ENOTSUP:
            raise
        return {}
    return {os.fsencode(name): os.getxattr(path, name, follow_symlinks=False) for name in names}


def entry_of(path: bytes, status: os.stat_result) -> Entry | None:
    """The entry without content, xattrs or link group. None for a socket, which no image can hold."""
    kind = KINDS.get(stat.S_IFMT(status.st_mode))
    if kind is None:
        return None
    mtime = status.st_mtime_ns // 1_000_000_000
    entry = Entry(kind, stat.S_IMODE(status.st_mode), status.st_uid, status.st_gid, mtime)
    if kind is Kind.SYMLINK:
        return entry._replace(target=os.readlink(path))
    if kind in (Kind.CHARACTER_DEVICE, Kind.BLOCK_DEVICE):
        return entry._replace(device=(os.major(status.st_rdev), os.minor(status.st_rdev)))
    return entry
