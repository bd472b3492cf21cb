"""Turns the system's errors into the store's."""

import contextlib
import errno
from collections.abc import Iterator

from imaginator.errors import StoreError

_NO_ROOM = "free some space, or choose another store with --store"
_NOT_ALLOWED = "run as the store's owner, or choose another store with --store"
_HINTS: dict[int | None, str] = {
    errno.ENOSPC: _NO_ROOM,
    errno.EDQUOT: _NO_ROOM,
    errno.EACCES: _NOT_ALLOWED,
    errno.EPERM: _NOT_ALLOWED,
    errno.EROFS: _NOT_ALLOWED,
}


@contextlib.contextmanager
def trying_to(action: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise failure_to(action, error) from error


def failure_to(action: str, error: OSError) -> StoreError:
    return StoreError(f"cannot {action}: {StoreError.from_os_error(error)}", _HINTS.get(error.errno))
