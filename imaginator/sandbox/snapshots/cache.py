"""The cache's directories: layers, package indexes and downloads, under one size limit.

An item is an immutable directory filed under a key. It may rest on a parent item, and using it uses the
parents too, so the least recently used item never has a child. An item that was used since the oldest
running build began is never removed, which is all the protection that a running build needs.
"""

import contextlib
import itertools
import os
import time
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from imaginator.errors import SandboxError
from imaginator.filesystem.database import Database
from imaginator.filesystem.directories import is_intact, make_plain_directory, remove_trees, seal
from imaginator.image.objects import Digest
from imaginator.sandbox.snapshots.scratch import ScratchSpace

DAMAGED_HINT = "delete the cache directory: it holds nothing that cannot be made again"
_SEAL = b"seal"
_WRITEBACK_SECONDS = 120  # Linux writes dirty pages out after about 30.
_SCHEMA = """
CREATE TABLE IF NOT EXISTS items (
    id INTEGER PRIMARY KEY AUTOINCREMENT, key BLOB UNIQUE, chain TEXT, note BLOB,
    size INTEGER, made REAL, used REAL);
CREATE TABLE IF NOT EXISTS objects (
    item INTEGER, digest BLOB, value BLOB, PRIMARY KEY (item, digest)) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS boots (id TEXT PRIMARY KEY, seen REAL);
"""


class Item(NamedTuple):
    chain: tuple[int, ...]
    """Its own id, then those of its parents."""
    note: bytes


class Cache:
    def __init__(self, path: Path, size_limit: int) -> None:
        self.path = path.absolute()
        self._size_limit = size_limit
        self._items = self.path / "items"
        self._intact: set[int] = set()
        self.path.parent.mkdir(parents=True, exist_ok=True)
        for directory in (self.path, self._items):
            with contextlib.suppress(FileExistsError):
                make_plain_directory(directory)  # Private, since layers hold setuid programs.
        self.scratch = ScratchSpace(self.path / "scratch")
        self._database = Database(self.path / "items.db", _SCHEMA, SandboxError, DAMAGED_HINT)
        self._forget_unsynced_items()

    def close(self) -> None:
        self._database.close()

    def directory(self, item_id: int) -> Path:
        return self._items / str(item_id)

    def find(self, key: bytes, made_since: float = 0) -> Item | None:
        with self._database.transaction():
            for item_id, parents, note in self._database.query(
                "SELECT id, chain, note FROM items WHERE key = ? AND made >= ?", key, made_since
            ):
                chain = (item_id, *map(int, parents.split()))
                if self._use(chain) and all(map(self._is_intact, chain)):
                    return Item(chain, note)
        return None

    def add(
        self,
        key: bytes,
        directory: Path,
        size: int,
        note: bytes,
        parents: Sequence[int] = (),
        objects: Iterable[tuple[Digest, bytes]] = (),
    ) -> Item:
        """Moves `directory` into the cache. An older item of that key goes once nothing uses it."""
        objects = itertools.chain([(_SEAL, seal(directory))], objects)
        with self._database.transaction():
            self._database.query("UPDATE items SET key = NULL WHERE key = ?", key)
            [(item_id,)] = self._database.query(
                "INSERT INTO items (key, chain, note, size, made) VALUES (?, ?, ?, ?, ?) RETURNING id",
                *(key, " ".join(map(str, parents)), note, size, time.time()),
            )
            rows = ((item_id, digest, value) for digest, value in objects)
            self._database.insert_many("INSERT OR IGNORE INTO objects VALUES (?, ?, ?)", rows)
            self._use((item_id, *parents))
            if self.directory(item_id).exists():  # A build was killed before it could commit this id.
                remove_trees(self.directory(item_id))
            directory.rename(self.directory(item_id))
        self._intact.add(item_id)
        return Item((item_id, *parents), note)

    def find_object(self, chain: Sequence[int], digest: Digest) -> tuple[int, bytes] | None:
        """An item of the chain that was added with this digest, and the value that came with it."""
        rows = self._database.query(
            f"SELECT item, value FROM objects WHERE item IN ({_listed(chain)}) AND digest = ? LIMIT 1", digest
        )
        return rows[0] if rows else None

    def size(self) -> int:
        return int(self._database.query("SELECT total(size) FROM items")[0][0])

    def trim(self) -> None:
        """Removes replaced items, and then the least recently used ones down to the size limit."""
        any_replaced = self._database.query("SELECT 1 FROM items WHERE key IS NULL LIMIT 1")
        if not any_replaced and self.size() <= self._size_limit:
            return
        protected_since = self.scratch.oldest_lease()
        with self._database.transaction():
            rows = self._database.query("SELECT id, key, chain, size, used FROM items ORDER BY used, id DESC")
            parents = {int(parent) for _, _, chain, _, _ in rows for parent in chain.split()}
            idle = {item: size for item, _, _, size, used in rows if used < protected_since}
            doomed = {item for item, key, *_ in rows if key is None and item in idle and item not in parents}
            excess = self.size() - sum(idle[item] for item in doomed) - self._size_limit
            for item, size in idle.items():
                if excess > 0 and item not in doomed:
                    doomed.add(item)
                    excess -= size
            self._delete(doomed)
        if doomed:
            self._remove_unlisted_directories()

    def _is_intact(self, item_id: int) -> bool:
        if item_id not in self._intact:
            found = self.find_object([item_id], _SEAL)
            if found is None or not is_intact(self.directory(item_id), found[1]):
                return False
            self._intact.add(item_id)
        return True

    def _use(self, chain: Sequence[int]) -> bool:
        statement = f"UPDATE items SET used = ? WHERE id IN ({_listed(chain)}) RETURNING id"
        return len(self._database.query(statement, time.time())) == len(chain)

    def _delete(self, items: Iterable[int]) -> None:
        listed = _listed(items)
        self._database.query(f"DELETE FROM items WHERE id IN ({listed})")
        self._database.query(f"DELETE FROM objects WHERE item IN ({listed})")

    def _remove_unlisted_directories(self) -> None:
        # Moved away within a transaction, so that no `add` is between its rename and its commit.
        with self.scratch.lease() as trash, self._database.transaction():
            listed = {str(item) for (item,) in self._database.query("SELECT id FROM items")}
            for name in set(os.listdir(self._items)) - listed:
                (self._items / name).rename(trash.path / name)

    def _forget_unsynced_items(self) -> None:
        """Items are never synced, so after a restart only those seen to outlive writeback are trusted."""
        boot = Path("/proc/sys/kernel/random/boot_id").read_text()
        with self._database.transaction():
            unsynced = self._database.query(
                "SELECT items.id FROM items, boots WHERE boots.id != ? AND made > seen - ?",
                *(boot, _WRITEBACK_SECONDS),
            )
            self._delete(item for (item,) in unsynced)
            self._database.query("DELETE FROM boots")
            self._database.query("INSERT INTO boots VALUES (?, ?)", boot, time.time())
        if unsynced:
            self._remove_unlisted_directories()


def _listed(ids: Iterable[int]) -> str:
    return ",".join(str(int(item)) for item in ids)
