"""An index, in the cache, of the packages in a store's images. An image is read when it is first needed."""

import contextlib
import json
import os
from array import array
from collections.abc import Callable, Collection, Iterable
from pathlib import Path
from typing import NamedTuple, Self

from blake3 import blake3

from imaginator.audit.contents import Contents, ContentsReader
from imaginator.errors import ImaginatorError, StoreError
from imaginator.export.sbom.installed import Installed
from imaginator.filesystem.database import Database
from imaginator.image.record import Record
from imaginator.quoting import printable
from imaginator.store.record_marks import mark_of, read_marked, record_marks
from imaginator.store.store import Store

_VERSION = 1
"""Raise it with any change to the tables, or to what `ContentsReader` finds."""
# Images with the same packages share a row of `contents`. Texts are JSON, which can hold any file name.
_SCHEMA = """
CREATE TABLE IF NOT EXISTS images (file TEXT PRIMARY KEY, mark INTEGER, contents INTEGER, facts TEXT);
CREATE INDEX IF NOT EXISTS images_by_contents ON images (contents);
CREATE TABLE IF NOT EXISTS contents (
    id INTEGER PRIMARY KEY AUTOINCREMENT, digest BLOB UNIQUE, has_gaps INTEGER, facts TEXT, packages BLOB);
CREATE INDEX IF NOT EXISTS contents_with_gaps ON contents (id) WHERE has_gaps;
CREATE TABLE IF NOT EXISTS packages (id INTEGER PRIMARY KEY, fields TEXT UNIQUE);
CREATE TABLE IF NOT EXISTS names (name TEXT, package INTEGER, PRIMARY KEY (name, package)) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS members (
    package INTEGER, contents INTEGER, PRIMARY KEY (package, contents)) WITHOUT ROWID;
"""
_IN_LIST = "IN (SELECT value FROM json_each(?))"
_IMAGES_IN_A_TRANSACTION = 100


class IndexedImage(NamedTuple):
    name: str
    stream: str
    variant: str
    arch: str
    created: int
    source_image: str | None
    contents: int
    """For `PackageIndex.contents`."""


