"""An image as a directory, with its owners, devices, hard links, xattrs and holes."""

import errno
import os
from pathlib import Path

from imaginator.errors import ExportError
from imaginator.export.destinations import new_directory
from imaginator.export.request import ExportRequest
from imaginator.filesystem.writing import TreeWriter
from imaginator.image import paths

_USE_TAR = "export a tar, which holds them all and needs no privileges"
_NEEDS_ROOT = "owners, devices and capabilities need root, outside any user namespace"
_CAUSES: dict[int | None, str] = {
    errno.EPERM: _NEEDS_ROOT,
    errno.EINVAL: _NEEDS_ROOT,  # An owner that the user namespace does not map.
    errno.ENOTSUP: "this file system cannot hold its extended attributes or ACLs",
    errno.ENAMETOOLONG: "its name is too long for this place",
}


def export(request: ExportRequest) -> None:
    (record, tree, _), destination, deadline, _ = request
    if os.geteuid() != 0 and isinstance(destination, Path):
        raise ExportError(
            "only root can export a directory: the owners of its files, and its devices, need root",
            hint=f"{_USE_TAR}; or run as root",
        )
    with new_directory(destination) as directory:
        top = os.fsencode(directory)
        writer, path = TreeWriter(top), paths.ROOT
        try:
            for path, entry in deadline.checked(tree.walk()):
                writer.add(path, entry, deadline.checked(tree.stream(entry)) if entry.is_file else ())
            writer.finish()
        except OSError as error:
            if error.errno not in _CAUSES:
                raise
            # A directory's metadata is set long after its turn. mknod names no file.
            named = error.filename2 or error.filename
            failed = (os.fsencode(named).removeprefix(top) or paths.ROOT) if named else path
            raise ExportError(
                f"cannot write {paths.shown(failed)} of {record.name} into {destination}: "
                f"{error.strerror}; {_CAUSES[error.errno]}",
                hint=_USE_TAR,
            ) from error
