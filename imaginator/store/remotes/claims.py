"""How pushes and collections keep out of each other's way without locks.

A push writes a claim on the packs that it relies on, and then looks whether any is condemned. A collection
condemns packs, and then looks whether any is claimed. Whichever writes second sees the other. A pack stays
condemned for as long as it exists, so nobody waits, and nobody who is killed blocks anyone.

Records are condemned in the same way. A push that finds one condemned writes a spare under a new name, which
the collection cannot be about to delete.
"""

import json
import os
import re
import zlib
from collections.abc import Collection, Iterable
from typing import NamedTuple, Self

from imaginator.store.remotes.backends.backend import RemoteError
from imaginator.store.remotes.backends.files import Files
from imaginator.store.remotes.packs import PACK_NAME, RemotePacks, new_writer, writer_of

ABANDONED_AFTER = 24 * 3600.0
_MAX_CLAIM_SIZE = 64 << 20


class Claim:
    """A context manager. It also covers every pack that its `writer` has written or will."""

    def __init__(self, files: Files) -> None:
        self.writer = new_writer()
        self._files = files
        self._written: list[str] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._files.delete_if_possible(self._written)

    def stake(self, packs: Collection[str], images: Iterable[str]) -> bool:
        """Whether the packs will stay until the claim ends."""
        # A new name each time, and the old ones stay: a collection may have listed only those.
        self._written.append(f"claims/{self.writer}-{os.urandom(4).hex()}")
        content = json.dumps({"packs": sorted(packs), "images": sorted(images)}).encode()
        self._files.write(self._written[-1], zlib.compress(content))
        if not packs:
            return True
        # In this order, because a mark is removed after its pack.
        condemned, present = condemned_packs(self._files), RemotePacks(self._files).sizes()
        return all(pack in present and pack not in condemned for pack in packs)


class Claims(NamedTuple):
    """Those of all the pushes in flight."""

    writers: set[str]
    packs: set[str]
    images: set[str]
    abandoned: list[str]

    def covers(self, pack: str) -> bool:
        return pack in self.packs or writer_of(pack) in self.writers


def read_claims(files: Files, abandoned_before: float) -> Claims:
    """A claim that ends meanwhile is left out, so the caller must list the records afterwards."""
    claims = Claims(set(), set(), set(), [])
    for listed in files.list("claims"):
        if not (match := re.fullmatch(r"claims/([0-9a-f]{16})-[0-9a-f]{8}", listed.name)):
            continue
        if listed.modified < abandoned_before:
            claims.abandoned.append(listed.name)
        elif (content := files.get(listed.name, min(listed.size + 1, _MAX_CLAIM_SIZE))) is not None:
            try:
                fields = json.loads(zlib.decompressobj().decompress(content, _MAX_CLAIM_SIZE))
                claims.packs.update(fields["packs"])
                claims.images.update(fields["images"])
            except (zlib.error, ValueError, LookupError, TypeError, RecursionError) as error:
                message = f"the claim {files.url}/{listed.name} is malformed"
                raise RemoteError(message, hint="delete that file once no push is running") from error
            claims.writers.add(match[1])
    return claims


def condemned_packs(files: Files) -> set[str]:
    matches = (re.fullmatch(f"condemned/({PACK_NAME})", listed.name) for listed in files.list("condemned"))
    return {match[1] for match in matches if match}


def mark_file(pack: str) -> str:
    return f"condemned/{pack}"
