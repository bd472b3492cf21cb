"""The buttons of an image's page that move a channel to it, revoke it and undo that."""

from fastapi import APIRouter, Response

from imaginator.server.access.guard import Asker
from imaginator.server.pages.failures import PageRoute
from imaginator.server.pages.rendering import Form, address, see
from imaginator.server.service import Service


def routes(service: Service) -> APIRouter:
    router, store, decisions = APIRouter(route_class=PageRoute), service.store, service.decisions

    @router.post("/channels/{name:path}")
    def press_move(caller: Asker, name: str, form: Form) -> Response:
        record, channel = store.find(name), form.get("channel", "").strip()
        # Where the page showed the channel to be, so that a move made since then is not undone unseen.
        expected = form.get(f"at {channel}", "")
        decisions.set_channel(
            caller, f"{record.stream}@{channel}", record.name, form.get("reason", ""), expected
        )
        return see(address("images", record.name))

    @router.post("/revocations/{name:path}")
    def press_revoke(caller: Asker, name: str, form: Form) -> Response:
        if "undo" in form:
            decisions.restore(caller, name)
        else:
            decisions.revoke(caller, name, form.get("reason", ""))
        return see(address("images", name))

    return router
