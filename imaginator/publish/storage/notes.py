"""The files in which a layout keeps its own facts. They carry a format version."""

import contextlib
import json
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from imaginator.publish.request import PublishError, PublishRequest, Retirement
from imaginator.publish.storage.release_storage import OWN_FOLDER, ReleaseStorage

FORMAT = 1
_PRUNED = f"{OWN_FOLDER}/pruned"


def write_note(fields: Mapping[str, Any]) -> bytes:
    return json.dumps({"format": FORMAT, **fields}, indent=1).encode() + b"\n"


@contextlib.contextmanager
def reading_note(
    data: bytes,
    location: str,
    hint: str = "restore it from a backup, or remove it",
    parse: Callable[[bytes], Any] = json.loads,
) -> Iterator[Any]:
    """Yields its fields. What a value of the wrong shape raises within the block counts as damage too."""
    try:
        fields = parse(data)
        if fields["format"] > FORMAT:
            raise PublishError(f"{location} was written by a newer imaginator", "upgrade this one")
        yield fields
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        raise PublishError(f"{location} is damaged, or another tool wrote it", hint) from None


def record_removals(
    storage: ReleaseStorage, request: PublishRequest, retirements: Sequence[Retirement]
) -> None:
    """One file for each entry, so that two runs of `prune` cannot lose each other's.

    Call it before deleting: a killed run may then record a release twice, but never loses one.
    """
    if retirements and not request.dry_run:
        now = request.now()
        entry = {"time": f"{now:%Y-%m-%dT%H:%M:%SZ}", "releases": [each.to_json() for each in retirements]}
        storage.write(f"{_PRUNED}/{now:%Y%m%dT%H%M%SZ}-{os.urandom(4).hex()}.json", write_note(entry))
