"""Every error leaves the server as the same JSON, which store/remotes/backends/connection.py reads back."""

import json
from collections.abc import Mapping
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from pydantic import BaseModel, Field
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from imaginator.errors import (
    BuildError,
    CancelledError,
    ImageNotFoundError,
    ImaginatorError,
    InvalidProjectError,
    TreeError,
    UsageError,
)
from imaginator.server.access.rights import ForbiddenError
from imaginator.store.journals.decisions import RefusedDecisionError
from imaginator.store.journals.following import WithdrawnError

_FAULTS_SHOWN = 5


class NotFoundError(ImaginatorError):
    """The server has no such thing."""


class ConflictError(ImaginatorError):
    """The request does not fit the state that things are in."""


class OutdatedError(ImaginatorError):
    """The request rests on something that has changed since it was read."""


class BusyError(ImaginatorError):
    """The same request may well succeed later."""


class NoRoomError(ImaginatorError):
    """A quota is used up, or the disk is nearly full."""


class ProjectProblem(BaseModel):
    """One thing that is wrong in the project."""

    severity: str = Field(description="`error` or `warning`.")
    path: str | None = Field(description="The file that it is in.")
    line: int | None = Field(description="Counted from 1.")
    message: str = Field(description="What is wrong.")
    hint: str | None = Field(description="What to do about it.")


class Fault(BaseModel):
    """The body of every answer that refuses a request."""

    message: str = Field(description="What is wrong.")
    hint: str | None = Field(None, description="What to do about it.")
    exit_status: int = Field(1, description="What the command line exits with.")
    problems: list[ProjectProblem] | None = Field(None, description="Only for an invalid project.")


_FAULTS: dict[int | str, dict[str, Any]] = {
    "4XX": {"model": Fault, "description": "The request is refused."},
    "5XX": {"model": Fault, "description": "The server is busy, or has failed."},
}
"""With these, FastAPI does not document a shape of its own for validation errors."""

_STATUSES: Mapping[type, int] = {
    UsageError: 400,
    ForbiddenError: 403,
    ImageNotFoundError: 404,
    NotFoundError: 404,
    ConflictError: 409,
    RefusedDecisionError: 409,
    WithdrawnError: 409,
    OutdatedError: 412,
    InvalidProjectError: 422,
    TreeError: 422,
    BuildError: 422,
    BusyError: 503,
    CancelledError: 503,
    NoRoomError: 507,
}


def status_of(error: ImaginatorError) -> int:
    """What is left is the server's own trouble, such as a damaged store."""
    return next((_STATUSES[kind] for kind in type(error).__mro__ if kind in _STATUSES), 500)


def fault_response(
    status: int,
    message: str,
    hint: str | None = None,
    headers: Mapping[str, str] | None = None,
    **fields: object,
) -> Response:
    # As ASCII, since a message may quote text that is not valid Unicode.
    body = json.dumps(
        {"message": message, "hint": hint, "exit_status": 2 if status in (400, 422) else 1, **fields}
    )
    return Response(body, status, headers, "application/json")


def handle_faults(app: FastAPI) -> None:
    """Routes that are added afterwards also document their faults."""
    app.router.responses.update(_FAULTS)
    for kind in (ImaginatorError, RequestValidationError, HTTPException, ClientDisconnect, Exception):
        app.add_exception_handler(kind, _answer)
    describe = app.openapi
    app.openapi = lambda: _with_json_faults(describe())  # type: ignore[method-assign]


def _with_json_faults(document: dict[str, Any]) -> dict[str, Any]:
    """FastAPI gives a route's faults the media type of its successes."""
    for operations in document["paths"].values():
        for responses in (operation["responses"] for operation in operations.values()):
            for status in _FAULTS.keys() & responses.keys():
                [content] = responses[status]["content"].values()
                responses[status]["content"] = {"application/json": content}
    return document


async def _answer(request: Request, error: Exception) -> Response:
    public = request.app.state.site.without_paths
    match error:
        case InvalidProjectError():
            problems = [problem.to_json() for problem in error.problems]
            return fault_response(
                status_of(error),
                public(error.message),
                error.hint,
                problems=problems,
                exit_status=error.exit_status,
            )
        case ImaginatorError():
            status, hint = status_of(error), error.hint and public(error.hint)
            headers = {"Retry-After": "5"} if status == 503 else None
            # A server that stops is a failure of the client's work, not the client's own interruption.
            exit_status = 1 if isinstance(error, CancelledError) else error.exit_status
            return fault_response(status, public(error.message), hint, headers, exit_status=exit_status)
        case RequestValidationError():
            faults = "; ".join(map(_described, error.errors()[:_FAULTS_SHOWN]))
            return fault_response(422, f"the request is invalid: {faults}", "see the OpenAPI document")
        case HTTPException():
            return fault_response(error.status_code, str(error.detail), headers=error.headers)
        case ClientDisconnect():
            return fault_response(400, "the request was cut short")
    # Starlette raises it again, so the server's log has the traceback.
    return fault_response(500, "the server has failed unexpectedly", "its log says why")


def _described(fault: Mapping[str, Any]) -> str:
    """Never the input itself, which may be huge, secret, or no JSON at all."""
    where = ".".join(str(part)[:80] for part in fault.get("loc", ())[:8])
    return f"{where}: {str(fault.get('msg'))[:300]}"
