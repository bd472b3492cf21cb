"""A recording is a command's trace and its changeset, which the cache keeps so that it can be replayed.

The changeset's content is the command's own writable layer, filed without the layers that it was made on.
Where the trace holds, all that the layer hides is the same, so a replay stacks that very folder on
the other snapshot and copies nothing.
"""

import marshal
import os
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from imaginator.image.changeset import Changeset
from imaginator.image.objects import Digest
from imaginator.image.trace import Lookups, Trace
from imaginator.image.tree import Tree
from imaginator.sandbox.command import Command, NoReplayError
from imaginator.sandbox.injection import Injection
from imaginator.sandbox.network.resolver import with_resolver
from imaginator.sandbox.snapshots.cache import Cache
from imaginator.sandbox.snapshots.hard_links import LinkCopies
from imaginator.sandbox.snapshots.snapshot import Snapshot
from imaginator.sandbox.snapshots.snapshots import Layer, LayerObjects

_TRACE, _CHANGESET = b"trace", b"changeset"


class Recording(NamedTuple):
    key: str
    layer: int
    changeset: Changeset
    stand_ins: Mapping[Digest, bytes]
    """Those that the command was lent, and may have copied."""
    link_copies: LinkCopies


def record(
    cache: Cache,
    before: Tree,
    command: Command,
    injection: Injection,
    lookups: Lookups,
    layer: Layer,
    changeset: Changeset,
) -> Recording:
    seen = _what_it_sees(before, command)
    for folder, sources in command.derived.items():
        for path in sources if lookups.entered(seen[0].resolve(folder)) else ():
            lookups.add_subtree(path, seen[0])
    blobs = [(_TRACE, Trace.of(lookups, seen).encode()), (_CHANGESET, changeset.encode())]
    key, note = (
        f"recording {os.urandom(16).hex()}",
        marshal.dumps((_shape(command), injection.lent_digests, layer.copies)),
    )
    size = layer.size + sum(len(blob) for _, blob in blobs)
    [item] = cache.add(key.encode(), layer.directory, size, note, (), [*layer.objects.items(), *blobs]).chain
    owned = changeset._replace(read_file=LayerObjects(cache, (item,)).read_file)
    return Recording(key, item, owned, injection.lent_digests, layer.copies)


def find_recording(cache: Cache, keys: Sequence[str], before: Snapshot, command: Command) -> Recording:
    """The first whose command saw what `command` would. If none did, `NoReplayError` tells of the first."""
    seen, misses = _what_it_sees(before.tree, command), []
    for key in keys:
        item = cache.find(key.encode())
        if item is None or not (trace := cache.find_object(item.chain, _TRACE)):
            misses.append("its result is no longer in the cache")
            continue
        [layer], (shape, stand_ins, link_copies) = item.chain, marshal.loads(item.note)
        if difference := Trace.decode(trace[1]).first_difference(seen):
            misses.append(difference)
        elif shape != _shape(command):
            misses.append("the packager or its sources changed")
        elif layer in before.layers:  # overlayfs takes a folder only once.
            misses.append("it has run before in this very build")
        elif encoded := cache.find_object(item.chain, _CHANGESET):
            changeset = Changeset.decode(encoded[1], LayerObjects(cache, item.chain).read_file)
            return Recording(key, layer, changeset, stand_ins, link_copies)
    raise NoReplayError(misses[0] if misses else "its result is no longer in the cache")


def _what_it_sees(before: Tree, command: Command) -> tuple[Tree, Tree]:
    """Less what is the builder's own, and has no say in an image: its resolver, and files of its cache."""
    if command.resolver:
        command = with_resolver(command, before, b"")
    injected = tuple(file for file in command.injected if isinstance(file.content, bytes))
    return Injection(before, command._replace(injected=injected, mounts=())).tree, before


def _shape(command: Command) -> str:
    """What the builder chose by looking at the tree itself."""
    derived = {folder: bool(sources) for folder, sources in command.derived.items()}
    return repr((command.argv, command.network, command.resolver, command.unkept, derived))
