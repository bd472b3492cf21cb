import os
import signal
import threading

import pytest

from imaginator.deadline import Deadline
from imaginator.errors import CancelledError
from imaginator.filesystem.locks import locked
from tests.store import children


def must_wait(path, *, shared):
    deadline = Deadline()
    try:
        with locked(path, deadline, deadline.cancel, shared=shared):
            return False
    except CancelledError:
        return True


@pytest.mark.parametrize("first", [False, True])
@pytest.mark.parametrize("second", [False, True])
def test_only_shared_locks_go_together(tmp_path, first, second):
    with locked(tmp_path / "lock", Deadline(), shared=first):
        assert must_wait(tmp_path / "lock", shared=second) is not (first and second)
    assert not must_wait(tmp_path / "lock", shared=False)


def test_a_waiter_is_announced_and_goes_next(tmp_path):
    waiting, order = threading.Event(), []

    def second():
        with locked(tmp_path / "lock", Deadline(), waiting.set):
            order.append("second")

    with locked(tmp_path / "lock", Deadline()):
        (thread := threading.Thread(target=second)).start()
        assert waiting.wait(60)
        order.append("first")
    thread.join()
    assert order == ["first", "second"]


def test_a_lock_dies_with_its_holder(tmp_path):
    def die_holding_it():
        with locked(tmp_path / "lock", Deadline()):
            os.kill(os.getpid(), signal.SIGKILL)

    assert children.status_of(children.start(die_holding_it)) == -signal.SIGKILL
    assert not must_wait(tmp_path / "lock", shared=False)
