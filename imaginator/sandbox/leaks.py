"""Looks for secrets in what a command has changed."""

import os
from collections.abc import Iterable, Sequence

from imaginator.deadline import Deadline
from imaginator.errors import BuildError
from imaginator.filesystem.reading import read_chunks
from imaginator.image import paths
from imaginator.image.diff import changes
from imaginator.image.objects import ZERO_CHUNK
from imaginator.image.tree import Tree
from imaginator.sandbox.snapshots.snapshots import Layer


def refuse_leaks(
    secrets: Sequence[bytes], before: Tree, after: Tree, layer: Layer, deadline: Deadline
) -> None:
    """`layer` turns `before` into `after`. A secret that was compressed or encrypted cannot be seen."""
    for path, old, entry in changes(before, after) if secrets else ():
        if entry is None:
            continue
        found = _holds(
            [b"\0".join([path, entry.target, *(b"\0".join(pair) for pair in entry.xattrs)])], secrets
        )
        if (
            not found
            and entry.is_file
            and entry.digest in layer.objects
            and (not old or old.digest != entry.digest)
        ):
            content = read_chunks(os.fsencode(layer.directory) + layer.objects[entry.digest])
            found = _holds(deadline.checked(content), secrets)
        if found:
            for secret in secrets:
                path = path.replace(secret, b"***")
            raise BuildError(
                f"it left a secret in {paths.shown(path)}",
                "remove the file before the script ends, or keep it in /dev/shm, which does not last",
            )


def _holds(chunks: Iterable[bytes], secrets: Sequence[bytes]) -> bool:
    overlap, window = max(map(len, secrets)), b""
    previous = b""
    for chunk in chunks:
        if chunk is previous is ZERO_CHUNK:
            continue
        window, previous = window[-overlap:] + chunk, chunk
        if any(secret in window for secret in secrets):
            return True
    return False
