"""Routes that show and steer the server itself."""

from datetime import datetime
from typing import Annotated

from fastapi import APIRouter, Path
from pydantic import ConfigDict, StringConstraints

from imaginator import __version__
from imaginator.server.access.guard import Asker
from imaginator.server.builds import Build, BuildState, Remark, Seconds, Value
from imaginator.server.scheduling.pauses import Pausable, Pause
from imaginator.server.service import Service
from imaginator.server.status.checks import CheckSummary

_What = Annotated[Pausable, Path(description="Cycles and pushes, or requests.", examples=["automatic"])]


class ServerStatus(Value):
    version: str
    loaded: datetime
    """When the project was last read."""
    commit: str | None
    """Of a project that is a repository's URL."""
    problems: list[Remark]
    """Of the project as it is now. Where there are errors, what was last good is built."""
    troubles: dict[str, str]
    """All that has failed and not yet recovered."""
    pauses: dict[Pausable, Pause]
    last_cycle: datetime | None
    next_cycle: datetime | None
    queued: int
    """How many builds wait."""
    running: int
    """How many builds run."""
    checks: CheckSummary | None = None
    """What `outdated` and `audit` said of the newest images after the last cycle."""


class PauseRequest(Value):
    model_config = ConfigDict(json_schema_extra={"examples": [{"seconds": "2h", "reason": "release freeze"}]})

    seconds: Seconds
    """How long it lasts: seconds, or text such as `"2h"`. 0 ends it."""
    reason: Annotated[str, StringConstraints(pattern=r"^[^\x00-\x1f\x7f]*$", max_length=500)] = ""
    """Shown to those whom the pause holds up."""


def status_of(service: Service) -> ServerStatus:
    loader, states = service.loader, [build.state for build in service.queue.unfinished()]
    return ServerStatus(
        checks=service.checks.summary,
        version=__version__,
        loaded=loader.loaded,
        commit=loader.survey.last_good.commit or None,
        problems=[Remark.model_validate(problem.to_json()) for problem in loader.problems],
        troubles=dict(service.troubles.present()),
        pauses={what: pause for what in Pausable if (pause := service.pauses.of(what))},
        last_cycle=service.cycles.last(),
        next_cycle=service.cycles.next(),
        queued=states.count(BuildState.QUEUED),
        running=states.count(BuildState.RUNNING),
    )


def routes(service: Service) -> APIRouter:
    router = APIRouter(tags=["server"])

    @router.get("/status")
    def show_status() -> ServerStatus:
        """The schedule, the queue, and what is wrong."""
        return status_of(service)

    @router.post("/cycles", status_code=202)
    def start_cycle(caller: Asker) -> Build:
        """Reload, and check the automatic streams against their package repositories now."""
        return service.start_cycle(caller)

    @router.post("/reload")
    def reload(caller: Asker) -> ServerStatus:
        """Read the settings and the repositories again."""
        service.reload(caller)
        return status_of(service)

    @router.put("/pauses/{what}")
    def pause(caller: Asker, what: _What, request: PauseRequest) -> ServerStatus:
        """Start no automatic builds, or take no requests, for a time. What is in the queue goes on."""
        service.pause(caller, what, request.seconds, request.reason)
        return status_of(service)

    @router.delete("/pauses/{what}")
    def resume(caller: Asker, what: _What) -> ServerStatus:
        """End a pause early."""
        service.pause(caller, what, 0)
        return status_of(service)

    return router
