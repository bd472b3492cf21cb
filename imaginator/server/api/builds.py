"""Routes that request, list, follow and cancel builds."""

import asyncio
import json
from collections.abc import AsyncIterator, Iterator
from typing import Annotated, Any

from fastapi import APIRouter, Query, Response
from fastapi.responses import StreamingResponse
from starlette.concurrency import run_in_threadpool

from imaginator.server.access.guard import Asker
from imaginator.server.api import PREFIX
from imaginator.server.api.parameters import BuildNumber, Limit
from imaginator.server.builds import Build, BuildRequest, BuildState, Outcome
from imaginator.server.queue.logs import json_line, notice
from imaginator.server.service import Service

_POLL_SECONDS = 0.1
_POLLS_BETWEEN_HEARTBEATS = 100


class Accepted(Build):
    shared: bool
    """Whether an equal request had already made this build."""


class Detailed(Build):
    outcomes: tuple[Outcome, ...]


class JsonLines(StreamingResponse):
    media_type = "application/x-ndjson"


class Text(StreamingResponse):
    media_type = "text/plain"


def routes(service: Service) -> APIRouter:
    router = APIRouter(tags=["builds"])

    @router.post("/builds", status_code=202)
    def request_build(caller: Asker, request: BuildRequest, response: Response) -> Accepted:
        """Make streams current. The project is validated first."""
        build, shared = service.request(caller, request)
        response.headers["Location"] = f"{PREFIX}/builds/{build.id}"
        return Accepted(**dict(build), shared=shared)

    @router.get("/builds")
    def list_builds(
        state: Annotated[BuildState | None, Query(description="Only the builds in this state.")] = None,
        before: Annotated[int | None, Query(description="The last id of the page before.")] = None,
        limit: Limit = 50,
    ) -> list[Build]:
        """Newest first."""
        return service.history.builds(state, before, limit)

    @router.get("/builds/{number}")
    def show_build(number: BuildNumber) -> Detailed:
        """With the outcome of each stream so far."""
        return Detailed(**dict(service.queue.build(number)), outcomes=service.queue.outcomes(number))

    @router.get("/builds/{number}/events", response_class=JsonLines, status_code=200)
    def follow_build(
        number: BuildNumber,
        offset: Annotated[int, Query(ge=0, description="The bytes of whole lines already received.")] = 0,
        follow: Annotated[
            bool, Query(description="Wait for further events until the build is over.")
        ] = False,
    ) -> JsonLines:
        """One event a line. Empty lines keep the connection alive, and do not count for `offset`.

        Once the build is over, the last event is `build_finished`.
        """
        service.queue.build(number)
        # nginx would otherwise hold the lines back.
        return JsonLines(_events(service, number, offset, follow), headers={"X-Accel-Buffering": "no"})

    @router.get("/builds/{number}/log", response_class=Text, status_code=200)
    def build_log(number: BuildNumber) -> Text:
        """What has happened so far, as text."""
        service.queue.build(number)
        return Text(_text(service, number))

    @router.post("/builds/{number}/cancel")
    def cancel_build(caller: Asker, number: BuildNumber) -> Build:
        """For everyone who shares it. One that is running ends a moment later."""
        return service.cancel(caller, number)

    @router.post("/builds/{number}/withdraw")
    def withdraw_request(caller: Asker, number: BuildNumber) -> Build:
        """Take back one's own request. The build is cancelled if nobody else shares it."""
        return service.queue.withdraw(number, caller.user)

    return router


async def _events(service: Service, number: int, offset: int, follow: bool) -> AsyncIterator[bytes]:
    def look() -> tuple[Build, bytes]:
        # In this order, since a build is over only after its last line.
        return service.queue.build(number), service.logs.read(number, offset)

    polls = 0
    while True:
        build, lines = await run_in_threadpool(look)
        if lines:
            offset += len(lines)
            yield lines
        elif build.is_over:
            if build.started and not service.logs.exists(number):
                yield json_line(notice("the log has been removed to keep within the quota"))
            yield json_line({"event": "build_finished", **build.model_dump(mode="json")})
            return
        elif not follow or service.is_stopping:
            return
        else:
            await asyncio.sleep(_POLL_SECONDS)
            if (polls := polls + 1) % _POLLS_BETWEEN_HEARTBEATS == 0:
                yield b"\n"


def _text(service: Service, number: int) -> Iterator[str]:
    offset = 0
    while lines := service.logs.read(number, offset):
        offset += len(lines)
        yield "".join(f"{text}\n" for line in lines.splitlines() if (text := sentence_of(json.loads(line))))


def sentence_of(event: dict[str, Any]) -> str | None:
    match event:
        case {"event": "step_output", "stream": stream, "line": line}:
            return f"{stream}:   | {line}"
        case {"event": "step_started", "stream": stream, "step": step, "reason": reason}:
            return f"{stream}: {step} ({reason})"
        case {"event": "step_finished", "stream": stream, "step": step, "reused": True}:
            return f"{stream}: {step}: {'replayed' if event.get('replayed') else 'reused'}"
        case {
            "event": "stream_finished",
            "stream": stream,
            "status": status,
            "image": image,
            "failure": failure,
        }:
            return f"{stream}: {status} {failure['message'] if failure else image or ''}".rstrip()
        case {"event": "problem_found", "problem": {"severity": severity, "message": message}}:
            return f"{severity}: {message}"
        case {"event": "notice" | "error" as kind, "message": message}:
            return f"{kind}: {message}"
    return None
