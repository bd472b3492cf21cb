"""What an imageserver's image cannot say goes into its release notes, which no Go program reads.

So one store pulls the very image that another has pushed. docs/store-format.md describes them.
"""

import base64
import json
import struct
from collections.abc import Collection
from typing import Any, NamedTuple

from imaginator.errors import TreeError
from imaginator.image.encoding import encode_entry
from imaginator.store.names import split_name
from imaginator.store.remotes.dominator.inodes import Entries, loses_attributes

MAX_NOTES_SIZE = 64 << 20
_MARK = b"imaginator notes 1\n"


class ImageNotes(NamedTuple):
    name: str
    """The image's own, there. `imagetool` passes notes on to what it derives from an image."""
    record_name: str
    encoded_record: bytes
    trial: str
    """As the stream's journal had it at the push."""
    attributes: list[Any]
    """For some paths: the place in walk order, the mode, the mtime and the xattrs."""

    def encode(self) -> bytes:
        fields = self._asdict() | {"encoded_record": base64.b64encode(self.encoded_record).decode()}
        return _MARK + json.dumps(fields, separators=(",", ":")).encode() + b"\n"

    def restore(self, entries: Entries) -> None:
        order = dict(enumerate(entries))
        try:
            for index, mode, mtime, xattrs in self.attributes:
                pairs = tuple((bytes.fromhex(key), bytes.fromhex(value)) for key, value in xattrs.items())
                path = order[index]
                entries[path] = entries[path]._replace(mode=mode, mtime=mtime, xattrs=pairs)
                encode_entry(b"", entries[path])
        except (ValueError, TypeError, LookupError, AttributeError, struct.error):
            raise _malformed() from None


def lost_attributes(entries: Entries, computed: Collection[bytes]) -> list[Any]:
    return [
        [index, entry.mode, entry.mtime, {key.hex(): value.hex() for key, value in entry.xattrs}]
        for index, (path, entry) in enumerate(entries.items())
        if loses_attributes(entry, path in computed)
    ]


def read_notes(content: bytes) -> ImageNotes | None:
    """None for release notes that somebody else wrote."""
    if not content.startswith(_MARK):
        return None
    try:
        match json.loads(content.removeprefix(_MARK)):
            case {
                "name": str(name),
                "record_name": str(ours),
                "encoded_record": str(record),
                "trial": str(trial),
                "attributes": list(attributes),
            } if split_name(ours):
                return ImageNotes(name, ours, base64.b64decode(record), trial, attributes)
    except (ValueError, RecursionError):
        pass
    raise _malformed()


def _malformed() -> TreeError:
    return TreeError("its release notes are malformed")
