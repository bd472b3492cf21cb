"""The index says where each object is and which images each stream has.

It learns of a pack after the pack is on the disk, and of an image before its record is. So after a crash it
may miss a pack that nothing needs, or list an image that has no record, but never the other way round.
"""

import contextlib
import functools
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from imaginator.deadline import Deadline
from imaginator.errors import StoreError
from imaginator.filesystem.database import Database
from imaginator.image.entry import Kind
from imaginator.image.objects import Digest
from imaginator.image.record import Record
from imaginator.store.index_file import IndexFile
from imaginator.store.layout import StoreLayout
from imaginator.store.names import Stamp, stream_key
from imaginator.store.packs.pack import DamagedPackError, PackedObject, PackLocation, read_table
from imaginator.store.records import DamagedRecordError, read_record

_VERSION = 1
_SCHEMA = (
    "CREATE TABLE packs (id INTEGER PRIMARY KEY, name TEXT NOT NULL UNIQUE)",
    # `whole`: all that is below this directory is known to be in the store.
    """CREATE TABLE objects (
        id INTEGER PRIMARY KEY, digest BLOB NOT NULL UNIQUE, directory INTEGER NOT NULL,
        size INTEGER NOT NULL, pack INTEGER NOT NULL, start INTEGER NOT NULL, length INTEGER NOT NULL,
        whole INTEGER NOT NULL DEFAULT 0
    )""",
    # The last four are NULL for a damaged record.
    """CREATE TABLE images (
        key TEXT, second TEXT, serial INTEGER, stream BLOB, variant BLOB, inputs BLOB, confirmed REAL,
        PRIMARY KEY (key, second, serial)
    ) WITHOUT ROWID""",
    "CREATE INDEX variants ON images (key, variant, second, serial)",
)
# It is made when it is first needed, so that older releases can go on using the same file.
_EVIDENCE = """CREATE TABLE IF NOT EXISTS evidence (
    key TEXT, second TEXT, serial INTEGER, evidence BLOB, PRIMARY KEY (key, second, serial)
) WITHOUT ROWID"""
_LISTINGS = "SELECT key, second, serial, inputs, confirmed FROM images"
_LISTINGS_WITH_EVIDENCE = (
    "SELECT key, second, serial, inputs, confirmed, evidence"
    " FROM images LEFT JOIN evidence USING (key, second, serial)"
)
_PLACES = "SELECT name, directory, digest, size, start, length FROM objects JOIN packs ON packs.id = pack"
_ONE_IMAGE = "key = ? AND second = ? AND serial = ?"
_ADD_IMAGE = "INSERT OR REPLACE INTO images VALUES (?, ?, ?, ?, ?, ?, ?)"
_MARK_WHOLE = "UPDATE objects SET whole = 1 WHERE digest = ?"
_NEIGHBOURS = 64
_DIGESTS_IN_A_QUERY = 500


class ImageListing(NamedTuple):
    """An image that may have a record, with its latest confirmation."""

    key: str
    stamp: Stamp
    inputs: str | None = None
    confirmed: float = 0.0
    evidence: str | None = None
    """None if it is that of the record."""

    def applied_to(self, record: Record) -> Record:
        if self.inputs is None:
            return record
        return record._replace(
            inputs=self.inputs, confirmed=self.confirmed, evidence=self.evidence or record.evidence
        )


