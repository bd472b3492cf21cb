"""The packs of a remote. No name is ever used twice, so a table that was fetched once stays true."""

import contextlib
import os
import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import IO

from blake3 import blake3

from imaginator.store.layout import StoreLayout
from imaginator.store.packs.copying import WINDOW_SIZE, PackFiller
from imaginator.store.packs.pack import DamagedPackError, PackedObject, decode_table, read_tail
from imaginator.store.remotes.backends.files import Files

TRANSFER_PACK_SIZE = 16 << 20
"""What an interruption can lose."""
PACK_NAME = r"[0-9a-f]{64}-[0-9a-f]{16}"


def new_writer() -> str:
    return os.urandom(8).hex()


def writer_of(pack: str) -> str:
    return pack.partition("-")[2]


def pack_file(pack: str) -> str:
    return f"packs/{pack}.pack"


class RemotePacks:
    def __init__(self, files: Files, layout: StoreLayout | None = None) -> None:
        """Tables are kept in the store of `layout`, if it can be written."""
        self._files = files
        self._tables = layout and layout.remotes / blake3(os.fsencode(files.url)).hexdigest(16)

    def __str__(self) -> str:
        return f"the remote {self._files.url}"

    def sizes(self) -> dict[str, int]:
        matches = (
            (re.fullmatch(rf"packs/({PACK_NAME})\.pack", it.name), it.size)
            for it in self._files.list("packs")
        )
        sizes = {match[1]: size for match, size in matches if match}
        for path in self._tables.glob("*") if self._tables else ():
            if path.name not in sizes:
                with contextlib.suppress(OSError):
                    path.unlink()
        return dict(sorted(sizes.items()))

    def path(self, pack: str) -> str:
        return f"{self._files.url}/{pack_file(pack)}"

    def table(self, pack: str, size: int) -> list[PackedObject]:
        if self._tables:
            with contextlib.suppress(OSError, DamagedPackError):
                return decode_table((self._tables / pack).read_bytes(), size, self.path(pack))
        tail = read_tail(lambda length, offset: self.read(pack, length, offset), size)
        table = decode_table(tail, size, self.path(pack))
        self._remember(pack, tail)
        return table

    def read(self, pack: str, length: int, offset: int) -> bytes:
        return self._files.read(pack_file(pack), length, offset)

    def filler(
        self, writer: str, published: Callable[[str, list[PackedObject]], None]
    ) -> PackFiller[IO[bytes]]:
        """`published` is told of each new pack once the remote has it."""

        def publish(digest: str, objects: list[PackedObject], file: IO[bytes]) -> None:
            def read(length: int, offset: int) -> bytes:
                file.seek(offset)
                return file.read(length)

            pack, size = f"{digest}-{writer}", file.tell()
            self._files.write(pack_file(pack), file)
            self._remember(pack, read_tail(read, size))
            published(pack, objects)

        return PackFiller(_spool, publish, TRANSFER_PACK_SIZE)

    def _remember(self, pack: str, tail: bytes) -> None:
        """A table holds its own hash, so one that is cut short by a crash is only fetched again."""
        if self._tables:
            with contextlib.suppress(OSError):
                self._tables.parent.mkdir(exist_ok=True)
                self._tables.mkdir(exist_ok=True)
                Path(self._tables, pack).write_bytes(tail)


def _spool() -> contextlib.AbstractContextManager[IO[bytes]]:
    """Only a pack with one huge object reaches the disk."""
    return tempfile.SpooledTemporaryFile(TRANSFER_PACK_SIZE + 2 * WINDOW_SIZE)
