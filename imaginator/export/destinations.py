"""Where exports go. A file or a directory appears whole or not at all."""

import contextlib
import errno
import functools
import os
import stat
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO

from imaginator.errors import ExportError, UsageError
from imaginator.export.acls import ACCESS_ACL, DEFAULT_ACL
from imaginator.filesystem.atomic_file import replacing
from imaginator.filesystem.directories import make_plain_directory, remove_trees
from imaginator.filesystem.reading import read_xattrs

_UNFINISHED = ".imaginator-export-"
_HINTS: dict[int | None, str] = {
    errno.ENOENT: "make its directory first",
    errno.ENOSPC: "free some space, or export to another disk",
    errno.EDQUOT: "free some space, or export to another disk",
    errno.EACCES: "export to a place that you may write to",
    errno.EROFS: "export to a place that you may write to",
    errno.EFBIG: "that file system cannot hold so large a file",
    errno.EISDIR: "name a file in it, or give --format dir",
    errno.EPIPE: "the program that was reading the export has stopped",
}


@contextlib.contextmanager
def new_file(destination: Path | BinaryIO) -> Iterator[Callable[[bytes], object]]:
    """Yields the function that writes.

    An older file is replaced only at the end. A stream, a pipe or a device is written to as it is.
    """
    if not isinstance(destination, Path):
        with writing_to("the export"):
            yield functools.partial(_write_all, destination)
            destination.flush()
        return
    with writing_to(destination):
        if not is_replaceable(destination):
            with destination.open("wb" if destination.is_block_device() else "ab") as file:
                yield file.write
        else:
            with replacing(Path(os.path.realpath(destination)), _UNFINISHED) as file:
                with contextlib.suppress(FileNotFoundError, PermissionError):
                    os.fchmod(file.fileno(), destination.stat().st_mode & 0o777)
                yield file.write


@contextlib.contextmanager
def new_directory(destination: Path | BinaryIO) -> Iterator[Path]:
    """Yields an empty, private directory to fill."""
    if not isinstance(destination, Path):
        raise UsageError("a directory cannot be written to a stream", hint="name a path, or export a tar")
    with writing_to(destination):
        real = Path(os.path.realpath(destination))
        if os.path.lexists(real):
            # It is kept, since it may be a mount point or somebody's working directory.
            with _borrowed(real):
                yield real
            return
        unfinished = _unfinished_in(real.parent)
        try:
            make_plain_directory(unfinished)
            yield unfinished
            unfinished.rename(real)
        except BaseException:
            remove_trees(unfinished)
            raise


@contextlib.contextmanager
def new_files(companion: Path, destination: Path) -> Iterator[tuple[Path, Path]]:
    """Yields the paths at which to make two files. Either both take their places, or neither does."""
    with _staged(destination) as (file, place), _staged(companion) as (other, other_place):
        with writing_to(destination):
            yield other, file
        older = other.with_name("older")
        with writing_to(companion):
            for new, old in ((file, place), (other, other_place)):
                with contextlib.suppress(FileNotFoundError, PermissionError):
                    new.chmod(old.stat().st_mode & 0o777)
            try:
                with contextlib.suppress(FileNotFoundError):
                    other_place.rename(older)
                other.rename(other_place)
                with writing_to(destination):
                    file.replace(place)
            except BaseException:
                if file.exists() and older.exists():
                    older.replace(other_place)
                elif file.exists() and not other.exists():
                    other_place.unlink()
                raise


@contextlib.contextmanager
def _staged(destination: Path) -> Iterator[tuple[Path, Path]]:
    """Yields a path in a private folder beside the real destination, and that destination."""
    with writing_to(destination):
        if not is_replaceable(destination):
            raise ExportError(f"{destination} is not a regular file", hint="name a file, or a new path")
        real = Path(os.path.realpath(destination))
        with private_folder_in(real.parent) as folder:
            yield folder / "new", real


@contextlib.contextmanager
def private_folder_in(parent: Path) -> Iterator[Path]:
    """For the length of the block."""
    folder = _unfinished_in(parent)
    try:
        folder.mkdir(0o700)
        yield folder
    finally:
        if os.path.lexists(folder):
            remove_trees(folder)


def temporary_folder() -> Path:
    """For large files, so not /tmp if there is a choice: that is often in memory."""
    default = "/var/tmp" if os.access("/var/tmp", os.W_OK) else "/tmp"
    return Path(os.environ.get("TMPDIR") or default).absolute()


def _write_all(stream: BinaryIO, data: bytes) -> None:
    """An unbuffered stream, such as stdout under PYTHONUNBUFFERED, may take only a part."""
    rest = memoryview(data)
    while rest:
        count: int | None = stream.write(rest)
        if count is None:
            raise BlockingIOError(errno.EAGAIN, os.strerror(errno.EAGAIN))
        rest = rest[count:]


def is_replaceable(path: Path) -> bool:
    """`/dev/stdout` may lead to a regular file, which is the shell's to keep and not ours to replace."""
    named = path.parent / path.readlink() if os.path.islink(path) else path
    if any(os.path.realpath(link.parent) == f"/proc/{os.getpid()}/fd" for link in (path, named)):
        return False
    return os.path.isfile(path) or not os.path.exists(path)


@contextlib.contextmanager
def _borrowed(directory: Path) -> Iterator[None]:
    """Makes an empty directory private. After a failure it is empty again, and as it was."""
    _check_empty(directory)
    before, xattrs = directory.stat(), read_xattrs(os.fsencode(directory))
    is_ours = False
    try:
        os.chown(directory, os.geteuid(), os.getegid())
        for name in xattrs.keys() & {ACCESS_ACL, DEFAULT_ACL}:
            os.removexattr(directory, name)
        directory.chmod(0o700)
        _check_empty(directory)  # Until now, others could write to it.
        is_ours = True
        yield
    except BaseException:
        with contextlib.suppress(OSError):
            if is_ours:
                remove_trees(*directory.iterdir())
            os.chown(directory, before.st_uid, before.st_gid)
            directory.chmod(stat.S_IMODE(before.st_mode))
            for name, value in xattrs.items():
                os.setxattr(directory, name, value)
        raise


def _check_empty(directory: Path) -> None:
    if not directory.is_dir():
        raise ExportError(f"{directory} exists and is not a directory", hint="name a new or empty directory")
    if os.listdir(directory):
        raise ExportError(f"{directory} is not empty", hint="name a new or empty directory")


def _unfinished_in(folder: Path) -> Path:
    return folder / f"{_UNFINISHED}{os.urandom(8).hex()}"


@contextlib.contextmanager
def writing_to(destination: Path | str, hint: str | None = None) -> Iterator[None]:
    """Turns the system's errors into those of an export. Without `hint`, the cause chooses one."""
    try:
        yield
    except OSError as error:
        raise ExportError(
            f"cannot write {destination}: {error.strerror or error}", hint or _HINTS.get(error.errno)
        ) from error
