"""Events as JSON, for a build that runs in another process or on another machine."""

import re
import typing
from collections.abc import Callable, Mapping
from typing import Any

from imaginator.engine.progress import events
from imaginator.errors import Location, Problem


def event_name(kind: type) -> str:
    return re.sub(r"(?<!^)(?=[A-Z])", "_", kind.__name__).lower()


_KINDS = {event_name(kind): kind for kind in typing.get_args(events.Event)}


def encode_event(event: events.Event) -> dict[str, Any]:
    return {"event": event_name(type(event)), **_plain(event)}


def decode_event(fields: Mapping[str, Any]) -> events.Event | None:
    """None for a kind of event that only a later release knows. Fields that it adds are left out."""
    kind = _KINDS.get(fields["event"])
    return _value(kind, fields) if kind else None


def _plain(value: Any) -> Any:
    if isinstance(value, Problem):
        return value.to_json()
    if hasattr(value, "_asdict"):
        return {name: _plain(field) for name, field in value._asdict().items()}
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    return round(value, 3) if isinstance(value, float) else value


def _value(kind: Any, fields: Mapping[str, Any]) -> Any:
    return kind(
        **{
            name: _DECODERS[name](fields[name])
            if name in _DECODERS and fields[name] is not None
            else fields[name]
            for name in kind._fields
            if name in fields
        }
    )


def decode_problem(fields: Mapping[str, Any]) -> Problem:
    location = Location(fields["path"], fields["line"]) if fields["path"] is not None else None
    return Problem(location, fields["message"], fields["hint"], fields["severity"] == "warning")


# A field's name has one meaning in all events.
_DECODERS: Mapping[str, Callable[[Any], Any]] = {
    "streams": tuple,
    "output": tuple,
    "differences": tuple,
    "status": events.Status,
    "problem": decode_problem,
    "failure": lambda fields: _value(events.Failure, fields),
    "package_changes": lambda changes: tuple(_value(events.PackageChange, each) for each in changes),
    "results": lambda results: tuple(_value(events.StreamFinished, each) for each in results),
}
