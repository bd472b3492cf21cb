"""What `outdated` and `audit` say of the newest images. A process of its own asks after each cycle."""

import contextlib
import threading
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from typing import Any

from pydantic import ValidationError

from imaginator.audit.severity import Severity
from imaginator.errors import CancelledError, ImaginatorError
from imaginator.server.build_process import BuildProcess
from imaginator.server.builds import Value, now
from imaginator.server.history import History
from imaginator.server.options import Site
from imaginator.server.project.last_good import LastGood


class CheckTask(Value):
    site: Site
    secrets: dict[str, str]
    last_good: LastGood
    runtime: str | None
    max_source_age: float


class ImageCheck(Value):
    image: str
    stream: str
    arch: str
    updates: int
    """How many newer versions its sources offer."""
    fixable: dict[str, int]
    """By severity, the findings that have a fix and are not accepted."""
    unfixed: int
    """How many findings have no fix and are not accepted."""
    not_judged: list[str]
    """Why there may be more updates or findings."""

    @property
    def urgency(self) -> tuple[int, ...]:
        return (
            *(self.fixable.get(str(it), 0) for it in reversed(Severity)),
            self.updates,
            len(self.not_judged),
        )

    @property
    def needs_attention(self) -> bool:
        return any(self.urgency)


class CheckSummary(Value):
    finished: datetime
    images: list[ImageCheck]
    warnings: list[str]
    turned_off: Sequence[str] = ()
    """Which of `audit` and `outdated` the settings kept from running."""


class CheckAnswer(Value):
    """A line from the process."""

    check: ImageCheck | None = None
    updates: Sequence[dict[str, Any]] = ()
    findings: Sequence[dict[str, Any]] = ()
    """Both as in the JSON of the commands."""
    warning: str | None = None
    turned_off: Sequence[str] = ()
    error: str | None = None


class Checks:
    """The details stay in the history, since hundreds of images may have hundreds of findings each."""

    def __init__(self, history: History) -> None:
        self._history = history
        self._lock = threading.Lock()
        self._process: BuildProcess | None = None
        self._is_stopped = False
        known = history.note("checks")
        self.summary = CheckSummary.model_validate(known) if known else None

    def run(self, task: CheckTask) -> None:
        """If it fails, the last results stay."""
        images, warnings, turned_off = [], [], list[str]()
        for answer in self._answers(task):
            if answer.error:
                raise ImaginatorError(answer.error)
            if answer.check:
                self._history.set_note(_note_of(answer.check), answer.model_dump(mode="json"))
                images.append(answer.check)
            warnings += [answer.warning] if answer.warning else []
            turned_off += answer.turned_off
        for gone in {*map(_note_of, self._images())} - {*map(_note_of, images)}:
            self._history.set_note(gone, None)
        self.summary = CheckSummary(finished=now(), images=images, warnings=warnings, turned_off=turned_off)
        self._history.set_note("checks", self.summary.model_dump(mode="json"))

    def stop(self) -> None:
        with self._lock:
            self._is_stopped = True
            if self._process:
                self._process.stop()

    def details(self, image: str) -> CheckAnswer | None:
        """None unless it was among the newest at the last check."""
        notes = (self._history.note(_note_of(it)) for it in self._images() if it.image == image)
        return next((CheckAnswer.model_validate(it) for it in notes if it["check"]["image"] == image), None)

    def fixable_findings(self) -> Iterator[tuple[str, Mapping[str, Any]]]:
        """Each with its stream."""
        for check in (it for it in self._images() if it.fixable):
            findings = (self._history.note(_note_of(check)) or {}).get("findings", ())
            yield from ((check.stream, finding) for finding in findings if finding["fixable"])

    def _images(self) -> list[ImageCheck]:
        return self.summary.images if self.summary else []

    def _answers(self, task: CheckTask) -> Iterator[CheckAnswer]:
        with self._lock:
            if self._is_stopped:
                raise CancelledError
            process = self._process = BuildProcess("imaginator.server.status.check_process")
        try:
            for line in process.ask(task.model_dump_json().encode() + b"\n"):
                with contextlib.suppress(ValidationError):  # Cut short, which the status will tell.
                    yield CheckAnswer.model_validate_json(line)
            process.wait()
        finally:
            self._process = None
            status = process.close()
        if status:
            raise (
                CancelledError
                if self._is_stopped
                else ImaginatorError(f"its process ended with status {status}")
            )


def _note_of(check: ImageCheck) -> str:
    return f"check {check.arch} {check.stream}"
