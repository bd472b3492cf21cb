import os
import select

import pytest

from imaginator.deadline import Deadline
from imaginator.errors import TimeLimitError
from imaginator.programs import run_program


def test_input_and_output_may_be_larger_than_a_pipe():
    done = run_program(["sh", "-c", "cat; echo no >&2; exit 3"], given=b"x" * 999_999, max_output=888_888)
    assert (done.returncode, done.stdout, done.stderr) == (3, b"x" * 888_888, b"no\n")


@pytest.mark.parametrize("limit", ["timeout", "silence"])
def test_a_session_is_killed_whole_at_its_limit(limit):
    reader, writer = os.pipe()
    with open(reader, "rb") as pipe:
        with open(writer, "wb"), pytest.raises(TimeoutError):
            run_program(
                ["sh", "-c", "sleep 99 & wait"], start_new_session=True, pass_fds=[writer], **{limit: 0.1}
            )
        assert select.select([pipe], [], [], 30)[0]


def test_output_ends_a_silence_but_does_not_put_off_a_deadline():
    with pytest.raises(TimeLimitError):
        run_program(
            ["sh", "-c", "while sleep 0.01; do echo >&2; done"], Deadline().within(1.5, "it", ""), silence=1
        )
