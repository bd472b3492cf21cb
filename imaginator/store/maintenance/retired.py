"""What stays of a published image when its files go: its record, and the log that this names."""

import contextlib

from imaginator.filesystem.atomic_file import AtomicFile
from imaginator.image.objects import Digest
from imaginator.image.record import Record
from imaginator.store.layout import StoreLayout
from imaginator.store.names import Stamp, key_and_stamp
from imaginator.store.records import DamagedRecordError, decode_record, read_record_file


def retire(layout: StoreLayout, name: str) -> None:
    """Before the record is removed. It is a copy, since a link would make the image seem to be there."""
    place = key_and_stamp(name)
    if encoded := read_record_file(layout.record(*place)):
        keep_retired(layout, name, encoded)


def keep_retired(layout: StoreLayout, name: str, encoded: bytes) -> None:
    path = layout.retired(*key_and_stamp(name))
    path.parent.mkdir(exist_ok=True)
    with AtomicFile(layout.unfinished) as file:
        file.write(encoded)
        file.publish(path)


def read_retired(layout: StoreLayout, key: str, stamp: Stamp) -> Record | None:
    encoded = read_record_file(path := layout.retired(key, stamp))
    return None if encoded is None else decode_record(encoded, path, key, stamp)


def retired_logs(layout: StoreLayout) -> set[Digest]:
    logs = set()
    for path in layout.records.glob("*/*.retired"):
        with contextlib.suppress(DamagedRecordError):
            if (stamp := Stamp.parse(path.stem)) and (
                record := read_retired(layout, path.parent.name, stamp)
            ):
                logs.add(record.log)
    return logs
