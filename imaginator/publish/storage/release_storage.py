"""A directory or an S3 prefix that holds releases. Every file appears whole; transient errors are retried.

A name is a relative path with slashes. Failures are `PublishError`s. Threads may share one.
"""

import contextlib
import enum
import hashlib
import io
import os
import random
import threading
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import TypeVar

from imaginator.extras import importing_extra
from imaginator.manifest.publish_layouts import check_storage_url
from imaginator.progress import Meter
from imaginator.publish.artifacts import Artifact, artifact_at
from imaginator.publish.request import PublishError, PublishRequest
from imaginator.publish.storage.backend import FileUpload, Original, StorageBackend
from imaginator.publish.storage.directory import Folder
from imaginator.store.remotes.backends.backend import Listed, RemoteError
from imaginator.store.remotes.backends.directory import path_of
from imaginator.store.remotes.backends.files import retrying

OWN_FOLDER = ".imaginator"
"""For what only this tool reads."""
LARGEST_READ = 64 << 20
LONGEST_UPLOAD = 86400
_SMALLEST_METERED = 1 << 20
_MOST_SWAPS = 50
_Result = TypeVar("_Result")


class Creation(enum.Enum):
    NEW = "new"
    SAME = "same"
    """The name holds these very bytes: from an earlier run, a rival, or an attempt whose answer was lost."""
    TAKEN = "taken"
    """It holds other bytes, which stay."""


def open_storage(request: PublishRequest, url: str = "", *, region: str = "") -> "ReleaseStorage":
    """That at `url`, or else at the target's own. It changes nothing.

    On S3, files are made public or private only if the target has `PublicAcl`, since new buckets refuse ACLs.
    Without, the bucket's policy decides.
    """
    url = url or request.target.options["Url"]
    if url[:5].lower() == "s3://":
        with importing_extra("aws", "an s3:// target"):
            import boto3  # noqa: F401
        from imaginator.publish.storage.s3 import Prefix

        with _as_publish_errors():
            return ReleaseStorage(
                Prefix(url, region, request.target.options.get("PublicAcl", False)), request
            )
    check_storage_url(url)
    return ReleaseStorage(Folder(request.root / os.path.expanduser(path_of(url))), request)


