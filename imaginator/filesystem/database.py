"""An SQLite file that threads and processes share."""

import contextlib
import errno
import os
import sqlite3
import threading
import time
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from imaginator.errors import ImaginatorError
from imaginator.filesystem.atomic_file import lack_of_room

_BUSY_SECONDS = 120
_WRITE_FAULTS = (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR, sqlite3.SQLITE_CANTOPEN)
_QUICK = "PRAGMA synchronous = NORMAL;"
_DURABLE = "PRAGMA journal_mode = TRUNCATE; PRAGMA synchronous = FULL;"


class Database:
    """A power cut may lose the last transactions, but never damages the file."""

    def __init__(
        self, path: Path, schema: str, error: type[ImaginatorError], hint: str, *, durable: bool = False
    ) -> None:
        """`schema` must be harmless to run again. SQLite's own errors are raised as `error`.

        A `durable` database syncs every transaction. It has no write-ahead log, so reading it writes
        nothing: that works on a full disk, and for a user who may only read.
        """
        self._path, self._error, self._hint = path, error, hint
        self._lock = threading.RLock()
        with self._exclusive():
            self._connection = sqlite3.connect(
                path, timeout=_BUSY_SECONDS, isolation_level=None, check_same_thread=False
            )
            try:
                if not durable:
                    self._use_write_ahead_log()
                self._connection.executescript(f"{_DURABLE if durable else _QUICK} {schema}")
            except BaseException:
                self._connection.close()
                raise

    def query(self, statement: str, *values: Any) -> list[Any]:
        with self._exclusive():
            return self._connection.execute(statement, values).fetchall()

    def insert_many(self, statement: str, rows: Iterable[Sequence[Any]]) -> None:
        with self._exclusive():
            self._connection.executemany(statement, rows)

    @contextlib.contextmanager
    def transaction(self) -> Iterator[None]:
        with self._exclusive(), self._connection:
            self._connection.execute("BEGIN IMMEDIATE")
            yield

    def close(self) -> None:
        with self._exclusive():
            self._connection.close()

    def _use_write_ahead_log(self) -> None:
        # SQLite does not wait for other connections while it changes the journal mode of a new file.
        gives_up = time.monotonic() + _BUSY_SECONDS
        while True:
            try:
                self._connection.execute("PRAGMA journal_mode = WAL")
                return
            except sqlite3.OperationalError as error:
                if error.sqlite_errorcode & 0xFF != sqlite3.SQLITE_BUSY or time.monotonic() > gives_up:
                    raise
                time.sleep(0.01)

    @contextlib.contextmanager
    def _exclusive(self) -> Iterator[None]:
        with self._lock:
            try:
                yield
            except sqlite3.Error as error:
                code = getattr(error, "sqlite_errorcode", 0) & 0xFF
                # SQLite does not pass on what the system said.
                full = code in _WRITE_FAULTS and lack_of_room(self._path.parent)
                if code == sqlite3.SQLITE_FULL and not full:
                    full = OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
                if full:
                    raise self._error(
                        f"{self._path}: {full.strerror}", "free some space on that disk"
                    ) from full
                damaged = not isinstance(error, sqlite3.OperationalError)
                raise self._error(f"{self._path}: {error}", self._hint if damaged else None) from error
