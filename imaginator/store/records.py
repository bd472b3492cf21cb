"""The file of a record: a BLAKE3 digest, then the gzipped JSON that it covers."""

import json
import zlib
from pathlib import Path

from blake3 import blake3

from imaginator.errors import StoreError, TreeError
from imaginator.image.objects import DIGEST_SIZE
from imaginator.image.record import Record
from imaginator.store.layout import StoreLayout, is_lost
from imaginator.store.names import Stamp, stream_key

MAX_RECORD_SIZE = 16 << 20
LOST = "the file is missing"
_GZIP = 31  # Not zstandard, which a build that has nothing to do would import for this alone.


class DamagedRecordError(StoreError):
    def __init__(self, path: Path | str, fault: str) -> None:
        super().__init__(
            f"the record {path} is damaged: {fault}",
            hint='run "imaginator verify --repair --from URL", or drop that image with "imaginator delete"',
        )


def mend_or_delete(name: str) -> str:
    return f'run "imaginator verify --repair --from URL", or drop the image with "imaginator delete {name}"'


def encode_record(record: Record) -> bytes:
    text = json.dumps(record.to_json(), separators=(",", ":")).encode()
    if len(text) > MAX_RECORD_SIZE:
        raise StoreError(f"the metadata of {record.stream} is larger than {MAX_RECORD_SIZE >> 20} MiB")
    compressed = zlib.compress(text, wbits=_GZIP)
    return blake3(compressed).digest() + compressed


def read_record(layout: StoreLayout, key: str, stamp: Stamp) -> Record | None:
    """The record as it was committed, or None if there is no such image."""
    path = layout.record(key, stamp)
    encoded = read_record_file(path)
    if encoded is None and is_lost(path):
        raise DamagedRecordError(path, LOST)
    return None if encoded is None else decode_record(encoded, path, key, stamp)


def read_record_file(path: Path) -> bytes | None:
    try:
        with path.open("rb") as file:
            return file.read(MAX_RECORD_SIZE)
    except FileNotFoundError:
        return None


def decode_record(encoded: bytes, path: Path | str, key: str, stamp: Stamp) -> Record:
    digest, compressed = encoded[:DIGEST_SIZE], encoded[DIGEST_SIZE:]
    if blake3(compressed).digest() != digest:
        raise DamagedRecordError(path, "it does not match its hash")
    try:
        record = Record.from_json(
            json.loads(zlib.decompressobj(_GZIP).decompress(compressed, MAX_RECORD_SIZE))
        )
        is_in_place = record.name == f"{record.stream}/{stamp}" and stream_key(record.stream) == key
    except (
        zlib.error,
        ValueError,
        LookupError,
        TypeError,
        AttributeError,
        ArithmeticError,
        RecursionError,
        TreeError,
    ) as error:
        raise DamagedRecordError(path, "it is malformed") from error
    if not is_in_place:
        raise DamagedRecordError(path, f"it is the record of {record.name!r:.300}")
    return record
