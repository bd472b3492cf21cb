"""The errors that the library raises. Each class has a stable exit status."""

import os
from collections.abc import Iterable
from typing import NamedTuple, Self


class Location(NamedTuple):
    """A place in a project: a path relative to its root where possible, and a line."""

    path: str
    line: int | None = None

    def __str__(self) -> str:
        return self.path if self.line is None else f"{self.path}:{self.line}"


class Problem(NamedTuple):
    """One thing that is wrong in a project: where, what, and what to do."""

    location: Location | None
    message: str
    hint: str | None = None
    warning: bool = False

    def __str__(self) -> str:
        where = f"{self.location}: " if self.location else ""
        severity = "warning: " if self.warning else ""
        hint = f"\n  hint: {self.hint}" if self.hint else ""
        return f"{where}{severity}{self.message}{hint}"

    def to_json(self) -> dict[str, object]:
        path, line = self.location or (None, None)
        severity = "warning" if self.warning else "error"
        return {"severity": severity, "path": path, "line": line, "message": self.message, "hint": self.hint}


class News(Problem):
    """A warning that a run from cron prints too, though it keeps quiet about others."""


class Outage(Problem):
    """An error that lies with a server, and not with the project."""


class ImaginatorError(Exception):
    """The work failed."""

    exit_status = 1

    def __init__(self, message: str, hint: str | None = None) -> None:
        super().__init__(message)
        self.message = message
        self.hint = hint

    def __str__(self) -> str:
        return f"{self.message}\n  hint: {self.hint}" if self.hint else self.message

    @classmethod
    def from_os_error(cls, error: OSError) -> Self:
        named = isinstance(error.filename, str | bytes | os.PathLike)
        where = f"{os.fsdecode(error.filename)[:500]}: " if named else ""
        return cls(f"{where}{error.strerror or error}")


class UsageError(ImaginatorError):
    """The request makes no sense, so nothing was done."""

    exit_status = 2

    def reworded(self, message: str, hint: str | None) -> "UsageError":
        return (UnreachableError if isinstance(self, UnreachableError) else UsageError)(message, hint)

    def as_problem(self, location: Location | None, subject: str) -> Problem:
        kind = Outage if isinstance(self, UnreachableError) else Problem
        return kind(location, f"{subject}: {self.message}", self.hint)


class UnreachableError(UsageError):
    """A server that has a part of the project does not answer. The same command may work later."""

    exit_status = 1


class InvalidProjectError(UsageError):
    """The project has at least one error. `problems` also holds its warnings."""

    def __init__(self, problems: Iterable[Problem]) -> None:
        self.problems = tuple(problems)
        super().__init__("\n".join(map(str, self.problems)))
        errors = [problem for problem in self.problems if not problem.warning]
        if errors and all(isinstance(error, Outage) for error in errors):
            self.exit_status = UnreachableError.exit_status


class TransientError(ImaginatorError):
    """Another attempt may well succeed, so `retry` makes one."""

    retry_after = 0
    """The seconds that a server asks to be left alone."""


class TreeError(ImaginatorError):
    """A path cannot be read or written in an image's tree."""


class StoreError(ImaginatorError):
    """The store cannot be read or written."""


class ImageNotFoundError(StoreError):
    """The store has no image of that name or stream."""


class ExportError(ImaginatorError):
    """An image cannot be written in that format or place."""


class AuditError(ImaginatorError):
    """Advisories cannot be read, or do not answer the question."""


class SandboxError(ImaginatorError):
    """This machine cannot run a step, whatever the step is."""


class BuildError(ImaginatorError):
    """A step failed."""

    output: tuple[str, ...] | None = None
    """The lines that show why, where those are not simply the step's last."""


class TimeLimitError(BuildError):
    """A build or a test ran past its time limit."""


class CancelledError(ImaginatorError):
    """The work was interrupted."""

    exit_status = 130

    def __init__(self) -> None:
        super().__init__("interrupted")
