"""Keeps the SQLite index usable: it is derived from the packs and records, and made again when it is lost."""

import contextlib
import os
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from imaginator.deadline import Deadline
from imaginator.errors import StoreError
from imaginator.filesystem.atomic_file import AtomicFile, sync_folder
from imaginator.filesystem.database import Database
from imaginator.filesystem.locks import locked
from imaginator.store.layout import StoreLayout

_HINT = "if the index is damaged, delete it: it is rebuilt from the packs and records"


class IndexFile:
    """`fill` writes the whole index into an empty database. A file of another `version` is replaced."""

    def __init__(self, layout: StoreLayout, version: int, fill: Callable[[Database], None]) -> None:
        self._layout, self._version, self._fill = layout, version, fill
        self._threads = threading.RLock()
        self._database: Database | None = None
        self._in_memory = False
        self._writing = False
        self._inode: int | None = None

    def query(self, statement: str, *values: Any) -> list[Any]:
        with self._threads:
            return (self._current() or self._open_for_reading()).query(statement, *values)

    @contextlib.contextmanager
    def locking(self, deadline: Deadline) -> Iterator[None]:
        """Keeps out other writers, and any rebuild. A thread may nest it."""
        with self._threads, contextlib.ExitStack() as held:
            if not self._writing:
                self._layout.prepare_for_writing()
                held.enter_context(locked(self._layout.index_lock, deadline))
                held.callback(setattr, self, "_writing", False)
                self._writing = True
            yield

    @contextlib.contextmanager
    def writing(self, deadline: Deadline) -> Iterator[Database]:
        with self.locking(deadline):
            database = None if self._in_memory else self._current()
            yield database or self._open_file() or self._rebuild()

    def is_usable(self) -> bool:
        """Whether there is a file that needs no rebuild."""
        with self._threads:
            return self._open_file() is not None

    def discard(self) -> None:
        """The caller is `locking`."""
        self.close()
        self._layout.index.unlink(missing_ok=True)
        # SQLite would play the old file's journal back into the new one.
        Path(f"{self._layout.index}-journal").unlink(missing_ok=True)
        sync_folder(self._layout.top)

    def close(self) -> None:
        with self._threads:
            if self._database:
                self._database.close()
            self._database, self._in_memory = None, False

    def _current(self) -> Database | None:
        """The open database, unless its file was deleted or replaced."""
        return self._database if self._inode == self._inode_on_disk() else None

    def _inode_on_disk(self) -> int | None:
        try:
            return os.stat(self._layout.index).st_ino
        except FileNotFoundError:
            return None

    def _open_for_reading(self) -> Database:
        if database := self._open_file():
            return database
        with contextlib.suppress(OSError, StoreError), self.writing(Deadline()) as database:
            return database
        # There is no store yet, or it is read-only, or its disk is full.
        database = Database(Path(":memory:"), "", StoreError, _HINT, durable=True)
        self._fill(database)
        self._database, self._in_memory = database, True
        return database

    def _open_file(self) -> Database | None:
        self.close()
        self._inode = self._inode_on_disk()
        if self._inode is not None:
            with contextlib.suppress(StoreError):
                self._database = Database(self._layout.index, "", StoreError, _HINT, durable=True)
                if self._database.query("PRAGMA user_version") == [(self._version,)]:
                    return self._database
            self.close()
        return None

    def _rebuild(self) -> Database:
        # The file has no name until it is complete, so it needs no journal.
        settings = (
            f"PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF; PRAGMA user_version = {self._version};"
        )
        with AtomicFile(self._layout.unfinished) as file:
            with contextlib.closing(
                Database(file.path, settings, StoreError, _HINT, durable=True)
            ) as database:
                self._fill(database)
            # A killed commit may have named a pack without syncing the name.
            sync_folder(self._layout.packs)
            self.discard()
            file.publish(self._layout.index)
        if opened := self._open_file():
            return opened
        raise StoreError(f"{self._layout.index} was rebuilt but cannot be opened")
