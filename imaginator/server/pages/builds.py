"""The list of builds, a build's log, and the buttons that start and cancel one."""

from collections import Counter

from fastapi import APIRouter, Request, Response

from imaginator.server.access.guard import Asker
from imaginator.server.builds import BuildRequest, BuildState, now
from imaginator.server.pages.failures import PageRoute
from imaginator.server.pages.rendering import Form, address, render, see
from imaginator.server.pages.transcripts import Part, Transcripts
from imaginator.server.service import Service

_BUILDS_A_PAGE = 50
_STREAMS_A_PAGE = 10
_WORST_FIRST = {"failed": -2, "skipped": -1}


def routes(service: Service) -> APIRouter:
    router, transcripts = APIRouter(route_class=PageRoute), Transcripts(service.logs)

    @router.get("/builds")
    def builds_page(request: Request, state: BuildState | None = None, before: int | None = None) -> Response:
        found = service.history.builds(state, before, _BUILDS_A_PAGE + 1)
        builds, has_more = found[:_BUILDS_A_PAGE], len(found) > _BUILDS_A_PAGE
        return render(
            request, "builds", builds=builds, has_more=has_more, state=state, states=BuildState, now=now()
        )

    @router.get("/builds/{number}")
    def build_page(request: Request, number: int, stream: str = "") -> Response:
        # Before the log is read, since a build is over only after its last line.
        build = service.queue.build(number)
        with transcripts.reading(number, is_over=build.is_over) as transcript:
            # The outcomes outlast the log.
            found = transcript.parts or {it.label: Part.of(it) for it in service.queue.outcomes(number)}
            parts = dict(sorted(found.items(), key=lambda item: _WORST_FIRST.get(item[1].state, 0)))
            begun = [part for part in parts.values() if part.reason or part.steps or part.state == "failed"]
            return render(
                request,
                "build",
                build=build,
                streams=parts.values(),
                tally=Counter(part.state for part in parts.values()),
                chosen=stream if stream in parts else None,
                shown=[parts[stream]] if stream in parts else _worth_showing(begun),
                left_out=max(0, len(begun) - _STREAMS_A_PAGE),
                notes=transcript.notes,
                has_log=service.logs.exists(number),
                now=now(),
            )

    @router.post("/builds")
    def press_rebuild(caller: Asker, form: Form) -> Response:
        build_request = BuildRequest(
            streams=(form.get("stream", ""),), max_source_age=0, no_cache="no_cache" in form
        )
        return see(address("builds", service.request(caller, build_request)[0].id))

    @router.post("/builds/{number}/cancel")
    def press_cancel(caller: Asker, number: int) -> Response:
        return see(address("builds", service.cancel(caller, number).id))

    return router


def _worth_showing(begun: list[Part]) -> list[Part]:
    """Of too many, those that run are kept, then the first to fail, and then the last of the rest."""
    running, failed = ([part for part in begun if part.state == it] for it in ("building", "failed"))
    ranked = dict.fromkeys(part.label for part in (*running, *failed, *reversed(begun)))
    kept = list(ranked)[:_STREAMS_A_PAGE]
    return [part for part in begun if part.label in kept]
