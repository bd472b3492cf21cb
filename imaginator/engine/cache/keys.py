"""Digests of plain values, for step keys and the like."""

import json
from collections.abc import Mapping

from blake3 import blake3


def key_of(value: object) -> str:
    """For what JSON can hold, and bytes. A mapping's order does not count."""
    return blake3(json.dumps(value, sort_keys=True, default=_plain).encode()).hexdigest()


def _plain(value: object) -> object:
    if isinstance(value, bytes):
        return {"bytes": value.hex()}
    if isinstance(value, Mapping):
        return dict(value)
    raise TypeError(f"{type(value).__name__} cannot be part of a key")
