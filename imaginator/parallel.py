"""Work on other threads, in order and in bounded memory."""

import itertools
import os
from collections import deque
from collections.abc import Callable, Generator, Iterable
from typing import TypeVar

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_MAX_THREADS = 8  # One thread cannot feed more.


def map_in_threads(
    function: Callable[[_Item], _Result], items: Iterable[_Item], threads: int | None = None
) -> Generator[_Result, None, None]:
    """Like `map`, reading only a few items ahead. With one thread, the calls are also made in order."""
    items = iter(items)
    first = list(itertools.islice(items, 2))
    if len(first) < 2:
        yield from map(function, first)
        return
    # The import takes longer than a small commit does.
    from concurrent.futures import Future, ThreadPoolExecutor

    threads = threads or min(len(os.sched_getaffinity(0)), _MAX_THREADS)
    running: deque[Future[_Result]] = deque()
    pool = ThreadPoolExecutor(threads)
    try:
        for item in itertools.chain(first, items):
            running.append(pool.submit(function, item))
            while running and (running[0].done() or len(running) > 2 * threads + 2):
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
