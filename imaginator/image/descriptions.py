"""An image as JSON, the same from the command line and from the server, and its age in words."""

import time
from collections.abc import Mapping
from typing import Any, NamedTuple

from imaginator.image.record import Record
from imaginator.units import format_duration, iso_time

_LISTED = (
    *("name", "stream", "source_image", "digest", "created", "confirmed", "arch", "size", "tags"),
    *("variables", "expires", "newest", "trial", "revoked", "channels"),
)


class Lifetime(NamedTuple):
    expires: float | None
    newest: bool
    """Of its stream and architecture, so that it stays even if it has expired."""


class Standing(NamedTuple):
    """What the stream's journal makes of an image."""

    trial: str
    revoked: Mapping[str, Any] | None
    channels: tuple[str, ...]

    def marks(self) -> list[str]:
        return [
            *(f"@{channel}" for channel in self.channels),
            *([f"trial: {self.trial}"] if self.trial else []),
            *([f"revoked: {self.revoked['reason']}"] if self.revoked else []),
        ]


def described(record: Record, lifetime: Lifetime, standing: Standing) -> dict[str, Any]:
    fields = {key: value for key, value in record.to_json().items() if key not in ("root", "log", "evidence")}
    expires = None if lifetime.expires is None else iso_time(lifetime.expires)
    decided = {"trial": standing.trial or None, "revoked": standing.revoked, "channels": [*standing.channels]}
    return fields | {"expires": expires, "newest": lifetime.newest} | decided


def listed(record: Record, lifetime: Lifetime, standing: Standing) -> dict[str, Any]:
    """The short form, for one image among many."""
    fields = described(record._replace(packages=()), lifetime, standing)
    return {key: fields[key] for key in _LISTED}


def time_left(lifetime: Lifetime) -> str:
    if lifetime.expires is None:
        return "never"
    left = lifetime.expires - time.time()
    if left <= 0:
        return "once replaced" if lifetime.newest else "expired"
    return f"in {format_duration(max(1, int(left)))}" + (", if replaced" if lifetime.newest else "")


def age(moment: float) -> str:
    return format_duration(max(0, int(time.time() - moment)))
