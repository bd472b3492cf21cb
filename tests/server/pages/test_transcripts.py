import contextlib

import pytest

from imaginator.engine.progress import events
from imaginator.engine.progress.event_json import encode_event
from imaginator.server.pages.transcripts import KEPT_LINES, Transcripts
from imaginator.server.queue.logs import Logs

START = [
    events.RunStarted(("a", "b")),
    events.StreamStarted("a", "new"),
    events.StepStarted("a", "run", "why"),
]


@pytest.fixture
def after(tmp_path):
    """Adds events to one log, and returns its parts."""
    logs = Logs(tmp_path, 10**9)
    transcripts = Transcripts(logs)

    def add(*news, is_over=False):
        with contextlib.closing(logs.writer(1)) as writer:
            for event in news:
                writer.write(encode_event(event))
        with transcripts.reading(1, is_over=is_over) as transcript:
            return transcript.parts

    return add


def test_each_line_is_read_once_and_the_last_are_kept(after):
    after(*START, events.StepOutput("a", "run", "first"))
    [step] = after(*(events.StepOutput("a", "run", str(n)) for n in range(KEPT_LINES)))["a"].steps
    assert (step.line_count, list(step.lines)) == (KEPT_LINES + 1, [str(n) for n in range(KEPT_LINES)])


def test_a_step_that_starts_again_is_one_step_with_the_later_reason(after):
    parts = after(*START, events.StepStarted("a", "run", "outdated"), events.StepFinished("a", "run", 2))
    assert [(step.state, step.reason) for step in parts["a"].steps] == [("ran", "outdated")]


def test_nothing_runs_in_a_build_that_was_cut_short(after):
    parts = after(*START, is_over=True)
    assert [parts["a"].state, parts["a"].steps[0].state, parts["b"].state] == ["stopped"] * 3


def test_a_restarted_build_begins_afresh(after):
    assert not after(*START, START[0])["a"].steps


@pytest.mark.parametrize(
    ("logged", "evidence"), [("the cause", []), ("before the log was full", ["the cause"])]
)
def test_the_lines_of_a_failure_are_shown_once(after, logged, evidence):
    end = events.StreamFinished(
        "a", events.Status.FAILED, failure=events.Failure("no", output=("the cause",))
    )
    assert after(*START, events.StepOutput("a", "run", logged), end)["a"].evidence == evidence
