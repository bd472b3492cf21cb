"""Remembers the results of pure functions on disk, so that a short build need not import their libraries.

Importing jsonschema, pyyaml and networkx takes longer than a whole cached build. A result is filed under
the digest of its inputs and of the installed code, so it can never be out of date.
"""

import contextlib
import functools
import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from blake3 import blake3

from imaginator.filesystem.atomic_file import replacing

MAX_RESULTS = 20_000
# Any result may come of these packages. Looking at all the others too would slow every build.
_COMMON_CODE = ("filesystem", "image", "manifest")


class Memo:
    """Without a directory, or with one that cannot be written, it remembers nothing."""

    def __init__(self, directory: Path | None = None) -> None:
        self._directory = directory
        self._trimmed = False

    def recall(
        self, topic: str, inputs: bytes, compute: Callable[[], Any], code: tuple[str, ...] = ()
    ) -> Any:
        """Returns `compute()` as it reads back from JSON. It must depend on `topic` and `inputs` alone.

        `code` names the folders of the further packages that it runs.
        """
        if self._directory is None:
            return json.loads(json.dumps(compute()))
        identity = b"".join(map(_code_identity, ("", *_COMMON_CODE, *code)))
        path = self._directory / blake3(identity + topic.encode() + b"\0" + inputs).hexdigest()
        with contextlib.suppress(OSError, ValueError):
            return json.loads(path.read_bytes())
        text = json.dumps(compute())
        with contextlib.suppress(OSError):
            self._directory.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._trim(self._directory)
            with replacing(path) as file:
                file.write(text.encode())
        return json.loads(text)

    def _trim(self, directory: Path) -> None:
        if self._trimmed:
            return
        self._trimmed = True
        if len(os.listdir(directory)) > MAX_RESULTS:
            for result in sorted(os.scandir(directory), key=lambda r: r.stat().st_mtime)[: -MAX_RESULTS // 2]:
                os.unlink(result)


def memo_in(cache_directory: Path) -> Memo:
    return Memo(cache_directory / "memo")


@functools.cache
def _code_identity(package: str) -> bytes:
    """With no package, that of the modules beside this one."""
    hasher = blake3()
    for folder, subfolders, names in os.walk(f"{os.path.dirname(__file__)}/{package}"):
        subfolders[:] = sorted(name for name in subfolders if package and name != "__pycache__")
        for name in sorted(names):
            status = os.stat(f"{folder}/{name}")
            hasher.update(os.fsencode(f"{name} {status.st_size} {status.st_mtime_ns}\n"))
    return hasher.digest()