class ReleaseStorage:
    """In a dry run, a method that would change something is a programming error."""

    def __init__(self, storage: StorageBackend, request: PublishRequest) -> None:
        self.url = storage.url
        self.sent = 0
        """The bytes that were uploaded."""
        self._storage, self._request = storage, request
        self._counting = threading.Lock()

    def location(self, name: str) -> str:
        return f"{self.url}/{name}"

    def prepare(self) -> None:
        """Makes the bucket, if it is missing. Directories are made as they are needed."""
        self._change(self._storage.prepare)

    def exists(self) -> bool:
        """Whether the directory or the bucket does. A missing bucket cannot be listed or read."""
        return self._ask(self._storage.exists)

    def list(self, folder: str = "") -> list[Listed]:
        """All files below it, sorted. The top's listing leaves out `OWN_FOLDER` and other hidden names."""
        files = self._ask(lambda: self._storage.list(folder and _checked(folder)))
        return sorted(file for file in files if folder or not file.name.startswith("."))

    def size(self, name: str) -> int | None:
        """None if there is no such file, as with `sha256` and `get`."""
        return self._if_there(lambda: self._storage.size(_checked(name)))

    def sha256(self, name: str) -> str | None:
        """In hex. On S3 it takes no download for a file that this class wrote."""
        return self._if_there(lambda: self._storage.sha256(_checked(name)))

    def get(self, name: str) -> bytes | None:
        """For small files."""
        data = self._if_there(lambda: self._storage.read(_checked(name), LARGEST_READ + 1, 0))
        if data and len(data) > LARGEST_READ:
            raise PublishError(f"{self.location(name)} is far larger than such a file can be")
        return data

    def download(self, name: str, path: Path) -> Artifact:
        size = self._size_of_existing(name)
        meter = Meter(self._request.progress, self.location(name), size)
        with _as_publish_errors(), path.open("wb") as file:
            while file.tell() < size and (
                chunk := self._ask(lambda: self._storage.read(name, LARGEST_READ, file.tell()))
            ):
                meter.add(file.write(chunk))
        return artifact_at(path, self._request.deadline)

    def write(self, name: str, content: bytes | Artifact, *, public: bool = True) -> None:
        """Replaces what is there."""
        self._put(name, content, public, replace=True)

    def create(self, name: str, content: bytes | Artifact, *, public: bool = True) -> Creation:
        """Never replaces. Of several writers at once, one wins."""
        is_large = isinstance(content, Artifact) and content.size > _SMALLEST_METERED
        if not is_large or self.size(name) is None:
            with contextlib.suppress(FileExistsError):
                self._put(name, content, public, replace=False)
                return Creation.NEW
        return Creation.SAME if self.sha256(name) == _sha256(content) else Creation.TAKEN

    def copy(self, name: str, source: "ReleaseStorage", source_name: str, sha256: str) -> None:
        """Of a public file whose name never changes its bytes. In a directory the copy is a hard link."""
        original = Original(source.location(source_name), source._size_of_existing(source_name), sha256)
        self._change(lambda: self._storage.copy(_checked(name), original))

    def update(
        self, name: str, change: Callable[[bytes | None], bytes | None], *, public: bool = True
    ) -> bytes | None:
        """Compare and swap. Returns what the file holds afterwards.

        `change` gets the content, or None for a missing file, and returns the new one, or None to leave it.
        It is called again if another writer came between, or an answer was lost. It may read this storage.
        """
        held: list[bytes | None] = []

        def upload_for(old: bytes | None) -> FileUpload | None:
            new = change(old)
            held.append(old if new is None else new)
            if new is None or new == old:
                return None
            return FileUpload(io.BytesIO(new), len(new), _sha256(new), public, lambda _: None)

        for attempt in range(_MOST_SWAPS):
            if self._change(lambda: self._storage.swap(_checked(name), upload_for)):
                return held[-1]
            self._request.deadline.sleep(random.uniform(0, 0.02 * (attempt + 1)))
        raise PublishError(f"other publishers keep changing {self.location(name)}", "try again later")

    def set_public(self, name: str, public: bool) -> None:
        self._change(lambda: self._storage.set_public(_checked(name), public))

    def delete(self, names: Collection[str]) -> None:
        """In this order. A file that has gone is no error, and a folder goes with its last file."""
        if names:
            self._change(lambda: self._storage.delete([*map(_checked, names)]))

    def drop_uploads(self, names: Collection[str]) -> None:
        """Removes the parts that killed writers left of these files. Others' uploads stay."""
        self._change(lambda: self._storage.drop_uploads(names, self._request.clock() - LONGEST_UPLOAD))

    def _put(self, name: str, content: bytes | Artifact, public: bool, *, replace: bool) -> None:
        size = len(content) if isinstance(content, bytes) else content.size

        def attempt() -> None:
            with io.BytesIO(content) if isinstance(content, bytes) else content.path.open("rb") as file:
                upload = FileUpload(file, size, _sha256(content), public, self._advancing(name, size))
                self._storage.put(_checked(name), upload, replace=replace)

        self._change(attempt)
        with self._counting:
            self.sent += size

    def _advancing(self, name: str, size: int) -> Callable[[int], None]:
        meter = Meter(self._request.progress, self.location(name), size if size > _SMALLEST_METERED else 0)

        def advance(count: int) -> None:
            meter.add(count)
            self._request.deadline.check()

        return advance

    def _size_of_existing(self, name: str) -> int:
        if (size := self.size(name)) is None:
            raise PublishError(f"{self.location(name)} is missing")
        return size

    def _if_there(self, request: Callable[[], _Result]) -> _Result | None:
        def attempt() -> _Result | None:
            with contextlib.suppress(FileNotFoundError):
                return request()
            return None

        return self._ask(attempt)

    def _change(self, request: Callable[[], _Result]) -> _Result:
        if self._request.dry_run:
            raise RuntimeError(f"a dry run must not change {self.url}")
        return self._ask(request)

    def _ask(self, request: Callable[[], _Result]) -> _Result:
        with _as_publish_errors():
            return retrying(request, self._request.progress, self._request.deadline)


@contextlib.contextmanager
def _as_publish_errors() -> Iterator[None]:
    try:
        yield
    except RemoteError as error:
        raise PublishError(error.message, error.hint) from error
    except FileExistsError:
        raise
    except OSError as error:
        raise PublishError.from_os_error(error) from error


def _checked(name: str) -> str:
    if {"", ".", ".."} & {*name.split("/")} or not name.isprintable():
        raise PublishError(f"{name!r} cannot name a file of a target")
    return name


def _sha256(content: bytes | Artifact) -> str:
    return hashlib.sha256(content).hexdigest() if isinstance(content, bytes) else content.sha256
