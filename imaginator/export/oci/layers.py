"""A layer is the compressed difference between an image and its source. Two trees decide its bytes.

Paths come from the trees themselves, so none leads through a link: a file added below `/lib` is written
under `/usr/lib`, and a parent's link is replaced only where the child really has something else.
"""

import contextlib
import hashlib
import re
import tempfile
from collections.abc import Callable, Iterable, Iterator
from typing import BinaryIO, NamedTuple

from imaginator.deadline import Deadline
from imaginator.errors import ExportError
from imaginator.export.compression import compressing
from imaginator.export.destinations import temporary_folder
from imaginator.export.request import ExportedImage
from imaginator.export.tar import BLOCK_SIZE, member_content, member_header, padding
from imaginator.image import paths
from imaginator.image.diff import changes
from imaginator.image.entry import Entry, Kind
from imaginator.image.objects import CHUNK_SIZE, is_sparse
from imaginator.image.tree import Tree
from imaginator.parallel import map_in_threads
from imaginator.units import format_size

_WHITEOUT = b".wh."
_WHITEOUT_ENTRY = Entry(Kind.FILE, 0).emptied()
_LARGEST_SPARSE_FILE = 16 << 30  # Each machine that pulls the image writes it out.
_REMEDY = "in the stream that adds it, or export a tar"


class OciLayer(NamedTuple):
    below: Tree
    image: ExportedImage

    @property
    def key(self) -> bytes:
        return self.below.digest + self.image.tree.digest


class Packed(NamedTuple):
    """What is known of a layer only once it has been written."""

    diff_id: str
    """The digest before compression."""
    digest: str
    size: int


def layers_of(image: ExportedImage) -> list[OciLayer]:
    chain = [*image.sources, image]
    return list(map(OciLayer, [Tree.empty(), *(source.tree for source in image.sources)], chain))


def write_layer(
    layer: OciLayer,
    write: Callable[[bytes], object],
    deadline: Deadline,
    on_read: Callable[[int], object] = lambda size: None,
) -> Packed:
    plain, packed, size = hashlib.sha256(), hashlib.sha256(), 0

    def put(data: bytes) -> None:
        nonlocal size
        packed.update(data)
        size += len(data)
        write(data)

    def hashed(batch: bytes) -> bytes:
        plain.update(batch)
        return batch

    parts = changeset(layer.below, layer.image.tree, layer.image.record.name)
    batches = map_in_threads(hashed, _batches(parts), threads=1)
    with contextlib.closing(batches), compressing("gzip", put) as compress:
        for batch in deadline.checked(batches):
            compress(batch)
            on_read(len(batch))
    return Packed(f"sha256:{plain.hexdigest()}", f"sha256:{packed.hexdigest()}", size)


@contextlib.contextmanager
def spooled(
    layer: OciLayer, deadline: Deadline, on_read: Callable[[int], object] = lambda size: None
) -> Iterator[tuple[Packed, BinaryIO]]:
    """The layer in a nameless file, for those who must give its size and digest before its bytes."""
    folder = temporary_folder()
    with contextlib.ExitStack() as held:
        try:
            file = held.enter_context(tempfile.TemporaryFile(dir=folder))
            packed = write_layer(layer, file.write, deadline, on_read)
            file.seek(0)
        except OSError as error:
            with contextlib.suppress(OSError):  # Closing would try the failed write again.
                held.close()
            raise ExportError(
                f"cannot keep the layer of {layer.image.record.name} in {folder}: {error.strerror or error}",
                hint="set TMPDIR to a folder with room for one compressed layer",
            ) from error
        yield packed, file


def _batches(parts: Iterable[bytes]) -> Iterator[bytes]:
    batch: list[bytes] = []
    size = 0
    for part in parts:
        batch.append(part)
        size += len(part)
        if size >= CHUNK_SIZE:
            yield b"".join(batch)
            batch, size = [], 0
    yield b"".join(batch)


def changeset(old: Tree, new: Tree, name: str) -> Iterator[bytes]:
    """`name` is that of the new image, for errors. What a layer cannot hold is found before any output."""
    groups = set()
    for path, _, added in changes(old, new):
        if added:
            _check(path, added, name)
            groups.add(added.link_group)
    first_paths: dict[bytes, bytes] = {}
    for path, entry in _members(old, new, _paths_to(groups - {b""}, new)):
        if entry.link_group and (first := first_paths.setdefault(entry.link_group, path)) != path:
            yield member_header(path, entry, linked_to=first)
            continue
        yield member_header(path, entry)
        if entry.is_file:
            yield from member_content(new, path, entry)
            yield padding(entry.size)
    yield bytes(2 * BLOCK_SIZE)


def _members(old: Tree, new: Tree, forced: set[bytes]) -> Iterator[tuple[bytes, Entry]]:
    """Each directory, then its whiteouts, then what differs in it or is `forced`."""
    pending: list[tuple[bytes, Entry | None, Entry]] = [(paths.ROOT, old.root, new.root)]
    while pending:
        path, was, entry = pending.pop()
        yield path, entry
        if not entry.is_directory:
            continue
        before, after = old.children(was), new.children(entry)
        for name in sorted(before.keys() - after.keys()):
            yield paths.join(path, _WHITEOUT + name), _WHITEOUT_ENTRY
        below = [(paths.join(path, name), before.get(name), child) for name, child in after.items()]
        pending += [(at, was, now) for at, was, now in reversed(below) if was != now or at in forced]


def _paths_to(groups: set[bytes], tree: Tree) -> set[bytes]:
    """All names of these hard links, and their directories: overlayfs cannot link into a lower layer."""
    found: set[bytes] = set()
    pending = [(paths.ROOT, tree.root)] if groups else []
    while pending:
        path, entry = pending.pop()
        if entry.links:
            pending += [(paths.join(path, name), child) for name, child in tree.children(entry).items()]
        elif entry.link_group in groups:
            while path not in found:
                found.add(path)
                path = paths.split(path)[0]
    return found


def _check(path: bytes, entry: Entry, name: str) -> None:
    def refusal(cause: str, verb: str) -> ExportError:
        message = f"a container image cannot hold {paths.shown(path)} of {name}: {cause}"
        return ExportError(message, hint=f"{verb} it {_REMEDY}")

    if paths.split(path)[1].startswith(_WHITEOUT):
        raise refusal('a name that starts with ".wh." marks a deletion', "rename or remove")
    if entry.kind is Kind.CHARACTER_DEVICE and entry.device == (0, 0):
        raise refusal("runtimes take the device 0:0 for a deletion", "remove")
    if is_sparse(entry.digest) and entry.size > _LARGEST_SPARSE_FILE:
        raise refusal(f"it is sparse, and a layer would hold all its {format_size(entry.size)}", "filter out")
    for key, _ in entry.xattrs:
        # Tar must escape these, and only GNU tar undoes that.
        if re.search(rb"=|%25|%3D", key):
            raise refusal(f'runtimes would misread the name of its xattr "{paths.shown(key)}"', "rename")
