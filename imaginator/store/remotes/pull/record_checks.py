"""Checks a record from a remote, whose writer may be faulty or hostile, before anything uses it."""

import functools
import time
import types
import typing
from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any

from imaginator.errors import StoreError
from imaginator.image.objects import DIGEST_SIZE
from imaginator.image.record import Record
from imaginator.store.names import AHEAD, CLOCK_TOLERANCE, Stamp, split_name
from imaginator.store.records import DamagedRecordError, decode_record
from imaginator.store.remotes.listing import record_file

MAX_CHAIN = 1000
MAX_PATHS = 10_000_000
MAX_IMAGE_SIZE = 1 << 40
_MAX_NAME_BYTES = 255
_MAX_NESTING = 100


class FutureRecordError(StoreError):
    """It would stay the newest of its stream. It is sound otherwise, so the fault may be this machine's."""

    def __init__(self, path: str, record: Record) -> None:
        super().__init__(
            f"the record {path} is refused: it is {AHEAD}",
            "set this machine's clock; if that is right, delete the file",
        )
        self.record = record


def checked_record(encoded: bytes, url: str, key: str, stamp: Stamp) -> Record:
    path = f"{url}/{record_file(key, stamp)}"
    hint = "delete that file, and push the image again from a store that has it"
    try:
        record = decode_record(encoded, path, key, stamp)
    except DamagedRecordError as error:
        raise StoreError(error.message, hint) from error
    if fault := _fault_at_any_time(record, stamp):
        raise StoreError(f"the record {path} is refused: {fault}", hint)
    if _is_ahead(record, stamp):
        raise FutureRecordError(path, record)
    return record


def record_fault(record: Record, stamp: Stamp) -> str | None:
    return _fault_at_any_time(record, stamp) or (f"it is {AHEAD}" if _is_ahead(record, stamp) else None)


def _is_ahead(record: Record, stamp: Stamp) -> bool:
    return stamp.is_ahead() or max(record.created, record.confirmed) > time.time() + CLOCK_TOLERANCE


def _fault_at_any_time(record: Record, stamp: Stamp) -> str | None:
    if not _conforms(record, Record) or len(record.log) not in (0, DIGEST_SIZE):
        return "a field has the wrong type"
    if not _is_stream_name(record.stream):
        return "its stream has an invalid name"
    if record.source_image is not None:
        source = split_name(record.source_image)
        if source is None or not _is_stream_name(source[0]) or record.source_image == record.name:
            return "its source image has an invalid name"
    try:
        named = datetime.strptime(stamp.second, "%Y-%m-%d:%H:%M:%S").replace(tzinfo=UTC).timestamp()
    except ValueError:
        return "its name is not a time"
    if min(named, record.created, record.confirmed) < 0:
        return "it is dated before 1970"
    if record.root.paths > MAX_PATHS:
        return f"its tree has more than {MAX_PATHS:,} paths"
    if record.root.size > MAX_IMAGE_SIZE:
        return f"its files take more than {MAX_IMAGE_SIZE >> 40} TiB"
    return None


def _is_stream_name(name: str) -> bool:
    return (
        name.isprintable()
        and len(name.encode()) <= _MAX_NAME_BYTES
        and not name.startswith("-")
        and Stamp.parse(name.rpartition("/")[2]) is None
        and all(part and not part.startswith(".") for part in name.split("/"))
    )


def _conforms(value: Any, annotation: Any) -> bool:
    """Going by the annotations, a field that is added to records is checked too."""
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if annotation is Any:
        return _is_shallow(value, _MAX_NESTING)
    if origin in (types.UnionType, typing.Union):
        return any(_conforms(value, argument) for argument in arguments)
    if origin is Mapping:
        return isinstance(value, Mapping) and all(_conforms(item, arguments[1]) for item in value.values())
    if origin is tuple:
        return isinstance(value, tuple) and all(_conforms(item, arguments[0]) for item in value)
    if hasattr(annotation, "_fields"):
        return isinstance(value, annotation) and all(map(_conforms, value, _field_types(annotation)))
    if annotation is int:
        return isinstance(value, int) and abs(value) <= 1 << 64
    return isinstance(value, int | float if annotation is float else annotation)


def _is_shallow(value: object, levels: int) -> bool:
    items = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    return all(levels > 0 and _is_shallow(item, levels - 1) for item in items)


@functools.cache
def _field_types(kind: type) -> list[Any]:
    return list(typing.get_type_hints(kind).values())
