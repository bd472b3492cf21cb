"""Scratch space: one locked directory for each running build. Whatever is not locked is a leftover."""

import contextlib
import itertools
import os
import time
from collections.abc import Iterator
from pathlib import Path

from imaginator.deadline import Deadline
from imaginator.filesystem.directories import list_directory, make_plain_directory, remove_trees
from imaginator.filesystem.locks import locked, opened, try_lock


def leases_in(space: Path) -> list[Path]:
    """Nothing else is ever removed, whatever directory was named as the cache."""
    return [space / name for name in list_directory(space) if name[:19].isdecimal() and name[19:20] == "-"]


class Scratch:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._numbers = itertools.count()

    def new_directory(self, mode: int = 0o700) -> Path:
        path = self.path / str(next(self._numbers))
        path.mkdir()
        path.chmod(mode)
        return path


class ScratchSpace:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._lock = path.with_suffix(".lock")
        with contextlib.suppress(FileExistsError):
            make_plain_directory(path)

    @contextlib.contextmanager
    def lease(self) -> Iterator[Scratch]:
        with contextlib.ExitStack() as stack:
            # Nobody may look between the directory's creation and its lock.
            with locked(self._lock, Deadline()):
                path = self._path / f"{time.time_ns()}-{os.getpid()}"
                make_plain_directory(path)
                try_lock(stack.enter_context(opened(path)))
            stack.callback(remove_trees, path)
            yield Scratch(path)

    def oldest_lease(self) -> float:
        """When the oldest running build began, or now if none is running."""
        now = time.time()
        with self._survey() as (running, _):
            return min([now, *(int(path.name.partition("-")[0]) / 1e9 for path in running)])

    def clear_leftovers(self) -> None:
        with self._survey() as (_, abandoned):
            remove_trees(*abandoned)

    @contextlib.contextmanager
    def _survey(self) -> Iterator[tuple[list[Path], list[Path]]]:
        running: list[Path] = []
        abandoned: list[Path] = []
        with locked(self._lock, Deadline()):
            for path in leases_in(self._path):
                with contextlib.suppress(FileNotFoundError), opened(path) as descriptor:
                    (abandoned if try_lock(descriptor) else running).append(path)
        yield running, abandoned