class PackageIndex:
    """For one thread. Processes may share its file."""

    def __init__(self, store: Store, cache_directory: Path) -> None:
        self.store = store
        place = blake3(os.fsencode(os.path.realpath(store.path))).hexdigest(8)
        self._database = _open(cache_directory / "audit" / f"packages-{_VERSION}-{place}.sqlite")
        self._reader = ContentsReader()
        self._packages: dict[int, Installed] = {}
        self._numbers: dict[Installed, int] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._database.close()

    def update(self, on_damage: Callable[[StoreError], None]) -> None:
        """Takes in the whole store. What follows `contents` in this class answers for the last update."""
        marks = record_marks(self.store.layout)
        known = dict(self._database.query("SELECT file, mark FROM images"))
        if marks == known:
            return
        self._forget([file for file, mark in known.items() if marks.get(file) != mark])
        new = sorted(file for file, mark in marks.items() if known.get(file) != mark)
        for start in range(0, len(new), _IMAGES_IN_A_TRANSACTION):
            read = []
            for file in new[start : start + _IMAGES_IN_A_TRANSACTION]:
                try:
                    read += self._read(file, marks[file])
                except StoreError as error:
                    on_damage(error)
            self._add(read)

    def image(self, name: str) -> IndexedImage | None:
        """None if it is not in the store."""
        file, mark = mark_of(self.store.layout, name)
        question = ("SELECT facts, contents FROM images WHERE file = ? AND mark = ?", file, mark)
        if mark and not self._database.query(*question):
            self._add(self._read(file, mark))
        return next((_image(*row) for row in self._database.query(*question)), None)

    def contents(self, image: IndexedImage) -> Contents:
        rows = self._database.query("SELECT facts, packages FROM contents WHERE id = ?", image.contents)
        if not rows:
            raise StoreError(f"the image {image.name} has been deleted")
        system, release, gaps = json.loads(rows[0][0])
        return Contents(system, release, tuple(self._numbered(array("I", rows[0][1])).values()), tuple(gaps))

    def images(self) -> list[IndexedImage]:
        return [_image(*row) for row in self._database.query("SELECT facts, contents FROM images")]

    def images_with_gaps(self) -> list[tuple[IndexedImage, str]]:
        """Each with the first reason why some of its packages may be missing."""
        joined = "contents JOIN images ON contents = id"
        rows = self._database.query(f"SELECT images.facts, id, contents.facts FROM {joined} WHERE has_gaps")
        return [(_image(facts, number), json.loads(known)[2][0]) for facts, number, known in rows]

    def names(self) -> list[str]:
        """Of packages and source packages, in lower case. No image may have one any more."""
        return [name for (name,) in self._database.query("SELECT DISTINCT name FROM names")]

    def packages_named(self, names: Collection[str]) -> dict[int, Installed]:
        """Each by its number."""
        rows = self._database.query(f"SELECT package FROM names WHERE name {_IN_LIST}", json.dumps([*names]))
        return self._numbered([number for (number,) in rows])

    def holders(self, packages: Collection[int]) -> list[tuple[IndexedImage, int]]:
        """Each image that has one of these packages, with the package's number."""
        statement = "SELECT facts, contents, package FROM members JOIN images USING (contents)"
        rows = self._database.query(f"{statement} WHERE package {_IN_LIST}", json.dumps([*packages]))
        return [(_image(facts, contents), package) for facts, contents, package in rows]

    def count_holders(self, packages: Collection[int]) -> int:
        holding = f"SELECT contents FROM members WHERE package {_IN_LIST}"
        statement = f"SELECT count(*) FROM images WHERE contents IN ({holding})"
        return int(self._database.query(statement, json.dumps([*packages]))[0][0])

    def _numbered(self, numbers: Collection[int]) -> dict[int, Installed]:
        if unread := [number for number in numbers if number not in self._packages]:
            statement = f"SELECT id, fields FROM packages WHERE id {_IN_LIST}"
            rows = self._database.query(statement, json.dumps(unread))
            self._packages.update((number, Installed(*json.loads(fields))) for number, fields in rows)
        return {number: self._packages[number] for number in numbers}

    def _read(self, file: str, mark: int) -> list[tuple[str, int, Record, Contents]]:
        record = read_marked(self.store.layout, file)
        return [(file, mark, record, self._reader.read(record, self.store.tree(record)))] if record else []

    def _add(self, images: Iterable[tuple[str, int, Record, Contents]]) -> None:
        with self._database.transaction():
            for file, mark, record, contents in images:
                facts = json.dumps([getattr(record, field) for field in IndexedImage._fields[:-1]])
                row = (file, mark, self._add_contents(contents), facts)
                self._database.query("INSERT OR REPLACE INTO images VALUES (?, ?, ?, ?)", *row)

    def _add_contents(self, contents: Contents) -> int:
        numbers = array("I", sorted({self._number_of(package) for package in contents.packages}))
        facts = json.dumps([contents.system, contents.release, contents.gaps])
        digest = blake3(facts.encode() + numbers.tobytes()).digest()
        if known := self._database.query("SELECT id FROM contents WHERE digest = ?", digest):
            return int(known[0][0])
        row = (digest, bool(contents.gaps), facts, numbers.tobytes())
        self._database.query("INSERT INTO contents VALUES (NULL, ?, ?, ?, ?)", *row)
        [(new,)] = self._database.query("SELECT last_insert_rowid()")
        self._database.insert_many("INSERT INTO members VALUES (?, ?)", ((it, new) for it in numbers))
        return int(new)

    def _number_of(self, package: Installed) -> int:
        if package not in self._numbers:
            fields = json.dumps(package)
            self._database.query("INSERT OR IGNORE INTO packages (fields) VALUES (?)", fields)
            [(number,)] = self._database.query("SELECT id FROM packages WHERE fields = ?", fields)
            rows = ((name, number) for name in (*own_names(package), printable(package.source_name).lower()))
            self._database.insert_many("INSERT OR IGNORE INTO names VALUES (?, ?)", rows)
            self._numbers[package] = number
        return self._numbers[package]

    def _forget(self, files: list[str]) -> None:
        if not files:
            return
        with self._database.transaction():
            self._database.insert_many("DELETE FROM images WHERE file = ?", zip(files))
            unused = "FROM contents WHERE id NOT IN (SELECT contents FROM images)"
            for contents, numbers in self._database.query(f"SELECT id, packages {unused}"):
                rows = ((number, contents) for number in array("I", numbers))
                self._database.insert_many("DELETE FROM members WHERE package = ? AND contents = ?", rows)
            self._database.query(f"DELETE {unused}")


def own_names(package: Installed) -> set[str]:
    """In lower case, with and without the architecture that dpkg adds to a foreign package."""
    name = printable(package.name).lower()
    return {name, name.partition(":")[0]}


def _image(facts: str, contents: int) -> IndexedImage:
    return IndexedImage._make([*json.loads(facts), contents])


def _open(path: Path) -> Database:
    """A damaged file is replaced. Where none can be written, the index lasts for one command."""
    hint = "delete the file: it is made again from the store"
    for _ in range(2):
        with contextlib.suppress(OSError):
            path.parent.mkdir(0o700, parents=True, exist_ok=True)
            if not os.access(path.parent, os.W_OK):
                break
            try:
                return Database(path, _SCHEMA, ImaginatorError, hint)
            except ImaginatorError as error:
                for ending in ("", "-wal", "-shm") if error.hint else ():
                    Path(f"{path}{ending}").unlink(missing_ok=True)
    return Database(Path(":memory:"), _SCHEMA, ImaginatorError, hint, durable=True)
