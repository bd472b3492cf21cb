"""What long work on a store or a remote tells its caller. It may do so from several threads."""

from collections.abc import Callable
from typing import NamedTuple


class Advanced(NamedTuple):
    task: str
    done: int
    total: int
    """Both in bytes. A task is first reported with none done."""


class Notice(NamedTuple):
    message: str


class UrgentNotice(Notice):
    """One that a run from cron prints too."""


Progress = Callable[[Advanced | Notice], None]


def silent(event: Advanced | Notice) -> None:
    """The `Progress` of a caller who shows none."""


def only_urgent(progress: Progress) -> Progress:
    return lambda event: progress(event) if isinstance(event, UrgentNotice) else None


class Meter:
    """Counts the bytes of one task, and reports each hundredth of them."""

    def __init__(self, progress: Progress, task: str, total: int) -> None:
        self._progress, self._task, self._total = progress, task, total
        self._done = self._reported = 0
        if total:
            progress(Advanced(task, 0, total))

    def add(self, size: int) -> None:
        self._done = min(self._done + size, self._total)
        step = self._done - self._reported
        if step and (step * 100 >= self._total or self._done == self._total):
            self._reported = self._done
            self._progress(Advanced(self._task, self._done, self._total))
