"""A raw disk as the blocks that the EBS direct API takes."""

import base64
import hashlib
from pathlib import Path
from typing import NamedTuple

from imaginator.deadline import Deadline
from imaginator.publish.artifacts import chunks_of

BLOCK_SIZE = 512 << 10
_ZEROS = bytes(BLOCK_SIZE)


class Blocks(NamedTuple):
    path: Path
    size: int
    digests: dict[int, bytes]
    """The SHA-256 of each block that is not all zeros, in the order of their indexes."""

    @property
    def volume_gibibytes(self) -> int:
        return max(1, -(-self.size >> 30))

    def with_zeros(self) -> "Blocks":
        """On an encrypted volume, a block that was never written does not read as zeros."""
        zeros = hashlib.sha256(_ZEROS).digest()
        return self._replace(digests=dict.fromkeys(range(-(-self.size // BLOCK_SIZE)), zeros) | self.digests)

    def read(self, index: int) -> bytes:
        with self.path.open("rb") as disk:
            disk.seek(index * BLOCK_SIZE)
            return disk.read(BLOCK_SIZE).ljust(BLOCK_SIZE, b"\0")

    def checksum(self, index: int) -> str:
        return base64.b64encode(self.digests[index]).decode()

    @property
    def linear_checksum(self) -> str:
        """Over the blocks' digests as bytes, not as base64."""
        return base64.b64encode(hashlib.sha256(b"".join(self.digests.values())).digest()).decode()


def blocks_of(path: Path, deadline: Deadline) -> Blocks:
    digests = {}
    for index, block in enumerate(chunks_of(path, deadline, BLOCK_SIZE)):
        if (padded := block.ljust(BLOCK_SIZE, b"\0")) != _ZEROS:
            digests[index] = hashlib.sha256(padded).digest()
    return Blocks(path, path.stat().st_size, digests)
