"""Layers that are only a bag of objects, for runtimes that cannot stack directories.

Owners, modes and devices are in the tree alone, so any user can keep such a layer on any file system.
"""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path

from imaginator.deadline import Deadline
from imaginator.filesystem.writing import write_sparse
from imaginator.image.diff import changes
from imaginator.image.objects import EMPTY_DIRECTORY, EMPTY_FILE, Digest, FileHasher
from imaginator.image.tree import Tree
from imaginator.sandbox.snapshots.snapshots import Layer


def add_file(layer: Layer, content: Iterable[bytes], expected: Digest | None = None) -> tuple[Digest, int]:
    """Returns the content's digest and size."""
    hasher, size = FileHasher(expected), 0

    def hashed() -> Iterator[bytes]:
        nonlocal size
        for chunk in content:
            hasher.update(chunk)
            size += len(chunk)
            yield chunk

    name = b"/%d" % len(layer.objects)
    path = os.fsencode(layer.directory) + name
    write_sparse(path, hashed())
    digest = hasher.digest()
    if digest in layer.objects:
        os.unlink(path)
    else:
        layer.objects[digest] = name
        layer.size += os.stat(path).st_blocks * 512
    return digest, size


def write_objects(directory: Path, base: Tree, tree: Tree, deadline: Deadline) -> Layer:
    """Fills an empty directory with the objects that `tree` needs beyond those of `base`."""
    layer = Layer(directory)
    add_objects(layer, base, tree, deadline)
    return layer


def add_objects(layer: Layer, base: Tree, tree: Tree, deadline: Deadline) -> None:
    for _, old, new in deadline.checked(changes(base, tree)):
        known = (b"", EMPTY_FILE, EMPTY_DIRECTORY, old and old.digest)
        if new is None or new.digest in known or new.digest in layer.objects:
            continue
        if new.is_directory:
            layer.objects[new.digest] = tree.objects.read_directory(new.digest)
        else:
            add_file(layer, deadline.checked(tree.stream(new)), new.digest)
