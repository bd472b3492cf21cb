"""When an image may go. Records never change, so this is a small file beside the record."""

import math
import struct
import time
from pathlib import Path
from typing import NamedTuple

from blake3 import blake3

from imaginator.errors import StoreError, UsageError
from imaginator.filesystem.atomic_file import AtomicFile
from imaginator.image.objects import DIGEST_SIZE
from imaginator.store.layout import add_to_inventory, drop_from_inventory, is_lost

LATEST_TIME = 253_402_300_799  # The end of the year 9999.
_FIELDS = struct.Struct("<Qd")
_NEVER = -1.0


class DamagedExpiryError(StoreError):
    def __init__(self, path: Path, name: str, state: str = "damaged") -> None:
        hint = f'set it again with "imaginator expire {name}", or run "imaginator delete {name}"'
        super().__init__(f"the expiry {path} is {state}", hint)


class Expiry(NamedTuple):
    expires: float | None = None
    decided: int = 0
    """Microseconds of Unix time, or 0 if nobody set one. Between two stores the later decision wins."""

    def precedence(self) -> tuple[int, float]:
        """The greatest applies. In a tie, the image lives longer."""
        return self.decided, math.inf if self.expires is None else self.expires

    def changed_to(self, expires: float | None) -> "Expiry":
        if expires is not None and not 0 <= expires <= LATEST_TIME:
            raise UsageError("an expiry must be between the years 1970 and 9999")
        return Expiry(expires, max(int(time.time() * 1e6), self.decided + 1))


def read_expiry(path: Path, name: str = "IMAGE") -> Expiry:
    """`name` is that of the image, for the hint."""
    try:
        with path.open("rb") as file:
            digest, fields = file.read(DIGEST_SIZE), file.read(_FIELDS.size + 1)
    except FileNotFoundError:
        if is_lost(path):
            raise DamagedExpiryError(path, name, "missing") from None
        return Expiry()
    if len(fields) != _FIELDS.size or blake3(fields).digest() != digest:
        raise DamagedExpiryError(path, name)
    decided, expires = _FIELDS.unpack(fields)
    return Expiry(None if expires == _NEVER else expires, decided)


def write_expiry(path: Path, expiry: Expiry, unfinished: Path) -> None:
    if not expiry.decided:
        drop_from_inventory(path)
        path.unlink(missing_ok=True)
        return
    fields = _FIELDS.pack(expiry.decided, _NEVER if expiry.expires is None else expiry.expires)
    with AtomicFile(unfinished) as file:
        file.write(blake3(fields).digest() + fields)
        file.publish(path)
    add_to_inventory(path)
