"""What earlier scans of a root learnt, kept in the cache directory.

A file is known by its inode number and its ctime. Unlike the mtime, no program can set that back.

A seal describes a root that was found equal to an image. Checking it costs one `lstat` a path.
It reads neither the image nor any file, and says only that nothing has changed, or that a scan is needed.
"""

import contextlib
import functools
import marshal
import os
import stat
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from blake3 import blake3

from imaginator.filesystem.reading import hash_chunks, read_open_file, read_xattrs
from imaginator.image import paths
from imaginator.image.objects import DIGEST_SIZE, Digest, is_sparse
from imaginator.patch.root import PASS_THROUGH, PatchRoot, names_in, through

Stamp = tuple[int, int]
UNSETTLED: Stamp = (0, 0)
_FORMAT = f"imaginator scan 1 {sys.hexversion}"
_SECOND = 1_000_000_000


class SealedDirectory(NamedTuple):
    path: bytes
    stamp: Stamp
    attributes: object
    files: list[bytes]
    """All that the image has here but directories."""
    stamps: list[Stamp]
    others: dict[bytes, int]
    """The other names that were looked at, each with its file type."""
    stays_for_ignored: bool
    """The image lacks it, and it would be deleted but for names that are not looked at."""


class ScanCache:
    """One that is damaged, of another version or not writable only costs time."""

    def __init__(self, folder: Path, root: PatchRoot) -> None:
        self._folder = folder
        self._name = blake3(os.fsencode(root.path)).hexdigest(16)
        self._key = f"{_FORMAT} {root.status.st_dev} {root.status.st_ino}"
        self._started = time.time_ns()
        self._seen: dict[Stamp, Digest] = {}

    def stamp(self, status: os.stat_result) -> Stamp:
        """`UNSETTLED` if the file changed so lately that another change could get the same ctime."""
        tick = _SECOND // 20 if status.st_ctime_ns % _SECOND else 2 * _SECOND
        is_settled = status.st_ctime_ns < self._started - tick
        return (status.st_ino, status.st_ctime_ns) if is_settled else UNSETTLED

    def digest(self, place: bytes, status: os.stat_result, expected: Digest | None = None) -> Digest:
        """Of a regular file. Empty if another file has taken its place. `expected` is for `FileHasher`."""
        stamp = self.stamp(status)
        digest = self._seen.get(stamp) or self._known.get(stamp)
        if not digest or (expected and is_sparse(expected) != is_sparse(digest)):
            digest = _hash(place, status, expected)
        if digest and stamp != UNSETTLED:
            self._seen[stamp] = digest
        return digest

    def save_digests(self) -> None:
        """Those that this scan did not ask for are forgotten."""
        if self._seen != self._known:
            self.write("digests", self._seen)

    def read(self, topic: str) -> Any:
        try:
            content = (self._folder / f"{self._name}.{topic}").read_bytes()
        except OSError:
            return None
        body = content[DIGEST_SIZE:]
        return marshal.loads(body) if self._checksum(body) == content[:DIGEST_SIZE] else None

    def write(self, topic: str, value: Any) -> None:
        # A reader that finds half a file finds a wrong checksum.
        body = marshal.dumps(value)
        with contextlib.suppress(OSError):
            (self._folder / f"{self._name}.{topic}").write_bytes(self._checksum(body) + body)

    @functools.cached_property
    def _known(self) -> dict[Stamp, Digest]:
        return self.read("digests") or {}

    def _checksum(self, body: bytes) -> bytes:
        return blake3(body, derive_key_context=self._key).digest()


def _hash(place: bytes, status: os.stat_result, expected: Digest | None) -> Digest:
    descriptor = os.open(place, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
    try:
        if not os.path.samestat(os.fstat(descriptor), status):
            return b""
        return hash_chunks(read_open_file(descriptor), expected)[0]
    finally:
        os.close(descriptor)


def attributes_of(directory: int) -> object:
    status = os.fstat(directory)
    return status.st_ino, status.st_mode, status.st_uid, status.st_gid, read_xattrs(through(directory, b"."))


def is_intact(root: PatchRoot, seal: Sequence[SealedDirectory], is_ignored: Callable[[bytes], bool]) -> bool:
    """`seal` is in walk order."""
    way, lstat = [root.descriptor], os.lstat
    try:
        for sealed in seal:
            if sealed.path != paths.ROOT:
                depth = sealed.path.count(b"/")
                while len(way) > depth:
                    os.close(way.pop())
                way.append(os.open(sealed.path.rpartition(b"/")[2], PASS_THROUGH, dir_fd=way[-1]))
            directory = way[-1]
            own = os.fstat(directory)
            if (own.st_ino, own.st_ctime_ns) != sealed.stamp and not _is_same(directory, sealed, is_ignored):
                return False
            found = [lstat(name, dir_fd=directory) for name in sealed.files]
            if [(status.st_ino, status.st_ctime_ns) for status in found] != sealed.stamps:
                return False
    except OSError:
        return False
    finally:
        for descriptor in way[1:]:
            os.close(descriptor)
    return True


def _is_same(directory: int, sealed: SealedDirectory, is_ignored: Callable[[bytes], bool]) -> bool:
    """Directories such as /tmp change all the time, in nothing but filtered names."""
    names = names_in(directory)
    relevant = {name for name in names if not is_ignored(paths.join(sealed.path, name))}
    return (
        relevant == {*sealed.files, *sealed.others}
        and (len(names) > len(relevant) or not sealed.stays_for_ignored)
        and attributes_of(directory) == sealed.attributes
        and all(
            stat.S_IFMT(os.lstat(name, dir_fd=directory).st_mode) == file_type
            for name, file_type in sealed.others.items()
        )
    )
