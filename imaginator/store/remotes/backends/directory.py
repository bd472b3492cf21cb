"""A remote in a directory, which may be on a network file system."""

import contextlib
import errno
import os
import stat
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import IO
from urllib.parse import unquote

from imaginator.errors import UsageError
from imaginator.filesystem.atomic_file import AtomicFile, remove_abandoned, sync_folder
from imaginator.image.objects import CHUNK_SIZE
from imaginator.store.remotes.backends.backend import Listed, RemoteError, TransientRemoteError

UNFINISHED = ".unfinished-"
_TRANSIENT = (errno.ESTALE, errno.ETIMEDOUT, errno.EAGAIN)


def open_backend(url: str) -> "Directory":
    return Directory(path_of(url))


def path_of(url: str) -> Path:
    if url[:7].lower() != "file://":
        return Path(url)
    host, slash, path = url[7:].partition("/")
    if host not in ("", "localhost") or not slash or "%00" in path:
        raise UsageError(
            "a file:// URL must name a path of this machine", hint="write it as file:///srv/images"
        )
    return Path(unquote(slash + path, errors="surrogateescape"))


class Directory:
    """Links below the top are not followed: whoever can write there must not reach further through us."""

    _NOUN = "remote"
    _WHEN_FULL = 'free some space there: see "imaginator gc --remote"'

    def __init__(self, top: Path) -> None:
        self._top = top.absolute()
        self.url = str(self._top)

    def list(self, folder: str) -> list[Listed]:
        with self._trying_to("list"):
            return [*self._files_in(folder, depth=2)]

    def is_empty(self) -> bool:
        with self._trying_to("list"), contextlib.suppress(FileNotFoundError):
            return all(name == "lost+found" or name.startswith(UNFINISHED) for name in os.listdir(self._top))
        return True

    def read(self, name: str, length: int, offset: int) -> bytes:
        with self._trying_to("read", FileNotFoundError):
            descriptor = os.open(self._path(name), os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
            try:
                return os.pread(descriptor, length, offset)
            finally:
                os.close(descriptor)

    def write(self, name: str, content: IO[bytes], *, replace: bool) -> None:
        with self._trying_to("write to", FileExistsError):
            path = self._path(name)
            self._make_folder(path.parent)
            with AtomicFile(self._top, UNFINISHED) as file:
                while chunk := content.read(CHUNK_SIZE):
                    file.write(chunk)
                file.publish(path, replace=replace)

    def delete(self, names: Collection[str]) -> None:
        with self._trying_to("delete from"):
            paths = [self._path(name) for name in names]
            for path in paths:
                path.unlink(missing_ok=True)
            for folder in {path.parent for path in paths}:
                with contextlib.suppress(FileNotFoundError):
                    sync_folder(folder)

    def clear_leftovers(self, before: float) -> None:
        remove_abandoned(self._top, UNFINISHED)  # Their locks tell, whatever their age.

    def _path(self, name: str) -> Path:
        for folder in Path(name).parents[:-1]:
            if (self._top / folder).is_symlink():
                raise RemoteError(
                    f"{self._top / folder} is a symbolic link, which a {self._NOUN} must not hold"
                )
        return self._top / name

    def _files_in(self, folder: str, depth: int) -> Iterator[Listed]:
        start = folder and f"{folder}/"
        try:
            names = os.listdir(self._path(f"{start}*").parent)
        except FileNotFoundError:
            return
        for name in names:
            try:
                status = os.lstat(f"{self._top}/{start}{name}")
            except FileNotFoundError:
                continue
            if stat.S_ISREG(status.st_mode):
                yield Listed(start + name, status.st_size, status.st_mtime)
            elif stat.S_ISDIR(status.st_mode) and depth > 1:
                yield from self._files_in(start + name, depth - 1)

    def _make_folder(self, folder: Path) -> None:
        if not folder.is_dir():
            self._make_folder(folder.parent)
            with contextlib.suppress(FileExistsError):
                # Images hold secrets. To share a remote, make its top folder first.
                folder.mkdir(0o700 if folder == self._top else 0o777)
            sync_folder(folder.parent)

    @contextlib.contextmanager
    def _trying_to(self, action: str, *expected: type[OSError]) -> Iterator[None]:
        try:
            yield
        except expected:
            raise
        except OSError as error:
            kind = TransientRemoteError if error.errno in _TRANSIENT else RemoteError
            hint = self._WHEN_FULL if error.errno == errno.ENOSPC else None
            message = f"cannot {action} the {self._NOUN} {self.url}: {kind.from_os_error(error)}"
            raise kind(message, hint) from error
