"""A backend's files, with retries and a count of the bytes that travel."""

import contextlib
import io
import threading
from collections.abc import Callable, Collection
from typing import IO, TypeVar

from imaginator.deadline import Deadline
from imaginator.progress import Progress
from imaginator.retry import jittered, retry
from imaginator.store.remotes.backends.backend import Backend, Listed, RemoteError

PAUSES = (0.2, 0.5, 1.5, 4.0)
_Result = TypeVar("_Result")


class Files:
    def __init__(self, backend: Backend, progress: Progress, deadline: Deadline) -> None:
        self.url = backend.url
        self.sent = self.received = 0
        self._backend, self._progress, self._deadline = backend, progress, deadline
        self._counting = threading.Lock()

    def list(self, folder: str) -> list[Listed]:
        return self.retrying(lambda: self._backend.list(folder))

    def is_empty(self) -> bool:
        return self.retrying(self._backend.is_empty)

    def read(self, name: str, length: int, offset: int = 0) -> bytes:
        """Raises `FileNotFoundError`."""
        data = self.retrying(lambda: self._backend.read(name, length, offset))
        with self._counting:
            self.received += len(data)
        return data

    def get(self, name: str, limit: int) -> bytes | None:
        try:
            return self.read(name, limit)
        except FileNotFoundError:
            return None

    def write(self, name: str, content: bytes | IO[bytes], *, replace: bool = True) -> None:
        file = io.BytesIO(content) if isinstance(content, bytes) else content

        def from_the_start() -> None:
            file.seek(0)
            self._backend.write(name, file, replace=replace)

        self.retrying(from_the_start)
        with self._counting:
            self.sent += file.tell()

    def create(self, name: str, content: bytes) -> bool:
        """False if the name is taken by something else. A retry may find its own first attempt there."""
        try:
            self.write(name, content, replace=False)
        except FileExistsError:
            return self.get(name, len(content) + 1) == content
        return True

    def delete(self, names: Collection[str]) -> None:
        if names:
            self.retrying(lambda: self._backend.delete(names))

    def clear_leftovers(self, before: float) -> None:
        self.retrying(lambda: self._backend.clear_leftovers(before))

    def delete_if_possible(self, names: Collection[str]) -> None:
        """One attempt, even after an interruption."""
        with contextlib.suppress(RemoteError):
            self._backend.delete(names)

    def retrying(self, request: Callable[[], _Result]) -> _Result:
        return retrying(request, self._progress, self._deadline)


def retrying(request: Callable[[], _Result], progress: Progress, deadline: Deadline) -> _Result:
    return retry(request, jittered(PAUSES), deadline, progress)
