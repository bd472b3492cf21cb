"""Entries as the sandbox keeps them on disk, where it may lack the right to make all that a tree holds.

A device node that cannot be made is an empty file with a mark, and reads back as the device.
"""

import errno
import os
import re
from collections.abc import Iterable

from imaginator.errors import SandboxError
from imaginator.filesystem.writing import TreeWriter
from imaginator.image import paths
from imaginator.image.entry import Entry, Kind
from imaginator.sandbox.snapshots.hard_links import LINK_MARKS

_DEVICE_MARK = b"user.imaginator.device"
_DEVICES = (Kind.CHARACTER_DEVICE, Kind.BLOCK_DEVICE)
_NOT_SHIPPED = (b"trusted.overlay.", b"user.overlay.", b"security.selinux", _DEVICE_MARK, *LINK_MARKS)


class SandboxWriter(TreeWriter):
    def add(self, path: bytes, entry: Entry, content: Iterable[bytes] = ()) -> None:
        # To overlayfs, device 0:0 is a whiteout.
        if entry.kind not in _DEVICES or entry.device != (0, 0):
            try:
                super().add(path, entry, content)
                return
            except PermissionError:
                if entry.kind not in _DEVICES:
                    raise
        mark = (_DEVICE_MARK, b"%b %d %d" % (entry.kind.value, *entry.device))
        super().add(path, entry._replace(kind=Kind.FILE, xattrs=(*entry.xattrs, mark)))

    def set_metadata(self, destination: bytes, entry: Entry) -> None:
        try:
            super().set_metadata(destination, entry)
        except OSError as error:
            if error.errno != errno.EINVAL:
                raise
            name = paths.shown(paths.split(destination)[1])
            raise SandboxError(
                f"cannot give {name} its owner {entry.uid}:{entry.gid} or ACL",
                "ids this high need a longer range in /etc/subuid and /etc/subgid, or root",
            ) from error

    def set_xattr(self, destination: bytes, name: bytes, value: bytes) -> None:
        """One that is not allowed here stays in the tree for as long as no step changes the file."""
        try:
            os.setxattr(destination, name, value, follow_symlinks=False)
        except OSError as error:
            if error.errno not in (errno.EPERM, errno.ENOTSUP):
                raise


def as_shipped(entry: Entry, xattrs: dict[bytes, bytes]) -> Entry:
    """Adds the xattrs that were read from disk, less the marks of the sandbox and the host."""
    entry = entry._replace(
        xattrs=tuple(sorted(x for x in xattrs.items() if not x[0].startswith(_NOT_SHIPPED)))
    )
    if (
        entry.is_file
        and xattrs
        and (mark := re.fullmatch(rb"([bc]) (\d{1,9}) (\d{1,9})", xattrs.get(_DEVICE_MARK, b"")))
    ):
        return entry._replace(kind=Kind(mark[1]), device=(int(mark[2]), int(mark[3])))
    return entry
