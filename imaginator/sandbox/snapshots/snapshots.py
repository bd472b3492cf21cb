"""Keeps snapshots in the cache, and finds them by their trees' digests."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from imaginator.errors import SandboxError
from imaginator.filesystem.reading import read_chunks
from imaginator.image.diff import changes
from imaginator.image.encoding import decode_root, encode_entry
from imaginator.image.entry import Entry
from imaginator.image.objects import EMPTY_DIRECTORY, Digest
from imaginator.image.tree import Tree
from imaginator.sandbox.snapshots.cache import DAMAGED_HINT, Cache, Item
from imaginator.sandbox.snapshots.hard_links import LinkCopies
from imaginator.sandbox.snapshots.snapshot import Snapshot

if TYPE_CHECKING:
    from imaginator.image.changeset import Changeset


class Layer:
    """A layer in the making: a directory, and the objects that the layers below may not have."""

    def __init__(self, directory: Path) -> None:
        self.directory = directory
        self.size = 0
        self.objects: dict[Digest, bytes] = {}
        """A directory's encoding, or a file's path within `directory`."""
        self.copies: LinkCopies = []
        """Of the hard links that overlayfs has separated in it."""
        self.changeset: Changeset | None = None
        """Set if it is a command's own writable layer."""

    def add_directories(self, base: Tree, tree: Tree) -> None:
        for _, _, entry in changes(base, tree):
            if entry and entry.is_directory and entry.digest != EMPTY_DIRECTORY:
                self.objects[entry.digest] = tree.objects.read_directory(entry.digest)


class Snapshots:
    def __init__(self, cache: Cache, made_since: float = 0) -> None:
        """Older snapshots are not found, and new ones take their place."""
        self.cache = cache
        self._made_since = made_since
        self._relative = (
            Tree.empty()
        )  # Snapshots have most directories in common, so they share them decoded.

    def find(self, digest: Digest) -> Snapshot | None:
        item = self.cache.find(digest, self._made_since)
        if item is None:
            return None
        return self._snapshot(item, decode_root(item.note))

    def add(self, base: Snapshot | None, layer: Layer, tree: Tree) -> Snapshot:
        """Keeps `layer`, which turns `base` into `tree`."""
        parents = base.layers if base else ()
        root = encode_entry(b"", tree.root)
        item = self.cache.add(tree.digest, layer.directory, layer.size, root, parents, layer.objects.items())
        return self._snapshot(item, tree.root)

    def _snapshot(self, item: Item, root: Entry) -> Snapshot:
        return Snapshot(self._relative.reading_from(LayerObjects(self.cache, item.chain), root), item.chain)


class LayerObjects:
    def __init__(self, cache: Cache, layers: tuple[int, ...]) -> None:
        self._cache = cache
        self._layers = layers

    def read_directory(self, digest: Digest) -> bytes:
        return self._locate(digest)[1]

    def read_file(self, digest: Digest) -> Iterator[bytes]:
        layer, path = self._locate(digest)
        try:
            yield from read_chunks(os.fsencode(self._cache.directory(layer)) + path)
        except FileNotFoundError as error:
            raise SandboxError(f"{os.fsdecode(error.filename)} is missing", DAMAGED_HINT) from error

    def _locate(self, digest: Digest) -> tuple[int, bytes]:
        found = self._cache.find_object(self._layers, digest)
        if found is None:
            raise SandboxError(f"object {digest.hex()} is missing from {self._cache.path}", DAMAGED_HINT)
        return found
