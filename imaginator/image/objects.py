"""Objects are the bytes of a file or of an encoded directory, named by BLAKE3.

A file's digest is the plain BLAKE3 of its content, as `b3sum` prints it, unless it is sparse.
Directories hash in a domain of their own, so no file can pass for one: whoever has a directory object may
trust what it names.
"""

from collections.abc import Iterable, Iterator
from typing import Protocol

from blake3 import blake3

from imaginator.errors import TreeError

Digest = bytes
DIGEST_SIZE = 32
CHUNK_SIZE = 1 << 20
ZERO_CHUNK = bytes(CHUNK_SIZE)
"""Readers give this very object for a hole, so that comparing with it takes no time."""
LARGE_HOLE = 1 << 30
"""A file with more than this in whole chunks of zeros is sparse."""
_SPARSE_PREFIX = b"\0sparse\0"


class FileHasher:
    """BLAKE3 cannot skip zeros, and a lastlog can have terabytes of them. See docs/store-format.md.

    To check content, give the digest that it should have: older images name a sparse file by its plain hash.
    """

    def __init__(self, expected: Digest | None = None) -> None:
        self._data = blake3()
        self._holes = bytearray()
        self._is_plain = expected is not None and not is_sparse(expected)
        self._unhashed: list[bytes] = []
        self._size = 0
        self._run = 0
        self._zeros = 0

    def update(self, content: bytes) -> None:
        if self._is_plain:
            self._data.update(content)
            return
        filled = self._size % CHUNK_SIZE + len(content)
        self._unhashed.append(content)
        self._size += len(content)
        if filled >= CHUNK_SIZE:
            joined, self._unhashed = b"".join(self._unhashed), []
            for start in range(0, filled, CHUNK_SIZE):
                chunk = joined[start : start + CHUNK_SIZE]
                if len(chunk) < CHUNK_SIZE:
                    self._unhashed = [chunk]
                elif chunk == ZERO_CHUNK:
                    self._run += 1
                else:
                    self._end_run(self._size - filled + start)
                    self._data.update(chunk)

    def digest(self) -> Digest:
        """Call it once, at the end."""
        self._end_run(self._size - self._size % CHUNK_SIZE)
        for content in self._unhashed:
            self._data.update(content)
        if not self._holes:
            return self._data.digest()
        whole = blake3(self._data.digest() + self._holes, derive_key_context="sparse file 1 of imaginator")
        return _SPARSE_PREFIX + whole.digest(DIGEST_SIZE - len(_SPARSE_PREFIX))

    def _end_run(self, end: int) -> None:
        if not self._run:
            return
        length, self._run = self._run * CHUNK_SIZE, 0
        self._zeros += length
        if self._zeros > LARGE_HOLE:
            self._holes += (end - length).to_bytes(8, "little") + length.to_bytes(8, "little")
        else:
            for _ in range(length // CHUNK_SIZE):
                self._data.update(ZERO_CHUNK)


def is_sparse(digest: Digest) -> bool:
    return digest.startswith(_SPARSE_PREFIX)


def file_digest(content: bytes) -> Digest:
    """For what fits into memory, and so is not sparse."""
    return blake3(content).digest()


def whole_chunks(content: Iterable[bytes]) -> Iterator[bytes]:
    """The same bytes in pieces of `CHUNK_SIZE`, but for the last."""
    rest = b""
    for chunk in content:
        if not rest and len(chunk) == CHUNK_SIZE:
            yield chunk
            continue
        rest += chunk
        whole = len(rest) - len(rest) % CHUNK_SIZE
        for start in range(0, whole, CHUNK_SIZE):
            yield rest[start : start + CHUNK_SIZE]
        rest = rest[whole:]
    if rest:
        yield rest


def directory_hasher() -> blake3:
    return blake3(derive_key_context="imaginator directory 1")


def directory_digest(encoded: bytes) -> Digest:
    return directory_hasher().update(encoded).digest()


EMPTY_FILE = file_digest(b"")
EMPTY_DIRECTORY = directory_digest(b"")


class ObjectSource(Protocol):
    """Where a tree's objects are. Nobody asks for `EMPTY_FILE` or `EMPTY_DIRECTORY`."""

    def read_directory(self, digest: Digest) -> bytes: ...

    def read_file(self, digest: Digest) -> Iterator[bytes]:
        """Yields the content in pieces of at most about `CHUNK_SIZE`."""


class NoObjects:
    """The source of the empty tree."""

    def read_directory(self, digest: Digest) -> bytes:
        raise TreeError(f"directory object {digest.hex()} is missing")

    def read_file(self, digest: Digest) -> Iterator[bytes]:
        raise TreeError(f"file object {digest.hex()} is missing")
