"""The advisories of one source as an SQLite file, which is written once and then only read."""

import contextlib
import json
import time
import zlib
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from imaginator.audit.advisory_files import advisories_in
from imaginator.audit.ecosystems import Ecosystem
from imaginator.audit.osv import Advisory, Affected
from imaginator.audit.severity import Severity
from imaginator.deadline import Deadline
from imaginator.errors import AuditError
from imaginator.filesystem.atomic_file import AtomicFile, remove_abandoned
from imaginator.filesystem.database import Database
from imaginator.image.packages.versions import dpkg_key

VERSION = 3
"""Raise it with any change to the tables, or to what `parse_advisory` finds."""
_TABLES = """
PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF;
CREATE TABLE advisories (number INTEGER PRIMARY KEY, fields TEXT);
CREATE TABLE names (name TEXT COLLATE NOCASE, advisory INTEGER);
CREATE TABLE affected (
    ecosystem TEXT, release TEXT, package TEXT, ceiling BLOB, advisory INTEGER, severity INTEGER,
    ranges TEXT, versions BLOB);
CREATE TABLE facts (facts TEXT);
"""
_INDEXES = (
    "CREATE INDEX by_name ON names (name)",
    "CREATE INDEX by_package ON affected (ecosystem, package, release, ceiling)",
    "CREATE INDEX by_advisory ON affected (advisory)",
)
_UNFINISHED = ".unfinished-"
_HINT = "delete the file: it is made again from the advisories"
_MOST_COMPLAINTS = 1000


class AdvisoryIndex:
    def __init__(self, path: Path) -> None:
        self._database = Database(path, "", AuditError, _HINT, durable=True)
        try:
            facts = json.loads(self._database.query("SELECT facts FROM facts")[0][0])
        except BaseException:
            self.close()
            raise
        self.origin: Mapping[str, Any] = facts["origin"]
        """As it was given to `write_index`."""
        self.count: int = facts["count"]
        self.malformed: list[str] = facts["malformed"]
        self.newest: dict[Ecosystem, float] = {Ecosystem(*row[:2]): row[2] for row in facts["newest"]}
        """When an advisory for each was last modified."""

    def close(self) -> None:
        self._database.close()

    def affecting(
        self, ecosystem: Ecosystem, package: str, versions: Iterable[str] = ()
    ) -> Iterator[tuple[int, Affected]]:
        """Each with the number of its advisory. Those that affect none of `versions` may be left out."""
        statement = (
            "SELECT advisory, severity, ranges, versions FROM affected"
            " WHERE ecosystem = ? AND package = ? AND release IN (?, '') AND ceiling > ?"
        )
        oldest = min((dpkg_key(it) or "" for it in versions), default="") if ecosystem.has_debs else ""
        rows = self._database.query(statement, ecosystem.name, package, ecosystem.release, oldest.encode())
        for number, severity, ranges, packed in rows:
            listed = zlib.decompress(packed).decode().split("\n") if packed else []
            yield number, Affected(ecosystem, package, Severity(severity), json.loads(ranges), listed)

    def advisory(self, number: int) -> Advisory:
        [(fields,)] = self._database.query("SELECT fields FROM advisories WHERE number = ?", number)
        return Advisory(*json.loads(fields))

    def naming(self, name: str) -> list[tuple[int, Advisory]]:
        """Those that have this as their id, as an alias or upstream, in any letter case."""
        statement = "SELECT number, fields FROM names JOIN advisories ON number = advisory WHERE name = ?"
        return [(number, Advisory(*json.loads(it))) for number, it in self._database.query(statement, name)]

    def packages_of(self, number: int) -> set[str]:
        return {
            it for (it,) in self._database.query("SELECT package FROM affected WHERE advisory = ?", number)
        }


def write_index(files: Path, destination: Path, origin: Mapping[str, Any], deadline: Deadline) -> None:
    """If `files` hold no advisory at all, that is an error, and `destination` stays as it is."""
    remove_abandoned(destination.parent, _UNFINISHED)
    with AtomicFile(destination.parent, _UNFINISHED) as file:
        database = Database(file.path, _TABLES, AuditError, _HINT, durable=True)
        with contextlib.closing(database), database.transaction():
            facts = _fill(database, files, deadline) | {"origin": origin}
            for statement in _INDEXES:
                database.query(statement)
            database.query("INSERT INTO facts VALUES (?)", json.dumps(facts))
        file.publish(destination)


def _fill(database: Database, files: Path, deadline: Deadline) -> dict[str, Any]:
    malformed: list[str] = []
    newest: dict[Ecosystem, float] = {}
    number, now = 0, time.time()
    for number, (advisory, affected) in enumerate(advisories_in(files, malformed.append), 1):
        deadline.check()
        database.query("INSERT INTO advisories VALUES (?, ?)", number, json.dumps(advisory))
        names = {advisory.id, *advisory.aliases, *advisory.upstream}
        database.insert_many("INSERT INTO names VALUES (?, ?)", ((name, number) for name in names))
        database.insert_many(
            "INSERT INTO affected VALUES (?, ?, ?, ?, ?, ?, ?, ?)", (_row(number, it) for it in affected)
        )
        for entry in affected:
            # A date in the future must not make the data look new for ever.
            newest[entry.ecosystem] = max(newest.get(entry.ecosystem, 0), min(advisory.modified, now))
    if not number:
        raise AuditError("it holds no advisory" + (f" ({malformed[0]})" if malformed else ""))
    if len(malformed) > _MOST_COMPLAINTS:
        malformed[_MOST_COMPLAINTS:] = [f"and {len(malformed) - _MOST_COMPLAINTS} more"]
    return {"count": number, "malformed": malformed, "newest": [[*it, newest[it]] for it in newest]}


def _row(number: int, entry: Affected) -> tuple[object, ...]:
    # Debian lists every affected version, which is most of its archive.
    versions = zlib.compress("\n".join(entry.versions).encode(), 1) if entry.versions else b""
    ranges = json.dumps(entry.ranges)
    return (*entry.ecosystem, entry.package, _ceiling(entry), number, int(entry.severity), ranges, versions)


def _ceiling(entry: Affected) -> bytes:
    """Above the key of each affected version, so that SQLite passes over what was fixed long ago."""
    is_closed = all([event for event, _ in events] == ["introduced", "fixed"] for events in entry.ranges)
    if entry.ecosystem.has_debs and entry.ranges and is_closed:
        keys = [*(dpkg_key(events[1][1]) for events in entry.ranges), *map(dpkg_key, entry.versions)]
        if None not in keys:
            return max(filter(None, keys)).encode() + b"\0"
    return b"\xff"
