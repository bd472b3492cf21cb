"""A network namespace. It belongs to single threads and what they start, so the builder keeps its own."""

import ctypes
import os
import threading
from collections.abc import Callable
from typing import TypeVar

_Result = TypeVar("_Result")
_CLONE_NEWNET = 0x40000000

libc = ctypes.CDLL(None, use_errno=True)


def checked(result: int) -> int:
    """For a result of `libc`."""
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result


class NetworkNamespace:
    def __init__(self) -> None:
        def create() -> int:
            checked(libc.unshare(_CLONE_NEWNET))
            return os.open("/proc/thread-self/ns/net", os.O_RDONLY)

        self.descriptor = in_new_thread(create)

    def call(self, function: Callable[[], _Result]) -> _Result:
        """The sockets that it makes, and the processes that it starts, are in the namespace."""

        def inside() -> _Result:
            checked(libc.setns(self.descriptor, _CLONE_NEWNET))
            return function()

        return in_new_thread(inside)

    def close(self) -> None:
        os.close(self.descriptor)


def in_new_thread(function: Callable[[], _Result]) -> _Result:
    results: list[_Result] = []
    errors: list[Exception] = []

    def run() -> None:
        try:
            results.append(function())
        except Exception as error:
            errors.append(error)

    thread = threading.Thread(target=run)
    thread.start()
    thread.join()
    if errors:
        raise errors[0]
    return results[0]