class Index:
    def __init__(self, layout: StoreLayout) -> None:
        self._layout = layout
        self._file = IndexFile(layout, _VERSION, functools.partial(_fill, layout))

    def close(self) -> None:
        self._file.close()

    def locate(self, digest: Digest) -> dict[Digest, PackLocation]:
        """The pack of the object, and of those that were stored next: a walk will ask for them next."""
        rows = self._file.query(
            f"{_PLACES} WHERE objects.id >= (SELECT id FROM objects WHERE digest = ?)"
            " ORDER BY objects.id LIMIT ?",
            digest,
            _NEIGHBOURS,
        )
        return _places(rows)

    def places(self, digests: Sequence[Digest]) -> dict[Digest, PackLocation]:
        """Of those that the store has."""
        return _places(self._rows_of(_PLACES, digests))

    def all_places(self) -> dict[Digest, PackLocation]:
        return _places(self._file.query(_PLACES))

    def is_usable(self) -> bool:
        return self._file.is_usable()

    def is_intact(self) -> bool:
        """Whether SQLite finds its own structures sound."""
        return self._file.query("PRAGMA integrity_check(1)") == [("ok",)]

    def stored(self, digests: Sequence[Digest]) -> dict[Digest, bool]:
        """Those that the store has, each with whether it also has everything below it."""
        return dict(self._rows_of("SELECT digest, whole OR NOT directory FROM objects", digests))

    def pack_names(self) -> set[str]:
        return {name for (name,) in self._file.query("SELECT name FROM packs")}

    def stamps(self, key: str) -> list[Stamp]:
        """The greatest first."""
        statement = "SELECT second, serial FROM images WHERE key = ? ORDER BY second DESC, serial DESC"
        return [Stamp(*row) for row in self._file.query(statement, key)]

    def listing(self, key: str, stamp: Stamp) -> ImageListing:
        rows = self._file.query(f"{self._listings()} WHERE {_ONE_IMAGE}", key, *stamp)
        return _listing(rows[0]) if rows else ImageListing(key, stamp)

    def newest_first(self, stream: str, variant: str | None = None) -> Iterator[ImageListing]:
        key = stream_key(stream)
        order, listings = self._layout.commit_order(key), self._greatest_first(key, variant)
        if order.overtaken:
            return iter(sorted(listings, key=lambda it: order.place(it.stamp), reverse=True))
        return listings

    def _greatest_first(self, key: str, variant: str | None) -> Iterator[ImageListing]:
        condition, values = "key = ?", list[str | bytes]([key])
        if variant is not None:
            condition, values = "key = ? AND variant = ?", [*values, _blob(variant)]
        statement = (
            f"{self._listings()} WHERE {condition} AND (second, serial) < (?, ?)"
            " ORDER BY second DESC, serial DESC LIMIT 16"
        )
        before = Stamp("~")  # Past any date.
        while listings := [_listing(row) for row in self._file.query(statement, *values, *before)]:
            yield from listings
            before = listings[-1].stamp

    def oldest_first(self, stream: str | None) -> list[ImageListing]:
        if stream is None:
            rows = self._file.query(f"{self._listings()} ORDER BY stream, second, serial")
        else:
            rows = self._file.query(
                f"{self._listings()} WHERE key = ? ORDER BY second, serial", stream_key(stream)
            )
        listings = []
        for key, of_stream in itertools.groupby(map(_listing, rows), lambda it: it.key):
            order = self._layout.commit_order(key)
            listings += sorted(of_stream, key=lambda it: order.place(it.stamp))
        return listings

    def newest_of_each(self) -> dict[str, ImageListing]:
        """By stream, in one query."""
        rows = self._file.query(
            "SELECT key, second, serial, inputs, confirmed, stream, max(printf('%s.%09d', second, serial))"
            " FROM images WHERE stream NOT NULL GROUP BY key"
        )
        newest = {_text(row[5]): _listing(row[:5]) for row in rows}
        return {
            stream: next(self.newest_first(stream), it) if self._layout.overtaken(it.key).exists() else it
            for stream, it in newest.items()
        }

    def streams(self) -> list[str]:
        rows = self._file.query("SELECT DISTINCT stream FROM images WHERE stream NOT NULL ORDER BY stream")
        return [_text(stream) for (stream,) in rows]

    def variants(self) -> list[tuple[str, str]]:
        """Each stream, with each variant that it has an image of."""
        rows = self._file.query(
            "SELECT DISTINCT stream, variant FROM images WHERE stream NOT NULL ORDER BY 1"
        )
        return [(_text(stream), _text(variant or b"")) for stream, variant in rows]

    def add_pack(self, name: str, objects: Iterable[PackedObject], deadline: Deadline) -> None:
        with self._file.writing(deadline) as database, database.transaction():
            _add_pack(database, name, objects)

    @contextlib.contextmanager
    def committing(self, deadline: Deadline) -> Iterator[None]:
        """Held from choosing an image's name until its record is written."""
        with self._file.writing(deadline):
            yield

    def add_image(self, record: Record, stamp: Stamp, whole: Iterable[Digest], deadline: Deadline) -> None:
        with self._file.writing(deadline) as database, database.transaction():
            database.insert_many(_MARK_WHOLE, zip(whole))
            _add_image(database, record, stamp)

    def mark_whole(self, directories: Iterable[Digest], deadline: Deadline) -> None:
        with self._file.writing(deadline) as database, database.transaction():
            database.insert_many(_MARK_WHOLE, zip(directories))

    def confirm(self, record: Record, stamp: Stamp) -> None:
        with self._file.writing(Deadline()) as database, database.transaction():
            _add_image(database, record, stamp)

    def forget_images(self, listings: Iterable[ImageListing], deadline: Deadline) -> None:
        with self._file.writing(deadline) as database, database.transaction():
            rows = [(listing.key, *listing.stamp) for listing in listings]
            database.query(_EVIDENCE)
            for table in ("images", "evidence"):
                database.insert_many(f"DELETE FROM {table} WHERE {_ONE_IMAGE}", rows)

    def forget_packs(
        self,
        tables: Mapping[str, Iterable[PackedObject]],
        moved: Iterable[PackLocation],
        broken: Iterable[Digest],
    ) -> None:
        """`moved` is where their objects are now, if anywhere. `broken` directories stop being whole."""
        arrivals: dict[str, list[PackedObject]] = {}
        for pack, packed in moved:
            arrivals.setdefault(pack, []).append(packed)
        with self._file.writing(Deadline()) as database, database.transaction():
            database.insert_many("UPDATE objects SET whole = 0 WHERE digest = ? AND whole", zip(broken))
            digests = (packed.digest for table in tables.values() for packed in table)
            database.insert_many("DELETE FROM objects WHERE digest = ?", zip(digests))
            database.insert_many("DELETE FROM packs WHERE name = ?", zip(tables))
            for pack, objects in arrivals.items():
                _add_pack(database, pack, objects)

    def locking(self, deadline: Deadline) -> contextlib.AbstractContextManager[None]:
        """Keeps out writers and rebuilds, without needing a usable index."""
        return self._file.locking(deadline)

    def discard(self) -> None:
        """The next use rebuilds it."""
        with self._file.locking(Deadline()):
            self._file.discard()

    @contextlib.contextmanager
    def rebuilding(self, deadline: Deadline) -> Iterator[None]:
        """There is no index during the block, and a new one after it. Confirmations are carried over."""
        with self._file.locking(deadline):
            rows = []
            with contextlib.suppress(StoreError):
                rows = self._file.query(
                    "SELECT stream, inputs, confirmed, key, second, serial FROM images"
                    " WHERE typeof(inputs) = 'blob' AND typeof(confirmed) = 'real'"
                )
            self._file.discard()
            yield
            with self._file.writing(deadline) as database, database.transaction():
                # A damaged record cannot say which stream it is of.
                changes = "stream = coalesce(stream, ?), inputs = ?, confirmed = ?"
                database.insert_many(f"UPDATE images SET {changes} WHERE {_ONE_IMAGE}", rows)

    def _listings(self) -> str:
        has_evidence = self._file.query("SELECT 1 FROM sqlite_master WHERE name = 'evidence'")
        return _LISTINGS_WITH_EVIDENCE if has_evidence else _LISTINGS

    def _rows_of(self, selection: str, digests: Sequence[Digest]) -> Iterator[Any]:
        for start in range(0, len(digests), _DIGESTS_IN_A_QUERY):
            some = digests[start : start + _DIGESTS_IN_A_QUERY]
            yield from self._file.query(f"{selection} WHERE digest IN ({','.join('?' * len(some))})", *some)


