"""The list of the machines that follow this server."""

from fastapi import APIRouter, Request, Response

from imaginator.server.fleet import Fleet
from imaginator.server.pages.failures import PageRoute
from imaginator.server.pages.rendering import paged, render


def routes(fleet: Fleet) -> APIRouter:
    router = APIRouter(route_class=PageRoute)

    @router.get("/machines")
    def machines_page(request: Request, page: int = 1) -> Response:
        machines = sorted(fleet.machines(), key=lambda it: it.result in ("current", "patched"))
        rows = paged(machines, page)
        return render(request, "machines", rows=rows, count=len(machines), rollouts=fleet.rollouts())

    return router
