"""Tries again what may well succeed in a moment."""

import random
from collections.abc import Callable, Iterable
from typing import TypeVar

from imaginator.deadline import Deadline
from imaginator.errors import TransientError
from imaginator.progress import Notice, Progress, silent

_Result = TypeVar("_Result")
_LONGEST_RETRY_AFTER = 60


def retry(
    attempt: Callable[[], _Result],
    pauses: Iterable[float],
    deadline: Deadline,
    progress: Progress = silent,
    is_transient: Callable[[Exception], bool] = lambda error: isinstance(error, TransientError),
) -> _Result:
    """Makes one attempt more than there are `pauses`, at most. The last one's error is raised as it is."""
    deadline.check()
    for pause in pauses:
        try:
            return attempt()
        except Exception as error:
            if not is_transient(error):
                raise
            progress(Notice(f"{getattr(error, 'message', error)}; trying again"))
            asked = error.retry_after if isinstance(error, TransientError) else 0
            deadline.sleep(max(pause, min(asked, _LONGEST_RETRY_AFTER)))
    return attempt()


def jittered(pauses: Iterable[float]) -> list[float]:
    """Clients that were turned away together must not come back together."""
    return [pause * random.uniform(0.5, 1.5) for pause in pauses]
