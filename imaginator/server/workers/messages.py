"""What a worker sends back, as lines of JSON: events, then its log, and last a failure or what it made."""

import json
from typing import NamedTuple

from imaginator.engine.progress.event_json import decode_event, encode_event
from imaginator.engine.progress.events import Event, Failure
from imaginator.errors import BuildError, ImaginatorError
from imaginator.image.encoding import decode_root, encode_entry
from imaginator.image.entry import Entry
from imaginator.image.record import Package


class LogPiece(NamedTuple):
    text: str
    """Whole lines, without the last line end."""


class Made(NamedTuple):
    """What the steps found. The tree is on the remote, and the server knows the rest of the record."""

    root: Entry
    packages: tuple[Package, ...]
    age: float
    """Of the oldest thing from the network, as the build began. Unlike a time, it needs no common clock."""
    evidence: str = ""


Message = Event | LogPiece | Failure | Made


def encode_message(message: Message) -> bytes:
    fields: dict[str, object]
    match message:
        case LogPiece(text):
            fields = {"log": text}
        case Failure():
            fields = {"failed": message._asdict()}
        case Made(root, packages, age, evidence):
            fields = {
                "root": encode_entry(b"", root).hex(),
                "packages": packages,
                "age": age,
                "evidence": evidence,
            }
        case _:
            fields = encode_event(message)
    return json.dumps(fields).encode() + b"\n"


def decode_message(line: bytes) -> Message | None:
    """None for a kind that only a later release knows."""
    try:
        match fields := json.loads(line):
            case {"event": str()}:
                return decode_event(fields)
            case {"log": str(text)}:
                return LogPiece(text)
            case {"failed": {"message": str(message), "hint": hint, "step": step, "output": list(output)}}:
                return Failure(message, hint, step, tuple(output))
            case {"root": str(root), "packages": list(packages), "age": float(age) | int(age)}:
                listed = tuple(
                    Package(str(name), str(version), int(size)) for name, version, size in packages
                )
                return Made(
                    decode_root(bytes.fromhex(root)), listed, max(0.0, age), str(fields.get("evidence", ""))
                )
    except (ValueError, TypeError, KeyError, ArithmeticError, RecursionError, ImaginatorError):
        raise BuildError(
            "the worker's answer cannot be read", "install one release on all machines"
        ) from None
    return None
