"""One JSON object for each event, through structlog."""

import sys
from typing import Any

import structlog

from imaginator.engine.progress import events
from imaginator.engine.progress.event_json import encode_event
from imaginator.errors import ImaginatorError, InvalidProjectError


def json_logger() -> Any:
    return structlog.wrap_logger(
        structlog.WriteLogger(sys.stderr),
        processors=[
            structlog.processors.add_log_level,
            structlog.processors.TimeStamper(fmt="iso", utc=True),
            structlog.processors.JSONRenderer(),
        ],
    )


class JsonView:
    def __init__(self) -> None:
        self._logger = json_logger()

    def __call__(self, event: events.Event) -> None:
        getattr(self._logger, _level(event))(**encode_event(event))


def log_error(error: ImaginatorError) -> None:
    view = JsonView()
    for problem in error.problems if isinstance(error, InvalidProjectError) else ():
        view(events.ProblemFound(problem))
    json_logger().error("error", message=error.message, hint=error.hint, exit_status=error.exit_status)


def _level(event: events.Event) -> str:
    match event:
        case events.ProblemFound(problem):
            return "warning" if problem.warning else "error"
        case events.StreamFinished(status=events.Status.FAILED) | events.RunFinished(succeeded=False):
            return "error"
        case events.StepOutput():
            return "debug"
    return "info"
