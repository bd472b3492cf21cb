"""The `Audit` table of the settings."""

import fnmatch
from collections.abc import Collection, Mapping
from datetime import date
from pathlib import Path
from typing import Any, NamedTuple

from imaginator.manifest.reading.formats import date_of, seconds_of
from imaginator.manifest.reading.urls import scheme_of


class Acceptance(NamedTuple):
    id: str
    reason: str
    until: date
    package: str | None
    streams: str

    def covers(self, ids: Collection[str], packages: Collection[str], stream: str) -> bool:
        return (
            self.id.upper() in map(str.upper, ids)
            and (self.package is None or self.package.lower() in map(str.lower, packages))
            and fnmatch.fnmatchcase(stream, self.streams)
        )


class AuditPolicy(NamedTuple):
    locations: tuple[str, ...] | None
    """None for the public archive."""
    max_age: float
    accepted: tuple[Acceptance, ...]


def read_policy(fields: Mapping[str, Any], project_root: Path) -> AuditPolicy:
    given = fields.get("Advisories")
    return AuditPolicy(
        None if given is None else tuple(it if scheme_of(it) else str(project_root / it) for it in given),
        seconds_of(fields.get("MaxAge", "14d")),
        tuple(
            Acceptance(
                it["Id"], it["Reason"], date_of(it["Until"]), it.get("Package"), it.get("Streams", "*")
            )
            for it in fields.get("Accepted", ())
        ),
    )
