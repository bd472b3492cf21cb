"""What a kind of remote must do: keep named files that appear whole, and list them as soon as they do."""

from collections.abc import Collection
from typing import IO, NamedTuple, Protocol

from imaginator.errors import StoreError, TransientError


class RemoteError(StoreError):
    """A remote cannot be reached or used."""


class TransientRemoteError(RemoteError, TransientError):
    """The same request may well succeed in a moment."""


class Listed(NamedTuple):
    name: str
    """From the remote's top, with slashes."""
    size: int
    modified: float


class Backend(Protocol):
    """Threads may share one. Failures are `RemoteError`s, except as said below."""

    url: str

    def list(self, folder: str) -> list[Listed]:
        """All files below the folder, which need not exist."""

    def is_empty(self) -> bool: ...

    def read(self, name: str, length: int, offset: int) -> bytes:
        """Fewer bytes only at the end of the file. Raises `FileNotFoundError`."""

    def write(self, name: str, content: IO[bytes], *, replace: bool) -> None:
        """Durable when it returns. Without `replace`, all writers but the first get `FileExistsError`."""

    def delete(self, names: Collection[str]) -> None:
        """Durable when it returns. A file that has gone already is no error."""

    def clear_leftovers(self, before: float) -> None:
        """Removes what killed writers began before that Unix time."""
