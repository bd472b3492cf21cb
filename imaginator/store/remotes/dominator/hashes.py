"""An imageserver names an object by its SHA-512. Each is worked out once, and kept beside our digest."""

import contextlib
import hashlib
import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from imaginator.image.objects import Digest, FileHasher
from imaginator.store.remotes.dominator.imageserver import Sha512

_FILE = "sha512.sqlite"
_IN_A_QUERY = 500
_SAVED_TOGETHER = 5000
_SCHEMA = """
CREATE TABLE IF NOT EXISTS objects (digest BLOB PRIMARY KEY, sha512 BLOB, size INTEGER) WITHOUT ROWID;
CREATE INDEX IF NOT EXISTS by_sha512 ON objects (substr(sha512, 1, 8));
"""


class HashedObject(NamedTuple):
    digest: Digest
    sha512: Sha512
    size: int


class ObjectHashes:
    """Both hashes always come from content that was read here. A file that cannot be used only costs time."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / _FILE
        self._unsaved: list[HashedObject] = []

    def __enter__(self) -> "ObjectHashes":
        return self

    def __exit__(self, *_: object) -> None:
        self._save()

    def by_digest(self, digests: Sequence[Digest]) -> dict[Digest, HashedObject]:
        return {it.digest: it for it in self._rows("digest", digests)}

    def by_sha512(self, hashes: Sequence[Sha512]) -> dict[Sha512, HashedObject]:
        rows = {it.sha512: it for it in self._rows("substr(sha512, 1, 8)", [it[:8] for it in hashes])}
        return {sha512: rows[sha512] for sha512 in hashes if sha512 in rows}

    def work_out(self, chunks: Iterable[bytes], checked: Sha512 | None = None) -> HashedObject:
        """`checked` is the hash, if the chunks raise unless they match it."""
        ours, theirs, size = FileHasher(), hashlib.sha512(), 0
        for chunk in chunks:
            ours.update(chunk)
            size += len(chunk)
            if checked is None:
                theirs.update(chunk)
        self._unsaved.append(hashed := HashedObject(ours.digest(), checked or theirs.digest(), size))
        if len(self._unsaved) >= _SAVED_TOGETHER:
            self._save()
        return hashed

    def discard(self) -> None:
        self._unsaved.clear()
        with contextlib.suppress(OSError):
            self._path.unlink()

    def _rows(self, column: str, keys: Sequence[bytes]) -> list[HashedObject]:
        self._save()
        rows: list[HashedObject] = []
        with self._tolerantly(), self._database() as database:
            for start in range(0, len(keys), _IN_A_QUERY):
                some = keys[start : start + _IN_A_QUERY]
                query = f"SELECT * FROM objects WHERE {column} IN ({','.join('?' * len(some))})"
                rows += map(HashedObject._make, database.execute(query, some))
        return rows

    def _save(self) -> None:
        rows, self._unsaved = sorted(self._unsaved), []
        if rows:
            with self._tolerantly(), self._database() as database, database:
                database.executemany("INSERT OR REPLACE INTO objects VALUES (?, ?, ?)", rows)

    @contextlib.contextmanager
    def _database(self) -> Iterator[sqlite3.Connection]:
        self._path.parent.mkdir(exist_ok=True)
        with contextlib.closing(sqlite3.connect(self._path, timeout=30)) as database:
            database.executescript(_SCHEMA)
            yield database

    @contextlib.contextmanager
    def _tolerantly(self) -> Iterator[None]:
        try:
            yield
        except (OSError, sqlite3.OperationalError):
            pass
        except sqlite3.DatabaseError:
            self.discard()