def _places(rows: Iterable[Any]) -> dict[Digest, PackLocation]:
    kinds = (Kind.FILE, Kind.DIRECTORY)
    return {row[2]: PackLocation(row[0], PackedObject(kinds[row[1] == 1], *row[2:])) for row in rows}


def _fill(layout: StoreLayout, database: Database) -> None:
    with database.transaction():
        for statement in _SCHEMA:
            database.query(statement)
        for name in layout.pack_names():
            # Without a damaged pack's objects, a read fails by name and a commit stores them again.
            path = layout.pack(name)
            with contextlib.suppress(DamagedPackError, FileNotFoundError), open(path, "rb") as file:
                _add_pack(database, name, read_table(file.fileno(), path))
        for key, stamp in (*layout.record_names(), *layout.lost_records()):
            try:
                if record := read_record(layout, key, stamp):
                    database.query(_ADD_IMAGE, *_image_row(record, stamp))
            except DamagedRecordError:
                # Still listed, so that an older image does not silently pass for the newest.
                database.query(_ADD_IMAGE, key, *stamp, None, None, None, None)


def _add_pack(database: Database, name: str, objects: Iterable[PackedObject]) -> None:
    database.query("INSERT OR IGNORE INTO packs (name) VALUES (?)", name)
    [(pack,)] = database.query("SELECT id FROM packs WHERE name = ?", name)
    database.insert_many(
        "INSERT OR IGNORE INTO objects (digest, directory, size, pack, start, length)"
        " VALUES (?, ?, ?, ?, ?, ?)",
        ((o.digest, o.kind is Kind.DIRECTORY, o.size, pack, o.offset, o.length) for o in objects),
    )


def _add_image(database: Database, record: Record, stamp: Stamp) -> None:
    database.query(_ADD_IMAGE, *_image_row(record, stamp))
    if record.evidence:
        database.query(_EVIDENCE)
        row = (stream_key(record.stream), *stamp, _blob(record.evidence))
        database.query("INSERT OR REPLACE INTO evidence VALUES (?, ?, ?, ?)", *row)


def _image_row(record: Record, stamp: Stamp) -> tuple[Any, ...]:
    texts = map(_blob, (record.stream, record.variant, record.inputs))
    return (stream_key(record.stream), *stamp, *texts, record.confirmed)


def _listing(row: Sequence[Any]) -> ImageListing:
    key, second, serial, inputs, confirmed, *more = row
    stamp, evidence = Stamp(second, serial), _text(more[0]) if any(more) else None
    return (
        ImageListing(key, stamp)
        if inputs is None
        else ImageListing(key, stamp, _text(inputs), confirmed, evidence)
    )


def _blob(text: str) -> bytes:
    """SQLite's own text cannot hold a file name that is not UTF-8."""
    return text.encode(errors="surrogatepass")


def _text(blob: bytes) -> str:
    return blob.decode(errors="surrogatepass")
