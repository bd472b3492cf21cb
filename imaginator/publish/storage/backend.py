"""What a kind of storage must do. Each call is one attempt: `ReleaseStorage` retries."""

from collections.abc import Callable, Collection
from typing import IO, NamedTuple, Protocol

from imaginator.store.remotes.backends.backend import Listed


class FileUpload(NamedTuple):
    content: IO[bytes]
    size: int
    sha256: str
    public: bool
    advance: Callable[[int], None]
    """Takes the bytes that have gone since its last call."""


class Original(NamedTuple):
    """A public file of the same directory, or of any bucket."""

    location: str
    size: int
    sha256: str


class StorageBackend(Protocol):
    """Threads may share one. Failures are `RemoteError`s, and a missing file is `FileNotFoundError`."""

    url: str

    def prepare(self) -> None:
        """Makes the top folder or the bucket, or finishes making it."""

    def exists(self) -> bool: ...

    def list(self, folder: str) -> list[Listed]:
        """At any depth. The folder need not exist, and "" is the top."""

    def size(self, name: str) -> int: ...

    def sha256(self, name: str) -> str: ...

    def read(self, name: str, length: int, offset: int) -> bytes: ...

    def put(self, name: str, upload: FileUpload, *, replace: bool) -> None:
        """Atomic. Without `replace`, all writers but the first get `FileExistsError`."""

    def copy(self, name: str, original: Original) -> None:
        """Atomic, and public. The bytes do not pass through this machine if that can be helped."""

    def swap(self, name: str, change: Callable[[bytes | None], FileUpload | None]) -> bool:
        """False, with nothing written, if another writer came between the reading and the writing."""

    def set_public(self, name: str, public: bool) -> None: ...

    def delete(self, names: Collection[str]) -> None: ...

    def drop_uploads(self, names: Collection[str], before: float) -> None:
        """Of those files, the unfinished uploads that began before that Unix time."""
