import pytest

from imaginator.engine.progress.events import Failure, StepOutput
from imaginator.errors import BuildError
from imaginator.image.entry import empty_directory
from imaginator.image.record import Package
from imaginator.server.workers.messages import LogPiece, Made, decode_message, encode_message


@pytest.mark.parametrize(
    "message",
    [
        StepOutput("app", "a step", "é\r\x0b\u2028 \udcff"),
        LogPiece("one\ntwo"),
        Failure("it failed", "a hint", "a step", ("a line",)),
        Made(empty_directory(), (Package("nginx", "1.22", 7),), 1.5),
    ],
)
def test_a_message_is_one_line_and_comes_back_the_same(message):
    [line] = encode_message(message).splitlines()
    assert decode_message(line) == message


@pytest.mark.parametrize("line", [b'{"event": "later"}', b'{"later": 1}'])
def test_a_kind_from_a_later_release_is_left_out(line):
    assert decode_message(line) is None


@pytest.mark.parametrize(
    "line", [b"{", b'{"event": "step_output"}', b'{"root": "00", "packages": [], "age": 0}']
)
def test_a_broken_message_fails_the_build(line):
    with pytest.raises(BuildError, match="cannot be read"):
        decode_message(line)
