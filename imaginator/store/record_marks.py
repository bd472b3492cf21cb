"""Tells which records are new, changed or gone without reading them, for whoever keeps facts about them."""

import contextlib
import os

from imaginator.image.record import Record
from imaginator.store.errors import trying_to
from imaginator.store.layout import StoreLayout
from imaginator.store.names import Stamp, key_and_stamp
from imaginator.store.records import read_record

_ENDING = ".record"


def record_marks(layout: StoreLayout) -> dict[str, int]:
    """By the name of each record's file, a number that changes when the file does."""
    marks = {}
    with trying_to("read the store"):
        for key in _names_in(str(layout.records)):
            folder = f"{layout.records}/{key}"
            for name in _names_in(folder):
                if name.endswith(_ENDING) and (mark := _mark(f"{folder}/{name}")):
                    marks[f"{key}/{name}"] = mark
    return marks


def mark_of(layout: StoreLayout, image: str) -> tuple[str, int | None]:
    """One item of `record_marks`. The mark is None if the image is not there."""
    key, stamp = key_and_stamp(image)
    file = f"{key}/{stamp}{_ENDING}"
    with trying_to("read the store"):
        return file, _mark(f"{layout.records}/{file}")


def read_marked(layout: StoreLayout, file: str) -> Record | None:
    key, _, name = file.partition("/")
    stamp = Stamp.parse(name.removesuffix(_ENDING))
    with trying_to("read the store"):
        return stamp and read_record(layout, key, stamp)


def _mark(path: str) -> int | None:
    try:
        status = os.stat(path)
    except FileNotFoundError:
        return None
    return (status.st_ctime_ns ^ status.st_size << 40 ^ status.st_ino) & (1 << 63) - 1


def _names_in(folder: str) -> list[str]:
    with contextlib.suppress(FileNotFoundError, NotADirectoryError):
        return os.listdir(folder)
    return []
