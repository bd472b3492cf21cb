"""Reads rpm's database from a tree, in its SQLite form, which is the default since rpm 4.16.

Each row of `Packages` is a header: two counts, a table of (tag, type, offset, count), and the values.
"""

import contextlib
import enum
import sqlite3
import struct
from collections.abc import Iterator
from pathlib import Path

from imaginator.errors import ImaginatorError
from imaginator.image import paths
from imaginator.image.tree import Tree

SQLITE = b"rpmdb.sqlite"
_FOLDERS = (b"/usr/lib/sysimage/rpm", b"/var/lib/rpm")
_KEY = "gpg-pubkey"  # rpm keeps the keys that it trusts as packages of this name.


class Tag(enum.IntEnum):
    NAME = 1000
    VERSION = 1001
    RELEASE = 1002
    EPOCH = 1003
    BUILD_TIME = 1006
    INSTALL_TIME = 1008
    SIZE = 1009
    VENDOR = 1011
    ARCH = 1022
    FILE_DIGESTS = 1035
    SOURCE_RPM = 1044
    FOLDER_INDEXES = 1116
    BASE_NAMES = 1117
    FOLDER_NAMES = 1118
    TRANSACTION = 1128
    LONG_SIZE = 5009
    MODULE = 5096


class Header:
    def __init__(self, blob: bytes) -> None:
        self.blob = bytearray(blob)
        values = 8 + 16 * struct.unpack_from(">I", blob)[0]
        table = list(struct.iter_unpack(">4I", blob[8:values]))
        self._offsets = {tag: values + at for tag, _, at, _ in table}
        self._counts = {tag: count for tag, _, _, count in table}
        self.name = self.text(Tag.NAME)
        if not self.name:
            raise ValueError("a package has no name")
        epoch = self.number(Tag.EPOCH)
        self.epoch = "" if epoch is None else f"{epoch}:"
        self.version = f"{self.epoch}{self.text(Tag.VERSION)}-{self.text(Tag.RELEASE)}"

    def text(self, tag: Tag) -> str:
        start = self._offsets.get(tag)
        return "" if start is None else self.blob[start : self.blob.index(0, start)].decode(errors="replace")

    def number(self, tag: Tag, form: str = ">I") -> int | None:
        return struct.unpack_from(form, self.blob, self._offsets[tag])[0] if tag in self._offsets else None

    def texts(self, tag: Tag) -> list[bytes]:
        count = self._counts.get(tag, 0)
        return bytes(self.blob[self._offsets[tag] :]).split(b"\0", count)[:count] if count else []

    def numbers(self, tag: Tag) -> tuple[int, ...]:
        return struct.unpack_from(f">{self._counts.get(tag, 0)}I", self.blob, self._offsets.get(tag, 0))

    def replace_number(self, tag: Tag, value: int) -> None:
        if tag in self._offsets:
            struct.pack_into(">I", self.blob, self._offsets[tag], value)


def find(tree: Tree, name: bytes = SQLITE) -> bytes | None:
    candidates = (tree.resolve(paths.join(folder, name)) for folder in _FOLDERS)
    return next((path for path in candidates if (e := tree.get(path)) and e.is_file and e.size), None)


@contextlib.contextmanager
def opened_copy(
    tree: Tree, path: bytes, scratch: Path, error: type[ImaginatorError]
) -> Iterator[sqlite3.Connection]:
    """The copy is `SQLITE` in `scratch`. Damage that the block runs into is raised as `error`."""
    # The last transactions may be in the write-ahead log alone.
    for ending in (b"", b"-wal"):
        if (entry := tree.get(path + ending)) and entry.is_file:
            with open(scratch / (SQLITE + ending).decode(), "wb") as copy:
                copy.writelines(tree.stream(entry))
    try:
        with contextlib.closing(sqlite3.connect(scratch / SQLITE.decode())) as database:
            database.executescript("PRAGMA synchronous = OFF; PRAGMA trusted_schema = OFF")
            # A view of that name could run for ever.
            if ("Packages",) not in database.execute("SELECT name FROM sqlite_master WHERE type = 'table'"):
                raise ValueError("it has no table of packages")
            yield database
    except (sqlite3.Error, struct.error, ValueError, TypeError) as damage:
        raise error(
            f"the rpm database {paths.shown(path)} cannot be read: {damage}",
            "run `rpm --rebuilddb` in a script of the manifest",
        ) from damage


def headers(database: sqlite3.Connection) -> list[Header]:
    found = (Header(blob) for (blob,) in database.execute("SELECT blob FROM Packages"))
    return [header for header in found if header.name != _KEY]
