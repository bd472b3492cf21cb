"""What it takes to confirm an image without the cache. It travels with the image's latest confirmation."""

import json
from collections.abc import Sequence
from typing import Any, NamedTuple

from imaginator.image.record import Record

_VERSION = 1


class StepEvidence(NamedTuple):
    """Of one step that can expire."""

    key: str
    """The start of its key, less the snapshot."""
    first_ran: int
    ran: float
    sources: str
    """Names the package sources of its result. Empty if it has none."""
    note: Any


def encode_evidence(inputs: str, steps: Sequence[StepEvidence]) -> str:
    return json.dumps([_VERSION, inputs[:16], steps], separators=(",", ":"))


def evidence_of(image: Record) -> list[StepEvidence] | None:
    """None if it has none that can be read, which only costs a build.

    An older release may have confirmed the image for other inputs, and left the evidence as it was.
    """
    try:
        version, inputs, rows = json.loads(image.evidence)
        steps = [
            StepEvidence(str(key), int(first_ran), float(ran), str(sources), note)
            for key, first_ran, ran, sources, note in rows
        ]
    except (ValueError, TypeError, ArithmeticError, RecursionError):
        return None
    return steps if (version, inputs) == (_VERSION, image.inputs[:16]) else None
