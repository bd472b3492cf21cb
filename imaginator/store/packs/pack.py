"""The bytes of a pack: compressed objects, then a table that describes them. See docs/store-format.md.

An object is cut into pieces that are compressed one by one. So a large file is compressed on all cores, no
read holds more than a piece in memory, and an object moves to another pack by copying its bytes.
"""

import functools
import os
import struct
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, Protocol

from blake3 import blake3

from imaginator.errors import StoreError
from imaginator.image.entry import Kind
from imaginator.image.objects import CHUNK_SIZE, ZERO_CHUNK, Digest, FileHasher, directory_hasher

PIECE_SIZE = CHUNK_SIZE
MAX_OBJECTS = 1 << 16
RESTORE_HINT = 'run "imaginator verify --repair", with "--from URL" if a remote has the image'
_PREFIX_SIZE = 4
_NO_FRAME = bytes(_PREFIX_SIZE)
_MAX_ENCODED_SIZE = PIECE_SIZE + (PIECE_SIZE >> 7)
_USUAL_TAIL_SIZE = 4096
_LEVEL = 3
_MAGIC = b"IMGPACK1"
_ROW = struct.Struct("<c32sQQ")
_TRAILER = struct.Struct("<I32s")
_KINDS = {kind.value: kind for kind in (Kind.FILE, Kind.DIRECTORY)}


class DamagedPackError(StoreError):
    def __init__(self, path: str, fault: str) -> None:
        super().__init__(f"the pack {path} is damaged: {fault}", RESTORE_HINT)


class PackedObject(NamedTuple):
    kind: Kind
    digest: Digest
    size: int
    offset: int
    length: int
    """How many bytes of the pack it takes."""


class PackLocation(NamedTuple):
    pack: str
    packed: PackedObject


Piece = tuple[bytes, bytes]
"""As it is in a pack, and as it reads."""


class Writable(Protocol):
    def write(self, data: bytes, /) -> object: ...


def hasher_for(kind: Kind, digest: Digest) -> blake3 | FileHasher:
    return directory_hasher() if kind is Kind.DIRECTORY else FileHasher(digest)


def pack_size(objects: Iterable[PackedObject]) -> int:
    return len(_MAGIC) + sum(packed.length + _ROW.size for packed in objects) + _TRAILER.size


def encode_piece(piece: bytes) -> bytes:
    frame = b"" if piece == ZERO_CHUNK else _codec().compressor.compress(piece)
    return len(frame).to_bytes(_PREFIX_SIZE, "little") + frame


class PackWriter:
    def __init__(self, file: Writable) -> None:
        self.objects: list[PackedObject] = []
        self.size = 0
        self._file = file
        self._hasher = blake3()
        self._unwritten = bytearray()
        self.add_piece(_MAGIC)
        self._object_start = self.size

    def add_piece(self, encoded: bytes) -> None:
        self._unwritten += encoded
        self.size += len(encoded)
        if len(self._unwritten) >= PIECE_SIZE:
            self._flush()

    def end_object(self, kind: Kind, digest: Digest, size: int) -> None:
        """Names the pieces that were added since the last object."""
        start, self._object_start = self._object_start, self.size
        self.objects.append(PackedObject(kind, digest, size, start, self.size - start))

    def finish(self) -> str:
        """Returns the name of the pack."""
        table = b"".join([_ROW.pack(o.kind.value, o.digest, o.size, o.length) for o in self.objects])
        self._unwritten += table + _TRAILER.pack(len(self.objects), blake3(table).digest())
        self._flush()
        return self._hasher.hexdigest()

    def _flush(self) -> None:
        data = bytes(self._unwritten)
        self._unwritten.clear()
        self._hasher.update(data)
        self._file.write(data)


def read_table(descriptor: int, path: str) -> list[PackedObject]:
    if os.pread(descriptor, len(_MAGIC), 0) != _MAGIC:
        raise DamagedPackError(path, "it does not begin as a pack does")
    size = os.fstat(descriptor).st_size
    return decode_table(read_tail(functools.partial(os.pread, descriptor), size), size, path)


