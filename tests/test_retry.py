import pytest

from imaginator.deadline import Deadline
from imaginator.errors import CancelledError, TransientError, UsageError
from imaginator.retry import retry


class Clock(Deadline):
    slept = ()

    def sleep(self, seconds):
        self.slept += (seconds,)


def failing(*errors):
    left = list(errors)

    def attempt():
        if left:
            raise left.pop(0)
        return "done"

    return attempt


def busy(retry_after=0):
    error = TransientError("busy")
    error.retry_after = retry_after
    return error


def test_it_pauses_as_long_as_a_server_asks_up_to_a_minute():
    clock, notices = Clock(), []
    assert retry(failing(busy(), busy(5), busy(999)), (1, 2, 3), clock, notices.append) == "done"
    assert clock.slept == (1, 5, 60)
    assert [notice.message for notice in notices] == ["busy; trying again"] * 3


def test_the_last_error_is_raised():
    with pytest.raises(TransientError, match="last"):
        retry(failing(busy(), TransientError("last")), (1,), Clock())


def test_another_error_is_raised_at_once_unless_the_caller_calls_it_transient():
    with pytest.raises(UsageError):
        retry(failing(UsageError("no")), (1,), Clock())
    assert retry(failing(UsageError("no")), (1,), Clock(), is_transient=lambda error: True) == "done"


def test_cancelled_work_makes_no_attempt():
    deadline = Deadline()
    deadline.cancel()
    with pytest.raises(CancelledError):
        retry(failing(), (), deadline)
