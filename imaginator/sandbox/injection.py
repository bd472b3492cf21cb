"""Lends files and mount points to one command, and takes them back afterwards.

The builder's resolver must work in a step and never ship, while whatever a script writes to
/etc/resolv.conf must ship as written. A mount could not do both, so injected files are ordinary ones in a
thin layer between the snapshot and the step's writable layer.
"""

import functools
import os
from collections.abc import Mapping
from pathlib import Path

from imaginator.errors import BuildError
from imaginator.filesystem.reading import read_chunks
from imaginator.image import paths
from imaginator.image.diff import changes
from imaginator.image.editor import TreeEditor
from imaginator.image.entry import Entry, Kind, empty_directory
from imaginator.image.objects import Digest, file_digest
from imaginator.image.tree import Tree
from imaginator.sandbox.command import Command, InjectedFile, Mount
from imaginator.sandbox.injected_lines import split_lent

KERNEL_MOUNT_POINTS = (b"/dev", b"/proc")
DEVICES = tuple(b"/dev/" + name for name in (b"full", b"null", b"random", b"tty", b"urandom", b"zero"))
CONSOLE = b"/dev/console"
_DEVICE_LINKS = {
    b"/dev/fd": b"/proc/self/fd",
    b"/dev/stdin": b"/proc/self/fd/0",
    b"/dev/stdout": b"/proc/self/fd/1",
    b"/dev/stderr": b"/proc/self/fd/2",
    b"/dev/ptmx": b"pts/ptmx",
}


class Injection:
    def __init__(self, before: Tree, command: Command) -> None:
        self._before = before
        self._editor = TreeEditor(before)
        self.host_files: dict[Digest, Path] = {}
        for path in (*KERNEL_MOUNT_POINTS, b"/dev/pts", b"/dev/shm"):
            entry = before.get(path)
            if entry is None or not entry.is_directory:
                self._editor.put(path, empty_directory())
        # /dev is the image's own, so that what a command makes there ships. Only the devices are mounted.
        self.has_console = before.get(CONSOLE) is not None
        for path in (*DEVICES, *([CONSOLE] if self.has_console else [])):
            self._editor.put_content(path, b"")
        for path, target in _DEVICE_LINKS.items():
            self._editor.put(path, Entry(Kind.SYMLINK, 0o777, target=target))
        for path, tree in command.lent_trees.items():
            self._editor.graft(path, tree, paths.ROOT)
        for injected_file in command.injected:
            self._lend(injected_file)
        self._stand_ins = {self._lend(injected_file): injected_file for injected_file in command.stand_ins}
        self._unkept = [self._editor.resolve(path, follow_last=False) for path in command.unkept]
        self._unkept += command.lent_trees
        self.mounts = self._place(command.mounts)
        self.tree = self._editor.finish()
        self.lent_digests = {self._lent_digest(path): path for path in self._stand_ins}

    def take_back(self, after: Tree, copies: Mapping[Digest, bytes] | None = None) -> Tree:
        """`after` holds the command's changes. Returns it without any trace of the injected files.

        A replay gives the `lent_digests` of the command that really ran as `copies`.
        """
        editor = TreeEditor(after)
        copies = self.lent_digests if copies is None else copies
        for path, _, entry in changes(self._before, after):
            if entry is None or not entry.is_file:
                continue
            if entry.digest in copies:
                self._restore(editor, path, self._in_place_of(entry, copies[entry.digest]))
            elif path in self._stand_ins:
                content = after.read(path) or b""
                if (own := split_lent(content)[1]) != content:
                    editor.put_content(path, own, entry)
        for path in self._unkept:
            if after.get(path) is not None and after.get(path) != self._before.get(path):
                self._restore(editor, path, self._before.get(path))
        return editor.finish()

    def _lend(self, injected_file: InjectedFile) -> bytes:
        path = self._editor.make_way(injected_file.path)
        if isinstance(injected_file.content, bytes):
            self._editor.put_content(path, injected_file.content, injected_file.mode)
            return path
        if injected_file.content.is_symlink():
            self._editor.put(
                path, Entry(Kind.SYMLINK, 0o777, target=os.fsencode(os.readlink(injected_file.content)))
            )
            return path
        # Hashing a package index would cost more than the step, and this tree is never stored.
        status, token = (
            injected_file.content.stat(),
            file_digest(b"lent " + os.fsencode(injected_file.content)),
        )
        self.host_files[token] = injected_file.content
        self._editor.added.files[token] = functools.partial(read_chunks, injected_file.content)
        entry = Entry(
            Kind.FILE, injected_file.mode, mtime=int(status.st_mtime), size=status.st_size, digest=token
        )
        self._editor.put(path, entry)
        return path

    def _lent_digest(self, path: bytes) -> Digest:
        entry = self.tree.get(path)
        return entry.digest if entry else b""

    def _place(self, mounts: tuple[Mount, ...]) -> list[Mount]:
        """Resolves each target inside the image, since a mount would follow links on the host."""
        placed = [mount._replace(target=self._editor.make_directories(mount.target)) for mount in mounts]
        off_limits = [*KERNEL_MOUNT_POINTS, *(mount.target for mount in placed if mount.writable)]
        for mount, given in zip(placed, mounts, strict=True):
            parent = paths.split(mount.target)[0]
            if mount.target in (paths.ROOT, *KERNEL_MOUNT_POINTS) or any(
                paths.is_within(parent, place) for place in off_limits
            ):
                raise BuildError(
                    f"cannot mount on {paths.shown(given.target)}, which is {paths.shown(mount.target)} here",
                    hint="a mount point cannot be the root, or lie in /dev, /proc or the cache mount",
                )
        return sorted(placed, key=lambda mount: paths.names_in(mount.target))

    def _restore(self, editor: TreeEditor, path: bytes, original: Entry | None) -> None:
        if original is None:
            editor.remove(path)
        else:
            editor.put(path, original._replace(link_group=b""))

    def _in_place_of(self, copy: Entry, stand_in: bytes) -> Entry | None:
        """The image's own file, with whatever mode or owner the command gave to the one that covered it."""
        own, lent = self._before.get(stand_in), self.tree.get(stand_in)
        if own is None or lent is None or not own.is_file:
            return own
        changed = (field for field in ("mode", "uid", "gid") if getattr(copy, field) != getattr(lent, field))
        return own._replace(**{field: getattr(copy, field) for field in changed})
