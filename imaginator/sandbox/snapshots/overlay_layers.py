"""Overlayfs layers: writing the difference between two trees as one, and reading one that a step wrote."""

import os
import stat
from collections.abc import Mapping
from pathlib import Path

from imaginator.deadline import Deadline
from imaginator.filesystem.reading import entry_of, hash_chunks, read_chunks, read_xattrs
from imaginator.image import paths
from imaginator.image.changeset import Changeset, Edit
from imaginator.image.entry import Entry, Kind
from imaginator.image.objects import EMPTY_DIRECTORY, Digest
from imaginator.image.tree import Tree
from imaginator.sandbox.snapshots.hard_links import changes_of_inodes, mark_linked, take_mark
from imaginator.sandbox.snapshots.on_disk import SandboxWriter, as_shipped
from imaginator.sandbox.snapshots.snapshots import Layer

_INODE_BYTES = 4096


def write_layer(
    directory: Path,
    base: Tree,
    tree: Tree,
    deadline: Deadline,
    host_files: Mapping[Digest, Path] | None = None,
) -> Layer:
    """Fills an empty directory with the layer that turns `base` into `tree`.

    `host_files` are linked rather than copied, and keep their own metadata.
    """
    layer, writer = Layer(directory), SandboxWriter(os.fsencode(directory))
    if base.root == tree.root:
        writer.add(paths.ROOT, tree.root)
    for path, _, entry in deadline.checked(changes_of_inodes(base, tree)):
        if entry is None:
            os.mknod(writer.host_path(path), stat.S_IFCHR, 0)
        elif host_files and entry.digest in host_files:
            os.link(host_files[entry.digest], writer.host_path(path))
        elif entry.is_file:
            writer.add(path, entry, deadline.checked(tree.stream(entry)))
            if entry.link_group == path:
                mark_linked(writer.host_path(path), entry.digest, path)
            layer.objects[entry.digest] = path
            layer.size += os.lstat(writer.host_path(path)).st_blocks * 512
        else:
            writer.add(path, entry)
            layer.size += _INODE_BYTES
            if entry.is_directory and entry.digest != EMPTY_DIRECTORY:
                layer.objects[entry.digest] = tree.objects.read_directory(entry.digest)
    writer.finish()
    return layer


def read_layer(directory: Path, base: Tree, marks: bytes, deadline: Deadline) -> tuple[Layer, Tree]:
    """The tree that `directory` gives on top of `base`. Nothing may be writing to it.

    `marks` starts the names of the xattrs that overlayfs has left in it.
    """
    reader = _LayerReader(directory, base, marks, deadline)
    reader.read(paths.ROOT, paths.ROOT)
    layer = reader.layer
    layer.changeset = Changeset(
        reader.edits, lambda digest: read_chunks(os.fsencode(directory) + layer.objects[digest])
    )
    layer.copies = list(reader.copies.values())
    tree = layer.changeset.apply(base)
    layer.add_directories(base, tree)
    return layer, tree


class _LayerReader:
    def __init__(self, directory: Path, base: Tree, marks: bytes, deadline: Deadline) -> None:
        self.layer = Layer(directory)
        self.edits: list[Edit] = []
        self.copies: dict[int, tuple[bytes, list[bytes]]] = {}
        """The mark and the names of each inode that overlayfs has copied from a hard link."""
        self._top = os.fsencode(directory)
        self._base = base
        self._marks = marks
        self._deadline = deadline
        self._linked: dict[int, Entry] = {}

    def read(self, path: bytes, lower: bytes) -> None:
        """`lower` is the path of the base that it covers. Below an opaque directory, that is empty."""
        self._deadline.check()
        host_path = self._top + path
        status = os.lstat(host_path)
        covered = self._base.get(lower) if lower else None
        entry = self._linked.get(status.st_ino) or entry_of(host_path, status)
        if entry is None or (entry.kind is Kind.CHARACTER_DEVICE and status.st_rdev == 0):
            self._read_removal(path, hides_something=covered is not None)
            return
        if not entry.link_group:
            xattrs = read_xattrs(host_path)
            entry = as_shipped(entry, xattrs)
            self.layer.size += status.st_blocks * 512
            if entry.is_directory:
                self._read_directory(path, entry, self._origin(lower, xattrs))
                return
            if mark := take_mark(host_path, xattrs):
                self.copies[status.st_ino] = mark, []
            entry = self._with_content(path, entry, status)
        if status.st_ino in self.copies:
            self.copies[status.st_ino][1].append(path)
        keeps_mtime = covered is not None and (covered.mtime, covered.digest) == (entry.mtime, entry.digest)
        self.edits.append(Edit(path, entry, keeps_mtime=keeps_mtime))

    def _with_content(self, path: bytes, entry: Entry, status: os.stat_result) -> Entry:
        if entry.is_file:
            digest, size = hash_chunks(self._deadline.checked(read_chunks(self._top + path)))
            entry = entry._replace(digest=digest, size=size)
            self.layer.objects[digest] = path
            if status.st_nlink > 1:
                mark_linked(self._top + path, digest, path)
        if status.st_nlink > 1:
            # The editor gives the group its lasting name.
            entry = self._linked[status.st_ino] = entry._replace(link_group=b"inode %d" % status.st_ino)
        return entry

    def _read_removal(self, path: bytes, *, hides_something: bool) -> None:
        """A whiteout, or a socket: no image holds one, so later steps must not see it either."""
        directory = self._top + paths.split(path)[0]
        before = os.lstat(directory)
        os.unlink(self._top + path)
        # A whiteout over nothing can show up in listings, so only one that hides something is put back.
        if hides_something:
            os.mknod(self._top + path, stat.S_IFCHR, 0)
            self.edits.append(Edit(path, None))
        os.utime(directory, ns=(before.st_atime_ns, before.st_mtime_ns))

    def _origin(self, lower: bytes, xattrs: dict[bytes, bytes]) -> bytes:
        """The path of the base that shows through a directory."""
        if xattrs.get(self._marks + b"opaque") == b"y" and lower != paths.ROOT:
            return b""
        # A renamed directory notes its old path, or its old name if it stayed in the same parent.
        origin = xattrs.get(self._marks + b"redirect", lower)
        return origin if origin.startswith(b"/") else lower and paths.join(paths.split(lower)[0], origin)

    def _read_directory(self, path: bytes, entry: Entry, origin: bytes) -> None:
        paths.check_depth(path)
        older = self._base.get(origin) if origin else None
        self.edits.append(Edit(path, entry, origin, older is not None and older.mtime == entry.mtime))
        for name in os.listdir(self._top + path):
            self.read(paths.join(path, name), origin and paths.join(origin, name))
