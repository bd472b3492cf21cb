"""What a build needs of rpm's database: its packages, and bytes that do not depend on the time."""

import sqlite3
import struct
from pathlib import Path

from imaginator.errors import BuildError
from imaginator.filesystem.rpm_database import SQLITE, Header, Tag, find, headers, opened_copy
from imaginator.image.editor import TreeEditor
from imaginator.image.record import Package
from imaginator.image.tree import Tree

_OTHER_FORMS = (b"Packages", b"Packages.db")
_JOURNAL_BYTES, _ROLLBACK_JOURNAL = slice(18, 20), b"\1\1"
# SQLite's counters of changes, and the version of the library that wrote the file.
_HISTORY_BYTES = (slice(24, 28), slice(40, 44), slice(92, 96), slice(96, 100))


def exists(tree: Tree) -> bool:
    return any(find(tree, name) for name in (SQLITE, *_OTHER_FORMS))


def packages(tree: Tree, scratch: Path) -> list[Package] | None:
    """None if the database has another form."""
    if (path := find(tree)) is None:
        return None
    with opened_copy(tree, path, scratch, BuildError) as database:
        return [
            Package(
                header.name,
                header.version,
                header.number(Tag.LONG_SIZE, ">Q") or header.number(Tag.SIZE) or 0,
            )
            for header in headers(database)
        ]


def settled(tree: Tree, scratch: Path) -> Tree:
    """Makes the database's bytes depend only on what was installed, and in which order.

    Each package's time of installation becomes the time at which it was made: no signature covers the first.
    Without a write-ahead log, any user can read the file. rpm returns to that mode when it next writes.
    """
    path = find(tree)
    entry = path and tree.get(path)
    if not path or not entry or next(tree.stream(entry))[_JOURNAL_BYTES] == _ROLLBACK_JOURNAL:
        return tree
    with opened_copy(tree, path, scratch, BuildError) as database:
        for (number,) in database.execute("SELECT hnum FROM Packages").fetchall():
            _forget_install_time(database, number)
        database.commit()
        database.executescript("PRAGMA journal_mode = DELETE; VACUUM")
    content = bytearray((scratch / SQLITE.decode()).read_bytes())
    for field in _HISTORY_BYTES:
        content[field] = struct.pack(">I", 1)
    editor = TreeEditor(tree)
    editor.put_content(path, bytes(content), entry)
    for ending in (b"-wal", b"-shm"):
        editor.remove(path + ending)
    return editor.finish()


def _forget_install_time(database: sqlite3.Connection, number: int) -> None:
    header = Header(database.execute("SELECT blob FROM Packages WHERE hnum = ?", (number,)).fetchone()[0])
    made = header.number(Tag.BUILD_TIME) or 0
    header.replace_number(Tag.INSTALL_TIME, made)
    header.replace_number(Tag.TRANSACTION, made)
    database.execute("UPDATE Packages SET blob = ? WHERE hnum = ?", (header.blob, number))
    # The index has the number in the machine's byte order.
    database.execute("UPDATE Installtid SET key = ? WHERE hnum = ?", (struct.pack("=I", made), number))
