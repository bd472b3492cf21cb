"""A set of files that builds share, such as package indexes or downloads.

It is an immutable item of the cache. A command works on hard links to its files, and what it leaves
becomes the next item of that key, so parallel builds never see each other's half-written files.
"""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from imaginator.sandbox.snapshots.scratch import Scratch

if TYPE_CHECKING:
    from imaginator.sandbox.snapshots.cache import Cache

Files = Mapping[str, Path]
"""By their names below a folder."""


class CachedFiles:
    def __init__(self, key: str, cache: "Cache", scratch: Scratch) -> None:
        self._key = key.encode()
        self._cache = cache
        self._scratch = scratch

    def find(self) -> tuple[Path, bytes] | None:
        """The folder and the note that were last kept."""
        item = self._cache.find(self._key)
        return (self._cache.directory(item.chain[0]), item.note) if item else None

    def files(self) -> Files:
        found = self.find()
        return files_in(found[0]) if found else {}

    def working_copy(self) -> Path:
        return self._linked(self.files())

    def keep(self, files: Files, note: bytes = b"") -> Path:
        size = sum(file.lstat().st_size for file in files.values())
        item = self._cache.add(self._key, self._linked(files), size, note)
        return self._cache.directory(item.chain[0])

    def _linked(self, files: Files) -> Path:
        folder = self._scratch.new_directory(0o755)
        for name, file in files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            os.link(file, folder / name, follow_symlinks=False)
        return folder


def files_in(folder: Path) -> Files:
    """Follows no link, since a command has written the folder."""
    found = (Path(parent, name) for parent, _, names in os.walk(folder) for name in names)
    return {str(f.relative_to(folder)): f for f in sorted(found) if f.is_symlink() or f.is_file()}
