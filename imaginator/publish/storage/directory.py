"""Release storage in a directory, which a web server can serve whatever the umask is."""

import contextlib
import fcntl
import hashlib
import io
import os
import stat
from collections.abc import Callable, Collection, Iterator
from pathlib import Path

from imaginator.filesystem.atomic_file import AtomicFile, sync_folder
from imaginator.image.objects import CHUNK_SIZE
from imaginator.publish.storage.backend import FileUpload, Original
from imaginator.store.remotes.backends.backend import Listed, TransientRemoteError
from imaginator.store.remotes.backends.directory import UNFINISHED, Directory

_LOCK = ".imaginator/lock"
_DEEPEST = 32


class Folder(Directory):
    _NOUN = "target"
    _WHEN_FULL = 'free some space there: see "imaginator prune"'

    def prepare(self) -> None:
        with self._trying_to("write to"):
            self._make_folder(self._top)

    def exists(self) -> bool:
        return os.path.isdir(self._top)

    def list(self, folder: str) -> list[Listed]:
        with self._trying_to("list"):
            return [*self._files_in(folder, _DEEPEST)]

    def size(self, name: str) -> int:
        with self._trying_to("read", FileNotFoundError):
            return self._path(name).lstat().st_size

    def sha256(self, name: str) -> str:
        with self._trying_to("read", FileNotFoundError), self._opened(name) as file:
            return hashlib.file_digest(file, "sha256").hexdigest()

    def put(self, name: str, upload: FileUpload, *, replace: bool) -> None:
        self.prepare()
        self.clear_leftovers(0)
        with self._trying_to("write to", FileExistsError), AtomicFile(self._top, UNFINISHED) as file:
            _set_mode(file.path, upload.public)
            while chunk := upload.content.read(CHUNK_SIZE):
                file.write(chunk)
                upload.advance(len(chunk))
            try:
                self._make_folder(self._path(name).parent)
                file.publish(self._path(name), replace=replace)
            except FileNotFoundError:
                raise TransientRemoteError(
                    f"the folder of {self._path(name)} was removed while in use"
                ) from None

    def copy(self, name: str, original: Original) -> None:
        source = original.location.removeprefix(f"{self.url}/")
        with self._trying_to("write to"), contextlib.suppress(FileExistsError):
            self._make_folder(self._path(name).parent)
            try:
                os.link(self._path(source), self._path(name), follow_symlinks=False)
                sync_folder(self._path(name).parent)
            except OSError:  # Such as another user's file, or one on another file system.
                with self._opened(source) as file:
                    upload = FileUpload(file, original.size, original.sha256, True, lambda _: None)
                    self.put(name, upload, replace=False)

    def swap(self, name: str, change: Callable[[bytes | None], FileUpload | None]) -> bool:
        # `change` runs outside the lock, so it may take its time, or update another file.
        old = self._content(name)
        if upload := change(old):
            with self._locked():
                if self._content(name) != old:
                    return False
                self.put(name, upload, replace=True)
        return True

    def set_public(self, name: str, public: bool) -> None:
        with self._trying_to("write to"), self._opened(name) as file:
            _set_mode(file.fileno(), public)

    def delete(self, names: Collection[str]) -> None:
        super().delete(names)
        for name in names:
            with contextlib.suppress(OSError):  # The first that holds something else ends it.
                for folder in Path(name).parents[:-1]:
                    (self._top / folder).rmdir()

    def drop_uploads(self, names: Collection[str], before: float) -> None:
        self.clear_leftovers(before)  # Their names show that they are ours.

    def _content(self, name: str) -> bytes | None:
        with self._trying_to("read"), contextlib.suppress(FileNotFoundError), self._opened(name) as file:
            return file.read()
        return None

    def _opened(self, name: str) -> io.BufferedReader:
        return open(os.open(self._path(name), os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK), "rb")

    @contextlib.contextmanager
    def _locked(self) -> Iterator[None]:
        with self._trying_to("lock"):
            self._make_folder(self._path(_LOCK).parent)
            # NFS locks only what is open for writing.
            descriptor = os.open(self._path(_LOCK), os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666)
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX)
                yield
            finally:
                os.close(descriptor)

    def _make_folder(self, folder: Path) -> None:
        if not folder.is_dir():
            self._make_folder(folder.parent)
            with contextlib.suppress(FileExistsError):
                folder.mkdir()
                folder.chmod(stat.S_IMODE(folder.stat().st_mode) | 0o755)
            sync_folder(folder.parent)


def _set_mode(file: Path | int, public: bool) -> None:
    mode = stat.S_IMODE(os.stat(file).st_mode)
    os.chmod(file, mode | 0o644 if public else mode & 0o700)
