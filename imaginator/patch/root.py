"""The directory that is patched. All access goes through descriptors, one name at a time.

So no link is followed and no other mount is entered, even if one appears while a run is under way.
"""

import contextlib
import errno
import functools
import os
import stat
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from imaginator.errors import UsageError
from imaginator.filesystem.mounts import read_mounts
from imaginator.image import paths
from imaginator.image.record import Record
from imaginator.patch.errors import PatchError

if TYPE_CHECKING:
    from imaginator.image.filter import PathFilter

PASS_THROUGH = os.O_PATH | os.O_DIRECTORY | os.O_NOFOLLOW
WORKSPACE = b"/.imaginator"
BOOT = b"/boot"
_NEVER = (WORKSPACE, b"/lost+found", BOOT + b"/lost+found")


class PatchRoot:
    def __init__(self, path: Path) -> None:
        self.path = Path(os.path.realpath(path))
        self.is_this_machine = self.path == Path("/")
        if not os.path.isdir("/proc/self/fdinfo"):
            raise PatchError("patching needs /proc, to tell mounts apart", "mount it")
        try:
            self.descriptor = os.open(self.path, PASS_THROUGH)
        except OSError as error:
            raise UsageError(
                f"cannot open the root {path}: {error.strerror}", "give --root a directory that exists"
            ) from None
        self.status = os.fstat(self.descriptor)
        self._mount = _mount_of(self.descriptor)
        self._boot = _boot_mount(self.path, self._mount)
        self._mounts = {self._mount, self._boot} - {None}

    def has_device(self, path: bytes, status: os.stat_result) -> bool:
        """Whether a directory is on a file system that is patched. A subvolume of btrfs needs no mount."""
        return status.st_dev == self.status.st_dev or (bool(self._boot) and paths.is_within(path, BOOT))

    def close(self) -> None:
        os.close(self.descriptor)

    def mount_points(self) -> set[bytes]:
        """As paths of the image. Bind mounts, of files too, are among them."""
        top = os.fsencode(self.path)
        points = (
            _below(top, mount.point)
            for mount in read_mounts()
            if mount.parent in self._mounts and mount.id != self._boot
        )
        return set(filter(None, points))

    def bound_directories(self) -> dict[bytes, bytes]:
        """The paths of the root that a bind mount shows somewhere else, each with such a mount point."""
        mounts = read_mounts()
        own = next((mount for mount in mounts if mount.id == self._mount), None)
        if own is None:  # As in a chroot.
            return {}
        top = own.source.rstrip(b"/") + (_below(own.point, os.fsencode(self.path)) or b"")
        return {
            path: mount.point
            for mount in mounts
            if mount.device == own.device and (path := _below(top, mount.source))
        }

    @contextlib.contextmanager
    def directory(self, path: bytes) -> Iterator[int]:
        with contextlib.ExitStack() as opened:
            *way, last = [b".", *paths.names_in(path)]
            descriptor = self.descriptor
            for name in way[1:]:
                descriptor = os.open(name, PASS_THROUGH, dir_fd=descriptor)
                opened.callback(os.close, descriptor)
            yield opened.enter_context(self.subdirectory(descriptor, last))

    @contextlib.contextmanager
    def subdirectory(self, parent: int, name: bytes) -> Iterator[int]:
        descriptor = os.open(name, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW, dir_fd=parent)
        try:
            if _mount_of(descriptor) not in self._mounts:
                raise OSError(errno.EXDEV, "it is on another mount")
            yield descriptor
        finally:
            os.close(descriptor)

    @contextlib.contextmanager
    def place(self, path: bytes) -> Iterator[bytes]:
        """The path as `through` gives it."""
        directory, name = paths.split(path)
        with self.directory(directory) as descriptor:
            yield through(descriptor, name or b".")


def through(directory: int, name: bytes) -> bytes:
    """A path to a name in an open directory, for calls that take no descriptor. It may itself be a link."""
    return b"/proc/self/fd/%d/%s" % (directory, name)


def link_or_copy(source: bytes, destination: bytes) -> None:
    """Of anything but a directory. A copy, for another mount, has the same attributes and is on the disk."""
    try:
        os.link(source, destination, follow_symlinks=False)
        return
    except OSError as error:
        if error.errno != errno.EXDEV:
            raise
    from imaginator.filesystem.reading import entry_of, read_chunks, read_xattrs
    from imaginator.filesystem.writing import TreeWriter

    if entry := entry_of(source, status := os.lstat(source)):
        folder, name = paths.split(destination)
        entry = entry._replace(xattrs=tuple(read_xattrs(source).items()))
        TreeWriter(folder).add(b"/" + name, entry, read_chunks(source))
        if stat.S_ISREG(status.st_mode):
            with open(destination, "rb") as copy:
                os.fsync(copy.fileno())


def names_in(directory: int) -> list[bytes]:
    return os.listdir(through(directory, b"."))


def _below(top: bytes, path: bytes) -> bytes | None:
    """The path as seen from `top`, if it lies below."""
    rest = path.removeprefix(top := top.rstrip(b"/"))
    return rest if path.startswith(top + b"/") and rest != paths.ROOT else None


def _boot_mount(root: Path, parent: bytes) -> bytes | None:
    """That of a separate /boot, unless it cannot hold owners, modes and links, or is lent by a bind mount."""
    point = os.fsencode(root / "boot")
    mounts = [mount for mount in read_mounts() if mount.point == point]
    if len(mounts) != 1 or mounts[0].parent != parent or mounts[0].source != paths.ROOT:
        return None
    return None if mounts[0].file_system in (b"vfat", b"msdos", b"exfat", b"autofs") else mounts[0].id


def _mount_of(descriptor: int) -> bytes:
    facts = os.open(f"/proc/self/fdinfo/{descriptor}", os.O_RDONLY)
    try:
        return os.read(facts, 4096).partition(b"mnt_id:")[2].split()[0]
    finally:
        os.close(facts)


class Scope:
    """Which paths of a root a patch looks at."""

    def __init__(self, root: PatchRoot, record: Record) -> None:
        self.deletes = record.filter is not None
        self._lines = record.filter or ()
        # Containers come and go under filtered paths, and must not break the seal.
        self.mounts = {point for point in root.mount_points() if not self.filter.covers(point)}
        self.unanswered: Collection[bytes] = ()
        """Computed files whose source has failed."""
        self.restored: Collection[bytes] = ()
        """What a rollback takes from the quarantine, whatever the filter says."""

    @functools.cached_property
    def filter(self) -> "PathFilter":
        from imaginator.image.filter import PathFilter

        return PathFilter(self._lines)

    def hint(self, remedy: str) -> str:
        """For a path that is in the way. An image that gets its first filter starts to delete."""
        return f"{remedy}, or add the path to the image's filter" if self.deletes else remedy

    def only_filters(self, path: bytes) -> bool:
        """Of a path that is ignored: whether the filter is the only cause, and it outlives a boot."""
        is_volatile = paths.names_in(path)[0] in (b"dev", b"proc", b"run", b"sys", b"tmp")
        return not (is_volatile or self.filter.keeps_only or path in _NEVER or path in self.mounts)

    def ignores(self, path: bytes) -> bool:
        """Of a path whose directory is looked at."""
        if path in _NEVER or path in self.mounts or path in self.unanswered:
            return True
        if self.restored and paths.split(path)[0] in self.restored:
            return path not in self.restored and self.filter.covers(path)
        return path not in self.restored and self.filter.matches(path)
