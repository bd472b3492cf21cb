"""A build as one line for each event: the view for pipes, CI logs and cron."""

import enum

from imaginator.cli.views import sentences
from imaginator.cli.views.text import say
from imaginator.engine.progress import events
from imaginator.errors import News
from imaginator.units import format_duration


class Verbosity(enum.IntEnum):
    FAILURES = 0
    NEWS = 1
    """New images, failures and updates that are newly missed. A run with none says nothing."""
    STEPS = 2
    ALL_OUTPUT = 3


class PlainView:
    """One line for each event."""

    def __init__(self, verbosity: Verbosity) -> None:
        self._verbosity = verbosity

    def __call__(self, event: events.Event) -> None:
        level, lines = _lines(event)
        if level <= self._verbosity:
            for line in lines:
                say(line)


def _lines(event: events.Event) -> tuple[Verbosity, list[str]]:
    match event:
        case events.RunStarted():
            return Verbosity.STEPS, []
        case events.ProblemFound(problem, None):
            return Verbosity.STEPS, [str(problem)]
        case events.ProblemFound(problem, stream):
            return Verbosity.NEWS if isinstance(problem, News) else Verbosity.STEPS, [f"{stream}: {problem}"]
        case events.StreamWaiting(stream):
            return Verbosity.STEPS, [f"{stream}: waiting for another build of it"]
        case events.StreamStarted(stream, reason):
            return Verbosity.STEPS, [f"{stream}: started ({reason})"]
        case events.StepStarted(stream, step, reason):
            return Verbosity.STEPS, [f"{stream}: {step} ({reason})"]
        case events.StepOutput(stream, _, line):
            return Verbosity.ALL_OUTPUT, [f"{stream}:   | {line}"]
        case events.StepFinished(stream, step, seconds, reused, replayed):
            how = "replayed" if replayed else "reused" if reused else format_duration(seconds)
            return Verbosity.STEPS, [f"{stream}: {step}: {how}"]
        case events.ShellOpening(stream, failure):
            opening = f"{stream}: opening a shell where it failed; nothing that you change is kept"
            return Verbosity.FAILURES, [*sentences.failure_lines(stream, failure), opening]
        case events.StreamFinished(stream, status):
            levels = {events.Status.FAILED: Verbosity.FAILURES, events.Status.BUILT: Verbosity.NEWS}
            lines = [
                f"{stream}: {sentences.outcome(event)}",
                *(f"  {line}" for line in sentences.details(event)),
            ]
            return levels.get(status, Verbosity.STEPS), lines
        case events.RunFinished():
            return Verbosity.STEPS if event.succeeded else Verbosity.FAILURES, sentences.summary(event)
