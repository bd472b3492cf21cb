import itertools
import threading

import pytest

from imaginator.parallel import map_in_threads


@pytest.mark.parametrize("count", [0, 1, 2, 100])
def test_results_keep_their_order(count):
    assert list(map_in_threads(str, range(count), threads=3)) == [str(n) for n in range(count)]


def test_calls_run_at_the_same_time():
    both = threading.Barrier(2, timeout=60)
    assert sorted(map_in_threads(lambda _: both.wait(), range(2), threads=2)) == [0, 1]


def test_it_reads_only_a_little_ahead_and_leaves_no_thread():
    threads, endless = threading.active_count(), itertools.count()
    results = map_in_threads(str, endless, threads=2)
    assert next(results) == "0"
    results.close()
    assert next(endless) <= 7
    assert threading.active_count() == threads


def test_an_error_in_a_thread_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        list(map_in_threads(lambda n: 1 / n, [2, 1, 0, 3]))
