"""What the server knows of a build. These values are also its stored history and its API's JSON."""

import enum
from datetime import UTC, datetime
from typing import Annotated, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, StringConstraints, WithJsonSchema
from pydantic_core import PydanticCustomError

from imaginator.engine.progress.events import Status
from imaginator.engine.request import DEFAULT_MAX_SOURCE_AGE
from imaginator.errors import UsageError
from imaginator.units import parse_duration

_CENTURY = 100 * 365 * 86400
_Name = Annotated[str, StringConstraints(pattern=r"^[^\x00-\x1f\x7f]+$", max_length=1000)]
_VariableName = Annotated[str, StringConstraints(pattern="^[A-Za-z_][A-Za-z0-9_]*$", max_length=200)]
_VariableValue = Annotated[str, StringConstraints(pattern=r"^[^\x00]*$", max_length=10_000)]


def _seconds_in(value: object) -> object:
    """Text that is only a number is left to pydantic."""
    if not isinstance(value, str) or not value.strip()[-1:].isalpha():
        return value
    try:
        return parse_duration(value)
    except UsageError as error:
        raise PydanticCustomError("duration", "it is not a duration: {hint}", {"hint": error.hint}) from None


_AS_TEXT_TOO = WithJsonSchema(
    {"anyOf": [{"type": "number", "minimum": 0, "maximum": _CENTURY}, {"type": "string"}]}
)
Seconds = Annotated[float, Field(ge=0, le=_CENTURY), BeforeValidator(_seconds_in), _AS_TEXT_TOO]
_SomeSeconds = Annotated[float, Field(gt=0, le=_CENTURY), BeforeValidator(_seconds_in), _AS_TEXT_TOO]


def now() -> datetime:
    return datetime.now(UTC)


class Value(BaseModel):
    model_config = ConfigDict(frozen=True, use_attribute_docstrings=True)


class BuildRequest(Value):
    """A request for a build. Its fields are those of `imaginator build`."""

    model_config = ConfigDict(
        extra="forbid", json_schema_extra={"examples": [{"streams": ["app/web"], "timeout": "10m"}]}
    )

    streams: Annotated[tuple[_Name, ...], Field(max_length=10_000)]
    """The streams to make current, along with their parents."""
    variables: Annotated[dict[_VariableName, _VariableValue], Field(max_length=100)] = {}
    """As `--var` gives them. Every reader of the server can see them."""
    ref: Annotated[
        str, StringConstraints(pattern=r"^([^-\x00-\x20\x7f][^\x00-\x20\x7f]*)?$", max_length=250)
    ] = ""
    """The branch, tag or commit to read the manifests at."""
    arch: Annotated[str, StringConstraints(pattern="^[A-Za-z0-9_-]{1,20}$")] | None = None
    """Such as `arm64`. By default, the server's own."""
    max_source_age: Seconds = DEFAULT_MAX_SOURCE_AGE
    """Seconds, or text such as `"1h"`, for which what came from the network counts as fresh."""
    no_cache: bool = False
    """Whether every step runs again."""
    expires_in: Seconds | None = None
    """Seconds, or text such as `"7d"`, after which its images may be collected."""
    timeout: _SomeSeconds | None = None
    """Seconds, or text such as `"10m"`, that each stream may take, in place of its `BuildTimeout`."""
    source_date_epoch: Annotated[int, Field(ge=0, lt=10**10)] | None = None
    """`SOURCE_DATE_EPOCH`, in seconds since 1970."""
    trial: bool | None = None
    """By default, a build with variables or at a ref is a trial. A trial expires after a week."""

    @property
    def is_plain(self) -> bool:
        """Whether it asks for the streams as the project has them, so that a failure is theirs."""
        return not (self.variables or self.ref or self.arch or self.timeout or self.trial)


class Cause(enum.StrEnum):
    REQUEST = "request"
    CYCLE = "cycle"
    PUSH = "push"


class BuildState(enum.StrEnum):
    QUEUED = "queued"
    RUNNING = "running"
    SUCCEEDED = "succeeded"
    FAILED = "failed"
    CANCELLED = "cancelled"


class Remark(Value):
    """An error or a warning."""

    message: str
    hint: str | None = None
    """What to do about it."""
    severity: Literal["error", "warning"] = "error"
    path: str | None = None
    line: int | None = None
    """In the file `path`, counted from 1."""

    def __str__(self) -> str:
        where = ":".join(str(part) for part in (self.path, self.line) if part)
        return f"{where}: {self.message}" if where else self.message


class Build(Value):
    """One run of the queue, for a request, a cycle or a push."""

    id: int
    """Builds are numbered from 1."""
    state: BuildState
    cause: Cause
    wish: BuildRequest
    """A cycle names no streams: it builds the automatic ones."""
    users: tuple[str, ...] = ()
    """One for each request that shares it."""
    trusted: bool = False
    """Whether its variables are an administrator's."""
    shielded: tuple[str, ...] = ()
    """The parents that its sender may not build, and that its options do not reach."""
    queued: datetime
    started: datetime | None = None
    finished: datetime | None = None
    attempts: int = 0
    """More than one if the server stopped while it ran."""
    exit_status: int | None = None
    """What a local build would have exited with."""
    error: Remark | None = None
    """What went wrong besides any stream."""
    tally: dict[Status, int] = {}
    """How many streams ended in each way."""
    cancelled_by: str | None = None
    """Set as soon as the user asks, while the build may still be running."""

    @property
    def is_over(self) -> bool:
        return self.state not in (BuildState.QUEUED, BuildState.RUNNING)


class Outcome(Value):
    """How one stream fared in one build."""

    stream: str
    label: str
    """With its variant, where the build had several."""
    build: int
    """The build's `id`."""
    status: Status
    finished: datetime
    seconds: float
    """How long the stream took."""
    requested: bool
    """False for a stream that was only needed as a parent."""
    is_plain: bool
    """Whether it tells how the stream fares: not if, say, variables or a ref were asked for."""
    image: str | None = None
    size: int | None = None
    """The bytes of the image's files. Not given where the image was current."""
    package_changes: tuple[str, ...] = ()
    """Since the stream's previous image."""
    error: Remark | None = None
    output: tuple[str, ...] = ()
    """The last lines of the step that failed. They outlast the build's log."""
