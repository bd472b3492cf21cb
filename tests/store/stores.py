"""Makes content for stores, looks into them, and damages them."""

import io
import random
from pathlib import Path

from blake3 import blake3

from imaginator.deadline import Deadline
from imaginator.export import formats
from imaginator.export.request import ExportedImage, ExportRequest
from imaginator.store.maintenance.verification import verify
from imaginator.store.packs.pack import read_table
from tests.trees import tree_of

PAST = 1.0
"""An expiry that is long over."""


def noise(seed, size=20_000):
    return random.Random(seed).randbytes(size)


def tree_with(*seeds, size=20_000):
    """A directory with one file for each seed, so trees share what their seeds do."""
    return tree_of({f"/srv/{seed}/data": noise(seed, size) for seed in seeds})


def names(store):
    return [record.name for record in store.images()]


def exported(store, record):
    """The digest of the image as a tar archive."""
    formats.write(
        ExportRequest(ExportedImage(record, store.tree(record)), archive := io.BytesIO(), Deadline()), "tar"
    )
    return blake3(archive.getvalue()).hexdigest()


def exports(store):
    return {record.name: exported(store, record) for record in store.images()}


def assert_sound(store):
    report = verify(store)
    assert (report.damaged_files, report.damaged_images) == ({}, {})


def packs_in(top):
    return sorted(Path(top).glob("packs/*.pack"))


def packed_size(top):
    return sum(pack.stat().st_size for pack in packs_in(top))


def flip(path, offset):
    data = bytearray(path.read_bytes())
    data[offset] ^= 0xFF
    path.write_bytes(data)


def copies_of(top, content):
    """Each pack that holds a file with this content, and where."""
    for pack in packs_in(top):
        with pack.open("rb") as file:
            table = read_table(file.fileno(), str(pack))
        yield from ((pack, packed) for packed in table if packed.digest == blake3(content).digest())


def damage(top, content, copy=0):
    """Flips one byte of a file's content, and returns its pack."""
    pack, packed = list(copies_of(top, content))[copy]
    flip(pack, packed.offset + packed.length // 2)
    return pack
