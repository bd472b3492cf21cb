"""Reports one stream's build: to the run's listener, and to the log that is stored with its image."""

import re
import threading
import time
from collections import deque
from collections.abc import Callable
from pathlib import Path

from imaginator.engine.progress import events
from imaginator.errors import BuildError, ImaginatorError, Problem
from imaginator.manifest.project.secrets import Secrets, cover
from imaginator.terminals import ESCAPE_SEQUENCE
from imaginator.units import format_duration

MAX_LOG_BYTES = 64 << 20
_TAIL_LINES, _TAIL_CHARACTERS = 1000, 128 << 10
FAILURE_LINES = 20
_MAX_HELD_LINES = 10_000


class LineMasker:
    """Holds back lines for as long as they end in what may be the start of a secret."""

    def __init__(self, secrets: Secrets, output: Callable[[str], None]) -> None:
        self._secrets = secrets
        self._output = output
        self._held: list[str] = []

    def feed(self, line: str) -> None:
        if not self._secrets.forms:
            self._output(cover(line, ()))
            return
        # Views drop colours, which would join the parts of a secret that `grep --color` has marked.
        self._held.append(re.sub(ESCAPE_SEQUENCE, "", line))
        if len(self._held) > _MAX_HELD_LINES or not self._may_go_on("".join(self._held)):
            self.flush()

    def flush(self) -> None:
        lines, self._held = self._held, []
        spans, start = list(self._secrets.spans("".join(lines))), 0
        for line in lines:
            end = start + len(line)
            own = [(max(a, start) - start, min(b, end) - start) for a, b in spans if a < end and b > start]
            self._output(cover(line, own) if line else line)
            start = end

    def _may_go_on(self, text: str) -> bool:
        for form in self._secrets.forms:
            start = text.find(form[0], max(0, len(text) - len(form) + 1))
            while start >= 0:
                if form.startswith(text[start:]):
                    return True
                start = text.find(form[0], start + 1)
        return False


class BuildLog:
    def __init__(
        self, label: str, listener: events.Listener, log_path: Path, secrets: Secrets | None = None
    ) -> None:
        self._secrets = secrets or Secrets()
        self._masker = LineMasker(self._secrets, self._masked_output)
        self.log_path = log_path
        self._label = label
        self.emit = listener
        self._log = log_path.open("w", encoding="utf-8", errors="backslashreplace", buffering=1)
        self._room = MAX_LOG_BYTES
        self._tail: deque[str] = deque(maxlen=_TAIL_LINES)
        """Of the step's output, once there is no more room."""
        self._unwritten = 0
        self._step: str | None = None
        self._step_started = 0.0
        self._last_lines: deque[str] = deque(maxlen=FAILURE_LINES)
        self._lock = threading.Lock()

    def close(self) -> None:
        self._flush()
        self._log.close()

    def note(self, text: str) -> None:
        """For the log alone."""
        self._log.write(self._secrets.mask(text) + "\n")

    def start(self, step: str, reason: str) -> None:
        self._flush()
        if step != self._step:
            self._step, self._step_started = step, time.monotonic()
        self._last_lines.clear()
        self._send(f"==> {step} ({reason})", events.StepStarted(self._label, step, reason))

    def output(self, line: str) -> None:
        with self._lock:
            self._masker.feed(line)

    def finish(
        self, step: str, *, reused: bool = False, replayed: bool = False, differences: tuple[str, ...] = ()
    ) -> None:
        self._flush()
        seconds = time.monotonic() - self._step_started if step == self._step else 0.0
        self._step = None
        how = "replayed" if replayed else "reused" if reused else f"done in {format_duration(seconds)}"
        self._send(
            f"==> {step}: {how}",
            events.StepFinished(self._label, step, seconds, reused, replayed, differences),
        )

    def warn(self, problem: Problem) -> None:
        problem = self._secrets.mask_problem(problem)
        self._send(str(problem), events.ProblemFound(problem, self._label))

    def failure(self, error: ImaginatorError) -> events.Failure:
        """Blames the step that is running, if one is."""
        self._flush()
        self.note(f"==> {self._step or 'the build'} failed: {error}")
        chosen = error.output if isinstance(error, BuildError) else None
        mask, lines = self._secrets.mask, chosen or (self._last_lines if self._step else ())
        return events.Failure(
            mask(error.message), error.hint and mask(error.hint), self._step, (*map(mask, lines),)
        )

    def _flush(self) -> None:
        with self._lock:
            self._masker.flush()
            if self._tail:
                text = "\n".join(self._tail)
                if len(text) > _TAIL_CHARACTERS or self._unwritten > len(self._tail):
                    self._log.write("[the log is full: only the end of this step's further output is kept]\n")
                self._log.write(text[-_TAIL_CHARACTERS:] + "\n")
                self._tail.clear()
                self._unwritten = 0

    def _masked_output(self, line: str) -> None:
        self._last_lines.append(line)
        if self._room > 0:
            self._room -= len(line.encode(errors="backslashreplace")) + 1
        if self._room > 0:
            self._log.write(line + "\n")
        else:
            self._tail.append(line)
            self._unwritten += 1
        self.emit(events.StepOutput(self._label, self._step or "", line))

    def _send(self, text: str, event: events.Event) -> None:
        self.note(text)
        self.emit(event)