def read_tail(read: Callable[[int, int], bytes], pack_size: int) -> bytes:
    """The table and all that follows it, mostly in one call of `read(length, offset)`."""
    length = min(pack_size, _USUAL_TAIL_SIZE)
    tail = read(length, pack_size - length) if length else b""
    count = _TRAILER.unpack(tail[-_TRAILER.size :])[0] if len(tail) >= _TRAILER.size else 0
    wanted = min(min(count, MAX_OBJECTS) * _ROW.size + _TRAILER.size, pack_size)
    return read(wanted - length, pack_size - wanted) + tail if wanted > length else tail[-wanted:]


def decode_table(tail: bytes, pack_size: int, path: str) -> list[PackedObject]:
    table, table_start = tail[: -_TRAILER.size], pack_size - len(tail)
    if len(tail) < _TRAILER.size or table_start < len(_MAGIC):
        raise DamagedPackError(path, "its table is cut short")
    count, digest = _TRAILER.unpack(tail[-_TRAILER.size :])
    if count * _ROW.size != len(table):
        raise DamagedPackError(path, "its table is cut short")
    if blake3(table).digest() != digest:
        raise DamagedPackError(path, "its table does not match its hash")
    objects, offset = [], len(_MAGIC)
    for letter, digest, size, length in _ROW.iter_unpack(table):
        if letter not in _KINDS or size > length // _PREFIX_SIZE * PIECE_SIZE or size >> 63:
            raise DamagedPackError(path, "its table is malformed")
        objects.append(PackedObject(_KINDS[letter], digest, size, offset, length))
        offset += length
    if offset != table_start:
        raise DamagedPackError(path, "its table does not match its size")
    return objects


def read_object(descriptor: int, path: str, packed: PackedObject) -> Iterator[bytes]:
    return (piece for _, piece in read_pieces(functools.partial(os.pread, descriptor), path, packed))


def read_pieces(read: Callable[[int, int], bytes], path: str, packed: PackedObject) -> Iterator[Piece]:
    """The hash is checked before the last piece is given, so damaged content never looks complete."""
    kind, digest, left, offset, length = packed
    hasher, end, encoded, piece = hasher_for(kind, digest), offset + length, b"", b""
    while left:
        if piece:
            yield encoded, piece
        size = end - offset
        prefix = read(_PREFIX_SIZE, offset) if left > PIECE_SIZE else b""
        if prefix:
            size = _PREFIX_SIZE + int.from_bytes(prefix, "little")
        if prefix == _NO_FRAME:
            encoded, piece = prefix, ZERO_CHUNK
        else:
            encoded = read(size, offset) if 0 < size <= _MAX_ENCODED_SIZE else b""
            piece = _decode_piece(encoded, min(left, PIECE_SIZE))
        if not piece:
            raise DamagedPackError(path, f"the object {digest.hex()} cannot be decompressed")
        hasher.update(piece)
        left -= len(piece)
        offset += size
    if hasher.digest() != digest:
        raise DamagedPackError(path, f"the object {digest.hex()} does not match its hash")
    yield encoded, piece


def _decode_piece(encoded: bytes, size: int) -> bytes:
    """Empty unless `encoded` is a sound piece of exactly `size` bytes."""
    frame = memoryview(encoded)[_PREFIX_SIZE:]
    if not encoded.startswith(len(frame).to_bytes(_PREFIX_SIZE, "little")):
        return b""
    if not frame:
        return ZERO_CHUNK if size == PIECE_SIZE else b""
    codec = _codec()
    try:
        # The library allocates whatever size the frame claims.
        return codec.decompressor.decompress(frame) if codec.claimed_size(frame) == size else b""
    except codec.error:
        return b""


class _ThreadCodec(threading.local):
    """zstandard's contexts cannot be shared between threads."""

    def __init__(self) -> None:
        import zstandard

        self.compressor = zstandard.ZstdCompressor(level=_LEVEL)
        self.decompressor = zstandard.ZstdDecompressor()
        self.claimed_size = zstandard.frame_content_size
        self.error = zstandard.ZstdError


_codec = functools.cache(_ThreadCodec)
