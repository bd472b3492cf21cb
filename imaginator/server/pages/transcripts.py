"""Sorts a build's events by stream and step. A page that watches a build costs only the new events."""

import contextlib
import functools
import json
import threading
from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

from imaginator.engine.progress import events
from imaginator.engine.progress.event_json import decode_event
from imaginator.server.builds import Outcome
from imaginator.server.queue.logs import Logs, as_on_a_terminal

KEPT_LINES = 500
_KEPT_NOTES = 50
_KEPT_TRANSCRIPTS = 8


@dataclass
class StepTranscript:
    name: str
    reason: str = ""
    state: str = "running"
    seconds: float = 0.0
    lines: deque[str] = field(default_factory=lambda: deque(maxlen=KEPT_LINES))
    """The last ones."""
    line_count: int = 0


@dataclass
class Part:
    """What a build did for one stream."""

    label: str
    state: str = "queued"
    reason: str = ""
    steps: list[StepTranscript] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    result: events.StreamFinished | None = None

    @classmethod
    def of(cls, outcome: Outcome) -> Self:
        """Without steps."""
        error = outcome.error
        failure = events.Failure(error.message, error.hint, output=outcome.output) if error else None
        result = events.StreamFinished(
            outcome.label, outcome.status, outcome.seconds, outcome.image, failure=failure
        )
        return cls(outcome.label, outcome.status, result=result)

    @property
    def evidence(self) -> list[str]:
        """The lines that show why it failed, unless its last step ends with them. A full log lacks them."""
        failure = self.result and self.result.failure
        lines = list(map(as_on_a_terminal, failure.output)) if failure else []
        return [] if self.steps and list(self.steps[-1].lines)[-len(lines) :] == lines else lines

    def step(self, name: str) -> StepTranscript:
        """The one that runs, or else a new one."""
        if not self.steps or (self.steps[-1].name, self.steps[-1].state) != (name, "running"):
            self.end_step("stopped")
            self.steps.append(StepTranscript(name))
        return self.steps[-1]

    def end_step(self, state: str) -> None:
        if self.steps and self.steps[-1].state == "running":
            self.steps[-1].state = state


class Transcript:
    def __init__(self) -> None:
        self.parts: dict[str, Part] = {}
        self.notes: deque[str] = deque(maxlen=_KEPT_NOTES)
        self.offset = 0
        self.lock = threading.Lock()

    def add(self, fields: Mapping[str, Any]) -> None:
        if fields["event"] == "notice":
            self.notes.append(fields["message"])
        match decode_event(fields):
            case events.RunStarted(labels):
                self.parts = {label: Part(label) for label in labels}
            case events.ProblemFound(problem, label):
                (self._part(label).warnings if label else self.notes).append(str(problem))
            case events.StreamWaiting(label):
                self._part(label).reason = "waiting for another build of this stream"
            case events.StreamStarted(label, reason):
                part = self._part(label)
                part.end_step("stopped")
                part.state, part.reason = "building", reason
            case events.StepStarted(label, name, reason):
                self._part(label).step(name).reason = reason
            case events.StepOutput(label, name, line):
                step = self._part(label).step(name)
                step.lines.append(as_on_a_terminal(line))
                step.line_count += 1
            case events.StepFinished(label, name, seconds, reused, replayed):
                step = self._part(label).step(name)
                step.state, step.seconds = "replayed" if replayed else "cached" if reused else "ran", seconds
            case events.StreamFinished(label) as result:
                part = self._part(label)
                part.end_step("failed" if result.failure else "stopped")
                part.state, part.result = result.status, result

    def end(self) -> None:
        """A build that is cancelled, or dies, says nothing more of its streams."""
        for part in self.parts.values():
            if part.result is None:
                part.end_step("stopped")
                part.state = "stopped"

    def _part(self, label: str) -> Part:
        return self.parts.setdefault(label, Part(label))


class Transcripts:
    def __init__(self, logs: Logs) -> None:
        self._logs = logs
        self._of = functools.lru_cache(_KEPT_TRANSCRIPTS)(lambda number: Transcript())

    @contextlib.contextmanager
    def reading(self, number: int, *, is_over: bool) -> Iterator[Transcript]:
        """It does not change during the block."""
        transcript = self._of(number)
        with transcript.lock:
            while lines := self._logs.read(number, transcript.offset):
                transcript.offset += len(lines)
                for line in lines.splitlines():
                    transcript.add(json.loads(line))
            if is_over:
                transcript.end()
            yield transcript
