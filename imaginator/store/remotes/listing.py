"""The names of an image's files on a remote. An expiry is all in its name, so a listing tells it."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from imaginator.store.expiry import LATEST_TIME, Expiry
from imaginator.store.names import Stamp
from imaginator.store.remotes.backends.backend import Listed

_FILE = re.compile(
    r"records/(?P<key>[a-z0-9-]{0,40}_[0-9a-f]{32})/(?P<stamp>[0-9:.-]+)"
    r"(?:\.record|_(?P<id>[0-9a-f]{16})"
    r"(?:\.confirmed|\.spare|\.condemned|_(?P<decided>[0-9]{1,18})_(?P<expires>never|[0-9]{1,12}\.[0-9]{1,20})\.expiry))"
)


class ImageFiles(NamedTuple):
    """What a remote has under one name. Notes carry the record's id, since a name can be used again."""

    key: str
    stamp: Stamp
    record: Listed | None
    notes: list[Listed]

    @property
    def spares(self) -> list[Listed]:
        """Copies of the record that no collection knew of when they were written. One may be `record`."""
        return [note for note in self.notes if note.name.endswith(".spare")]

    @property
    def condemnations(self) -> list[Listed]:
        """While there is one, a collection may be about to delete the record."""
        return [note for note in self.notes if note.name.endswith(".condemned")]

    def expiries(self, record_id: str | None) -> dict[str, Expiry]:
        """By file name. Without an id, those of any record that has had this name."""
        found = {}
        for note in self.notes:
            match = _FILE.fullmatch(note.name)
            if match and record_id in (None, match["id"]) and match["decided"]:
                expires = None if match["expires"] == "never" else min(float(match["expires"]), LATEST_TIME)
                found[note.name] = Expiry(expires, int(match["decided"]))
        return found

    def expiry(self, record_id: str | None) -> Expiry:
        return max(self.expiries(record_id).values(), key=Expiry.precedence, default=Expiry())


def record_id(encoded: bytes) -> str:
    return encoded[:8].hex()


def record_file(key: str, stamp: Stamp) -> str:
    return f"records/{key}/{stamp}.record"


def retired_file(key: str, stamp: Stamp) -> str:
    return f"records/{key}/{stamp}.retired"


def spare_file(key: str, stamp: Stamp, writer: str) -> str:
    return f"records/{key}/{stamp}_{writer}.spare"


def condemnation_file(key: str, stamp: Stamp, writer: str) -> str:
    return f"records/{key}/{stamp}_{writer}.condemned"


def retired_among(files: Iterable[Listed]) -> set[tuple[str, Stamp]]:
    names = (file.name.removesuffix(".retired") for file in files if file.name.endswith(".retired"))
    matches = filter(None, (_FILE.fullmatch(f"{name}.record") for name in names))
    return {(match["key"], stamp) for match in matches if (stamp := Stamp.parse(match["stamp"]))}


def confirmation_file(key: str, stamp: Stamp, record_id: str) -> str:
    return f"records/{key}/{stamp}_{record_id}.confirmed"


def expiry_file(key: str, stamp: Stamp, record_id: str, expiry: Expiry) -> str:
    expires = "never" if expiry.expires is None else f"{expiry.expires:.9f}"
    return f"records/{key}/{stamp}_{record_id}_{expiry.decided}_{expires}.expiry"


def group_by_image(files: Iterable[Listed]) -> dict[tuple[str, Stamp], ImageFiles]:
    """By stream, oldest first. Files with other names are left out."""
    images: dict[tuple[str, Stamp], ImageFiles] = {}
    for file in files:
        if (match := _FILE.fullmatch(file.name)) and (stamp := Stamp.parse(match["stamp"])):
            image = images.setdefault((match["key"], stamp), ImageFiles(match["key"], stamp, None, []))
            if match["id"]:
                image.notes.append(file)
            else:
                images[image.key, stamp] = image._replace(record=file)
    return {
        place: it if it.record else it._replace(record=next(iter(it.spares), None))
        for place, it in sorted(images.items())
    }
