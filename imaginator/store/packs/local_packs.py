"""The packs of a local store, for work that copies or checks many objects."""

import contextlib
import os
from collections.abc import Callable
from pathlib import Path

from imaginator.filesystem.atomic_file import AtomicFile
from imaginator.store.layout import StoreLayout
from imaginator.store.packs.copying import PackFiller
from imaginator.store.packs.pack import PackedObject, read_table


class LocalPacks:
    def __init__(self, layout: StoreLayout) -> None:
        self._layout = layout

    def __str__(self) -> str:
        return f"the store {self._layout.top}"

    def sizes(self) -> dict[str, int]:
        sizes = {}
        for pack in self._layout.pack_names():
            with contextlib.suppress(FileNotFoundError):
                sizes[pack] = os.stat(self.path(pack)).st_size
        return sizes

    def path(self, pack: str) -> str:
        return self._layout.pack(pack)

    def table(self, pack: str, size: int) -> list[PackedObject]:
        with open(self.path(pack), "rb", buffering=0) as file:
            return read_table(file.fileno(), self.path(pack))

    def read(self, pack: str, length: int, offset: int) -> bytes:
        with open(self.path(pack), "rb", buffering=0) as file:
            return os.pread(file.fileno(), length, offset)

    def filler(
        self, published: Callable[[str, list[PackedObject]], None], full_size: int
    ) -> PackFiller[AtomicFile]:
        """`published` is told of each new pack once it is on the disk."""

        def publish(name: str, objects: list[PackedObject], file: AtomicFile) -> None:
            file.publish(Path(self.path(name)))
            published(name, objects)

        return PackFiller(lambda: AtomicFile(self._layout.unfinished), publish, full_size)
