"""Makes and removes the directories that trees are written into, and notices files that go from them.

A tmp cleaner or an interrupted rm may take files from a finished directory.
Removing a name changes its directory's mtime, so the directories alone tell: a few milliseconds for Debian.
"""

import contextlib
import os
import zlib
from pathlib import Path


def make_plain_directory(path: Path, mode: int = 0o700) -> None:
    """Makes a directory that passes no group or ACL on to what is created in it."""
    path.mkdir(mode)
    for acl in ("system.posix_acl_default", "system.posix_acl_access"):
        with contextlib.suppress(OSError):
            os.removexattr(path, acl)
    path.chmod(mode)


def remove_trees(*trees: Path) -> None:
    """Removes at any depth, following no link and crossing no mount. What cannot be removed stays."""
    import subprocess

    for start in range(0, len(trees), 500):
        subprocess.run(
            ["rm", "-rf", "--one-file-system", "--", *trees[start : start + 500]],
            stdin=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            check=False,
        )


def seal(top: Path) -> bytes:
    folders = [b"."]
    for folder in folders:
        with os.scandir(os.path.join(os.fsencode(top), folder)) as entries:
            folders += [
                folder + b"/" + entry.name for entry in entries if entry.is_dir(follow_symlinks=False)
            ]
    return zlib.compress(b"\0".join([_mtimes(top, folders), *folders]), 1)


def is_intact(top: Path, sealed: bytes) -> bool:
    try:
        mtimes, *folders = zlib.decompress(sealed).split(b"\0")
        return _mtimes(top, folders) == mtimes
    except (OSError, zlib.error):
        return False


def _mtimes(top: Path, folders: list[bytes]) -> bytes:
    descriptor = os.open(top, os.O_PATH)
    try:
        return b"%d" % sum(os.lstat(folder, dir_fd=descriptor).st_mtime_ns for folder in folders)
    finally:
        os.close(descriptor)


def list_directory(directory: Path) -> list[str]:
    """Empty if it is missing or closed to us, as with `glob`, whose patterns are slow to compile."""
    try:
        return os.listdir(directory)
    except (FileNotFoundError, NotADirectoryError, PermissionError):
        return []
