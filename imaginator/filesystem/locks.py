"""Locks between processes and threads. The kernel releases them when their holder dies."""

import contextlib
import fcntl
import os
from collections.abc import Callable, Iterator
from pathlib import Path

from imaginator.deadline import Deadline


def try_lock(descriptor: int, *, shared: bool = False) -> bool:
    try:
        fcntl.flock(descriptor, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


@contextlib.contextmanager
def locked(
    path: Path, deadline: Deadline, on_wait: Callable[[], None] | None = None, *, shared: bool = False
) -> Iterator[None]:
    """Holds the lock of `path`, a file that is made if missing and never removed."""
    descriptor = os.open(path, os.O_RDONLY | os.O_CREAT, 0o644)
    try:
        if not try_lock(descriptor, shared=shared):
            if on_wait:
                on_wait()
            while not try_lock(descriptor, shared=shared):
                deadline.sleep(0.02)
        yield
    finally:
        os.close(descriptor)


@contextlib.contextmanager
def opened(path: Path) -> Iterator[int]:
    """A descriptor of a file or a directory, to lock."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        yield descriptor
    finally:
        os.close(descriptor)
