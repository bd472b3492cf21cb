"""Reads tar archives of any common compression into a tree whose files are objects in a scratch directory."""

import bz2
import functools
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO, cast

import lz4.frame
import zstandard

from imaginator.deadline import Deadline
from imaginator.errors import TreeError
from imaginator.filesystem.archive import read_archive
from imaginator.filesystem.reading import read_chunks
from imaginator.image.editor import TreeEditor
from imaginator.image.objects import CHUNK_SIZE, Digest
from imaginator.image.tree import Tree
from imaginator.sandbox.snapshots.object_layers import add_file
from imaginator.sandbox.snapshots.snapshots import Layer

_ZSTD_BITE = 1024  # Its decompressor takes no limit, and this much gives at most 32 MiB.


def _frames(stream: BinaryIO, new_decompressor: Callable[[], Any], bite: int = CHUNK_SIZE) -> Iterator[bytes]:
    """The usual readers pass over a cut in zstd, and damage early in a later frame of xz or bzip2."""
    data = b""
    while data := data or stream.read(bite):
        if not (data := data.lstrip(b"\0")):  # Padding.
            continue
        frame = new_decompressor()
        is_limited = hasattr(frame, "needs_input")
        while not frame.eof:
            if (not is_limited or frame.needs_input) and not (data := data or stream.read(bite)):
                raise EOFError("it is cut short")
            yield frame.decompress(data, CHUNK_SIZE) if is_limited else frame.decompress(data)
            data = b""
        data = frame.unused_data


def _open_zstd(stream: BinaryIO) -> BinaryIO:
    decompressor = zstandard.ZstdDecompressor(max_window_size=1 << 31)
    return _as_file(_frames(stream, decompressor.decompressobj, _ZSTD_BITE))


# Each with the bytes that it starts with. The last is a frame to skip, which parallel zstd writes first.
_COMPRESSIONS: dict[bytes, Callable[[BinaryIO], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY&SY": lambda stream: _as_file(_frames(stream, bz2.BZ2Decompressor)),
    rb"\xfd7zXZ\x00": lambda stream: _as_file(_frames(stream, lzma.LZMADecompressor)),
    rb"\x04\x22\x4d\x18": lz4.frame.open,
    rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18": _open_zstd,
}
_DAMAGE = (EOFError, zlib.error, lzma.LZMAError, zstandard.ZstdError, RuntimeError, OSError)


class Unpacker:
    """Each archive goes on top of the ones before it. The tree lasts as long as `directory`."""

    def __init__(self, directory: Path, deadline: Deadline) -> None:
        self._layer = Layer(directory)
        self._deadline = deadline
        self._editor = TreeEditor(Tree.empty())

    def add(self, archive: Iterable[bytes], *, whiteouts: bool = False) -> None:
        stream = _as_file(decompressed(archive))
        read_archive(stream, self._editor, self._keep, self._deadline, whiteouts=whiteouts)
        # Checksums come last.
        while stream.read(CHUNK_SIZE):
            self._deadline.check()

    def finish(self) -> Tree:
        return self._editor.finish()

    def _keep(self, content: Iterable[bytes]) -> tuple[Digest, int]:
        digest, size = add_file(self._layer, content)
        path = bytes(self._layer.directory) + self._layer.objects[digest]
        self._editor.added.files[digest] = functools.partial(read_chunks, path)
        return digest, size


def file_chunks(path: Path) -> Iterator[bytes]:
    """Of a file that the user names, so it may be a link or a pipe."""
    with open(path, "rb") as file:
        yield from iter(lambda: file.read(CHUNK_SIZE), b"")


def decompressed(chunks: Iterable[bytes]) -> Iterator[bytes]:
    """The compression is told by the content, since names and media types are often wrong."""
    stream = _as_file(iter(chunks))
    start = cast(io.BufferedReader, stream).peek(16)
    for magic, opener in _COMPRESSIONS.items():
        if re.match(magic, start):
            stream = opener(stream)
    try:
        yield from iter(lambda: stream.read(CHUNK_SIZE), b"")
    except _DAMAGE as error:
        if isinstance(error, OSError) and error.errno:
            raise
        raise TreeError(f"the archive is damaged: {error}", "fetch or make the archive again") from error


class _Chunks(io.RawIOBase):
    def __init__(self, chunks: Iterator[bytes]) -> None:
        self._chunks = filter(None, chunks)
        self._rest = memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._rest = self._rest or memoryview(next(self._chunks, b""))
        size = min(len(buffer), len(self._rest))
        buffer[:size], self._rest = self._rest[:size], self._rest[size:]
        return size


def _as_file(chunks: Iterator[bytes]) -> BinaryIO:
    return io.BufferedReader(_Chunks(chunks), CHUNK_SIZE)
