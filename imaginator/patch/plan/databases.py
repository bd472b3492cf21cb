"""Folders whose files are of use only together. Once a machine has written to one, it stays whole."""

import re
from collections.abc import Collection

from imaginator.filesystem.reading import read_chunks
from imaginator.image import paths

# One folder for each program. Those left out are shared by several, or hold unrelated files.
_STATE_FOLDER = re.compile(rb"/(?:var/lib/private|var/lib|var/db|data)/(?!(?:apt|misc|systemd)/)[^/]+(?=/)")
# Of PostgreSQL, MySQL, MariaDB, MongoDB and LMDB.
_MARKS = frozenset([b"PG_VERSION", b"ibdata1", b"aria_log_control", b"WiredTiger", b"data.mdb"])
# Too wide to be one database, or the place of programs and their samples.
_NEVER_MARKED = re.compile(rb"/[^/]*\Z|/var/lib\Z|/usr/(?!local/.)")
_SQLITE = b"SQLite format 3\0"


class Databases:
    def __init__(self, strict: bool) -> None:
        """Under the strict rule there are none."""
        self._strict = strict
        self._marked: list[bytes] = []
        self.in_use: set[bytes] = set()

    def note_folder(self, path: bytes, names: Collection[bytes]) -> None:
        """Parents come before their children."""
        if not (self._strict or _MARKS.isdisjoint(names) or _NEVER_MARKED.match(path)):
            self._marked.append(path)

    def marked_folder(self, path: bytes) -> bytes | None:
        """The database that holds the path, if a file's name gives it away. It may lie anywhere."""
        return next((folder for folder in self._marked if paths.is_within(path, folder)), None)

    def note_written(self, path: bytes) -> None:
        """Of a file that an image has, with other content. New files alone may be a program's uploads."""
        state = _STATE_FOLDER.match(path)
        if folder := (state and state[0]) or self.marked_folder(path):
            self.in_use.add(folder)

    def is_in_use(self, path: bytes) -> bool:
        return any(paths.is_within(path, folder) for folder in self.in_use)


def is_sqlite(place: bytes) -> bool:
    return next(read_chunks(place), b"").startswith(_SQLITE)
