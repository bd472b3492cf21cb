"""Remembers each run of a step, the snapshots that it led to, and what each step's key was last made of."""

import contextlib
import json
import os
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from imaginator.engine.steps.checks.findings import Finding
from imaginator.errors import SandboxError
from imaginator.filesystem.database import Database
from imaginator.image.objects import Digest
from imaginator.sandbox.snapshots.cache import DAMAGED_HINT

MAX_ROWS = 100_000
MAX_RECORDINGS = 8
"""Of one step. Each may have to be compared with a snapshot."""
_SCHEMA = """
CREATE TABLE IF NOT EXISTS runs (key TEXT PRIMARY KEY, step TEXT, fields TEXT, used REAL);
CREATE INDEX IF NOT EXISTS runs_by_step ON runs (step, used);
CREATE TABLE IF NOT EXISTS outcomes (key TEXT PRIMARY KEY, run TEXT, tree BLOB, findings TEXT, used REAL);
CREATE TABLE IF NOT EXISTS notes (key TEXT PRIMARY KEY, note TEXT, used REAL);
"""


class StepRun(NamedTuple):
    """One time that a step really ran. All the results that were replayed from it share its age."""

    id: str
    started: int
    ran: float
    """When it ran, or last ran again to the same result."""
    fetched: float
    """When it last agreed with the network."""
    note: Any
    findings: Sequence[Finding]
    """Those that its command gave rise to."""
    recording: str | None
    compiled: Mapping[str, int]
    """The mtimes of the Python sources that it compiled and did not write."""
    sources: str
    """Names the package sources of its result."""


class CachedResult(NamedTuple):
    run: StepRun
    tree: Digest
    """Names a snapshot, which may since have been evicted."""
    findings: Sequence[Finding]


def new_run_id() -> str:
    return os.urandom(12).hex()


class StepCache:
    def __init__(self, directory: Path) -> None:
        self._database = Database(directory / "steps.db", _SCHEMA, SandboxError, DAMAGED_HINT)

    def find(self, key: str) -> CachedResult | None:
        """By the whole key, snapshot and all."""
        query, now = self._database.query, time.time()
        with self._database.transaction():
            for run, tree, findings in query(
                "UPDATE outcomes SET used = ? WHERE key = ? RETURNING run, tree, findings", now, key
            ):
                for (fields,) in query("UPDATE runs SET used = ? WHERE key = ? RETURNING fields", now, run):
                    return CachedResult(_decoded(fields), tree, _findings(json.loads(findings)))
        return None

    def recorded_runs(self, step: str) -> dict[str, StepRun]:
        """Those of a key less its snapshot, by their recordings. The last to be of use comes first."""
        statement = "SELECT fields FROM runs WHERE step = ? ORDER BY used DESC LIMIT ?"
        runs = [_decoded(fields) for (fields,) in self._database.query(statement, step, MAX_RECORDINGS)]
        return {run.recording: run for run in runs if run.recording}

    def keep(self, key: str, step: str, result: CachedResult) -> None:
        run, now = result.run, time.time()
        outcome = (key, run.id, result.tree, json.dumps(result.findings), now)
        with self._database.transaction():
            values = (run.id, step if run.recording else None, json.dumps(run), now)
            self._database.query("INSERT OR REPLACE INTO runs VALUES (?, ?, ?, ?)", *values)
            self._database.query("INSERT OR REPLACE INTO outcomes VALUES (?, ?, ?, ?, ?)", *outcome)

    def forget(self, run: StepRun) -> None:
        """Along with every result that came of it."""
        self._database.query("DELETE FROM runs WHERE key = ?", run.id)

    def noted(self, key: str) -> Any:
        rows = self._database.query(
            "UPDATE notes SET used = ? WHERE key = ? RETURNING note", time.time(), key
        )
        return json.loads(rows[0][0]) if rows else None

    def note(self, key: str, value: object) -> None:
        self._database.query(
            "INSERT OR REPLACE INTO notes VALUES (?, ?, ?)", key, json.dumps(value), time.time()
        )

    def close(self) -> None:
        with contextlib.closing(self._database):
            self._trim()

    def _trim(self) -> None:
        for table in ("runs", "outcomes", "notes"):
            [(count,)] = self._database.query(f"SELECT count(*) FROM {table}")
            if count > MAX_ROWS:
                oldest = f"SELECT key FROM {table} ORDER BY used LIMIT {count - MAX_ROWS // 2}"
                self._database.query(f"DELETE FROM {table} WHERE key IN ({oldest})")


def _decoded(fields: str) -> StepRun:
    run = StepRun(*json.loads(fields))
    return run._replace(findings=_findings(run.findings))


def _findings(rows: Sequence[Sequence[str]]) -> list[Finding]:
    return [Finding(*row) for row in rows]
