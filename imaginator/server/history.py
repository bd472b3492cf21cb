"""All that the server remembers across a restart, but for logs and tokens."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter

from imaginator.engine.progress.events import Status
from imaginator.errors import ImaginatorError
from imaginator.filesystem.database import Database
from imaginator.server.builds import Build, BuildState, Outcome

FORMAT_VERSION = 1
KEPT_BUILDS = 1000
KEPT_OUTCOMES = 100
"""Of each stream and status, so that hourly confirmations do not crowd out the builds."""
_SCHEMA = f"""
    CREATE TABLE IF NOT EXISTS builds (
        id INTEGER PRIMARY KEY AUTOINCREMENT, key TEXT, state TEXT, build TEXT, outcomes TEXT DEFAULT '[]'
    );
    CREATE INDEX IF NOT EXISTS states ON builds (state, id);
    CREATE TABLE IF NOT EXISTS outcomes (id INTEGER PRIMARY KEY, stream TEXT, status TEXT, outcome TEXT);
    CREATE INDEX IF NOT EXISTS streams ON outcomes (stream, status, id);
    CREATE TABLE IF NOT EXISTS latest (stream TEXT PRIMARY KEY, outcome TEXT);
    CREATE TABLE IF NOT EXISTS notes (name TEXT PRIMARY KEY, value TEXT);
    PRAGMA user_version = {FORMAT_VERSION};
"""
_OUTCOMES = TypeAdapter(tuple[Outcome, ...])
_LAST_ID = 2**63 - 1


class History:
    def __init__(self, path: Path) -> None:
        hint = "move it away: the server then starts with no history, and loses no image"
        self._database = Database(path, "", ImaginatorError, hint)
        [(version,)] = self._database.query("PRAGMA user_version")
        if version > FORMAT_VERSION:
            self.close()
            message = f"{path} has format version {version}, and this imaginator reads up to {FORMAT_VERSION}"
            raise ImaginatorError(message, "upgrade imaginator")
        for statement in _SCHEMA.split(";"):
            self._database.query(statement)

    def close(self) -> None:
        self._database.close()

    def add(self, draft: Build, key: str) -> Build:
        with self._database.transaction():
            [(number,)] = self._database.query("INSERT INTO builds (key) VALUES (?) RETURNING id", key)
            return self.save(draft.model_copy(update={"id": number}))

    def save(self, build: Build, outcomes: Sequence[Outcome] = ()) -> Build:
        self._database.query(
            "UPDATE builds SET state = ?, build = ?, outcomes = ? WHERE id = ?",
            *(build.state.value, build.model_dump_json(), _OUTCOMES.dump_json((*outcomes,)), build.id),
        )
        return build

    def build(self, number: int) -> Build | None:
        rows = self._database.query("SELECT build FROM builds WHERE id = ?", _bounded(number))
        return Build.model_validate_json(rows[0][0]) if rows else None

    def builds(
        self, state: BuildState | None = None, before: int | None = None, limit: int = 50
    ) -> list[Build]:
        """Newest first."""
        rows = self._database.query(
            "SELECT build FROM builds WHERE id < ? AND state = coalesce(?, state) ORDER BY id DESC LIMIT ?",
            *(_LAST_ID if before is None else _bounded(before), state and state.value, limit),
        )
        return [Build.model_validate_json(text) for (text,) in rows]

    def unfinished(self) -> list[tuple[Build, str]]:
        """Oldest first, each with its key."""
        statement = "SELECT build, key FROM builds WHERE state IN ('queued', 'running') ORDER BY id"
        return [(Build.model_validate_json(text), key) for text, key in self._database.query(statement)]

    def outcomes_in(self, number: int) -> tuple[Outcome, ...]:
        """Of a build that is over."""
        rows = self._database.query("SELECT outcomes FROM builds WHERE id = ?", _bounded(number))
        return _OUTCOMES.validate_json(rows[0][0]) if rows else ()

    def forget_old_builds(self) -> list[int]:
        rows = self._database.query(
            "DELETE FROM builds WHERE state NOT IN ('queued', 'running')"
            " AND id <= (SELECT max(id) FROM builds) - ? RETURNING id",
            KEPT_BUILDS,
        )
        return [number for (number,) in rows]

    def add_outcome(self, outcome: Outcome, *, is_latest: bool) -> None:
        text, kind = outcome.model_dump_json(), (outcome.stream, outcome.status.value)
        with self._database.transaction():
            if is_latest:
                self._database.query("INSERT OR REPLACE INTO latest VALUES (?, ?)", outcome.stream, text)
            if outcome.status is not Status.CURRENT:
                self._database.query("INSERT INTO outcomes VALUES (NULL, ?, ?, ?)", *kind, text)
                self._database.query(
                    "DELETE FROM outcomes WHERE id IN (SELECT id FROM outcomes"
                    " WHERE stream = ? AND status = ? ORDER BY id DESC LIMIT -1 OFFSET ?)",
                    *(*kind, KEPT_OUTCOMES),
                )

    def outcomes_of(self, stream: str, limit: int = 500) -> list[Outcome]:
        """Newest first. The builds that found it current are left out."""
        statement = "SELECT outcome FROM outcomes WHERE stream = ? ORDER BY id DESC LIMIT ?"
        return [
            Outcome.model_validate_json(text) for (text,) in self._database.query(statement, stream, limit)
        ]

    def latest_outcomes(self) -> dict[str, Outcome]:
        """Of plain builds."""
        rows = self._database.query("SELECT stream, outcome FROM latest")
        return {stream: Outcome.model_validate_json(text) for stream, text in rows}

    def forget_latest(self, stream: str) -> None:
        self._database.query("DELETE FROM latest WHERE stream = ?", stream)

    def note(self, name: str, default: Any = None) -> Any:
        rows = self._database.query("SELECT value FROM notes WHERE name = ?", name)
        return json.loads(rows[0][0]) if rows else default

    def set_note(self, name: str, value: Any) -> None:
        self._database.query("INSERT OR REPLACE INTO notes VALUES (?, ?)", name, json.dumps(value))


def _bounded(number: int) -> int:
    return max(0, min(number, _LAST_ID))
