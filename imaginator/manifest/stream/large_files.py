"""Remembers what was found in a large file, so that a build need not read it while it is unchanged."""

import os
import time
from collections.abc import Callable
from typing import Any

from imaginator.memo import Memo

LARGE_BYTES = 1 << 20
# File times are coarse: a file that has just been written can be written again and keep them.
SETTLED_SECONDS = 2


def recall(memo: Memo | None, topic: str, path: bytes, read: Callable[[], Any]) -> Any:
    """Returns `read()`, which must give JSON values that depend on `topic` and the file's content alone."""
    if memo is None:
        return read()
    status = os.lstat(path)
    if status.st_size < LARGE_BYTES or time.time() - status.st_ctime < SETTLED_SECONDS:
        return read()
    identity = (status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    return memo.recall(topic, repr(identity).encode(), read)
