"""Sends the difference between two trees to an agent, and receives what its command has changed."""

import functools
import os
import stat
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from imaginator.errors import SandboxError
from imaginator.filesystem.reading import FILE_TYPES, KINDS, read_chunks
from imaginator.image import paths
from imaginator.image.diff import Change
from imaginator.image.editor import TreeEditor
from imaginator.image.entry import Entry, Kind
from imaginator.image.objects import CHUNK_SIZE, ZERO_CHUNK
from imaginator.image.tree import Tree
from imaginator.sandbox.docker.agent import wire
from imaginator.sandbox.docker.channel import Channel
from imaginator.sandbox.snapshots.hard_links import changes_of_inodes
from imaginator.sandbox.snapshots.object_layers import add_file
from imaginator.sandbox.snapshots.snapshots import Layer

Content = Callable[[bytes, Entry], Iterable[bytes]]


class Arrival(NamedTuple):
    path: bytes
    """Below the watched directory, which is `/`."""
    entry: Entry | None
    """None if it is gone. It has no digest or size."""
    linked_to: bytes = b""
    content: Iterable[bytes] = ()


def differences(
    old: Tree, new: Tree, hidden: Iterable[bytes] = (), *, all_links: bool = False
) -> list[Change]:
    """With nothing at or below a hidden path."""
    prefixes = tuple(path + b"/" for path in hidden)
    found = changes_of_inodes(old, new, all_links=all_links)
    return [change for change in found if not (change.path + b"/").startswith(prefixes)]


def send(channel: Channel, found: Iterable[Change], content: Content, top: bytes = paths.ROOT) -> None:
    """Returns once the agent has written it all, at `top`."""
    channel.send_all(_messages(found, content, top))
    channel.ask(wire.SETTLE)


def arrivals(channel: Channel, top: bytes, root: bytes | None = None) -> Iterator[Arrival]:
    """The changes below a watched directory. A command has run there, so nothing is taken on trust.

    Their paths start from `root`, or else from that directory.
    """
    channel.send(wire.REPORT, top)
    while (message := channel.receive())[0] != wire.END:
        try:
            arrival = _arrival(channel, root or top, *message)
        except (ValueError, KeyError) as error:
            raise channel.garbled() from error
        yield arrival
        for _ in arrival.content:  # Whatever was not wanted.
            pass


def receive_tree(found: Iterable[Arrival], base: Tree, layer: Layer) -> Tree:
    """`base` with those changes. Their files are added to `layer`."""
    editor = TreeEditor(base)
    for path, entry, linked_to, content in found:
        if entry is None:
            editor.remove(path)
        elif entry.is_directory:
            old = editor.get(path)
            if old is None or not old.is_directory:
                editor.put(path, entry.emptied())
            editor.amend(path, entry)
        elif linked_to:
            if (first := editor.get(linked_to)) is None or first.is_directory:
                raise SandboxError(f"the container links {paths.shown(path)} to a file that it did not send")
            # The editor gives the group its lasting name.
            for name in (linked_to, path):
                editor.put(name, first._replace(link_group=b"new " + linked_to))
        elif entry.is_file:
            digest, size = add_file(layer, content)
            kept = os.fsencode(layer.directory) + layer.objects[digest]
            editor.added.files[digest] = functools.partial(read_chunks, kept)
            editor.put(path, entry._replace(digest=digest, size=size))
        else:
            editor.put(path, entry)
    return editor.finish()


def _messages(found: Iterable[Change], content: Content, top: bytes) -> Iterator[bytes]:
    first_names: dict[bytes, bytes] = {}
    for path, _, entry in found:
        place = functools.reduce(paths.join, paths.names_in(path), top)
        if entry is None:
            yield wire.message(wire.REMOVE, place)
            continue
        linked_to = first_names.get(entry.link_group, b"")
        if entry.link_group:
            first_names.setdefault(entry.link_group, place)
        numbers = (FILE_TYPES[entry.kind] | entry.mode, entry.uid, entry.gid, entry.mtime, *entry.device)
        yield wire.message(
            wire.PUT, wire.WireEntry(place, numbers, entry.target, linked_to, entry.xattrs).encode()
        )
        if entry.is_file and not linked_to:
            chunks = content(path, entry)
            yield from wire.content_messages(CHUNK_SIZE if chunk == ZERO_CHUNK else chunk for chunk in chunks)


def _arrival(channel: Channel, top: bytes, tag: bytes, payload: bytes) -> Arrival:
    if tag == wire.REMOVE:
        return Arrival(_below(top, payload), None)
    node = wire.WireEntry.decode(payload)
    kind = KINDS[stat.S_IFMT(node.mode)]
    entry = Entry(kind, stat.S_IMODE(node.mode), node.uid, node.gid, node.mtime, target=node.target)
    if kind in (Kind.CHARACTER_DEVICE, Kind.BLOCK_DEVICE):
        entry = entry._replace(device=(node.major, node.minor))
    entry = entry._replace(xattrs=tuple(sorted(node.xattrs.items())))
    if node.linked_to:
        return Arrival(_below(top, node.path), entry, _below(top, node.linked_to))
    return Arrival(_below(top, node.path), entry, content=_content(channel) if entry.is_file else ())


def _below(top: bytes, path: bytes) -> bytes:
    names = paths.names_in(path.removeprefix(top))
    if not paths.is_within(path, top) or b"\0" in path or {b".", b".."} & set(names):
        raise ValueError(path)
    return b"/" + b"/".join(names)


def _content(channel: Channel) -> Iterator[bytes]:
    position = 0
    while (message := channel.receive())[0] != wire.END:
        if message[0] != wire.ZEROS:
            position += len(message[1])
            yield message[1]
            continue
        if not message[1].isdigit():
            raise channel.garbled()
        end = position + int(message[1][:20])
        while count := min(end - position, CHUNK_SIZE - position % CHUNK_SIZE):
            channel.deadline.check()
            position += count
            yield ZERO_CHUNK[:count]
