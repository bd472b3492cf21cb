"""The page about the server itself, and the buttons that steer it."""

from fastapi import APIRouter, Request, Response

from imaginator.server.access.guard import Asker
from imaginator.server.api.control import PauseRequest, status_of
from imaginator.server.pages.failures import PageRoute
from imaginator.server.pages.rendering import Form, address, local, render, see
from imaginator.server.pages.text import grouped_troubles
from imaginator.server.scheduling.pauses import Pausable
from imaginator.server.service import Service
from imaginator.units import parse_duration


def routes(service: Service) -> APIRouter:
    router = APIRouter(route_class=PageRoute)

    @router.get("/server")
    def server_page(request: Request) -> Response:
        status = status_of(service)
        troubles = grouped_troubles(status.troubles)
        return render(request, "server", status=status, troubles=troubles, options=service.options)

    @router.post("/server/cycle")
    def press_cycle(caller: Asker) -> Response:
        return see(address("builds", service.start_cycle(caller).id))

    @router.post("/server/reload")
    def press_reload(caller: Asker) -> Response:
        service.reload(caller)
        return see("/server")

    @router.post("/server/pauses/{what}")
    def press_pause(caller: Asker, what: Pausable, form: Form) -> Response:
        pause_request = PauseRequest(
            seconds=parse_duration(form.get("duration", "")), reason=form.get("reason", "")
        )
        service.pause(caller, what, pause_request.seconds, pause_request.reason)
        return see(local(form.get("page") or form.get("next", "/server")))

    return router
