"""A browser is told of a failure on a page, where the API would answer with JSON."""

import logging
from collections.abc import Callable, Coroutine
from http import HTTPStatus
from typing import Any
from urllib.parse import unquote

from fastapi import APIRouter, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.routing import APIRoute
from pydantic import ValidationError
from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect
from starlette.routing import Match
from starlette.types import Message, Receive, Scope, Send

from imaginator.errors import ImaginatorError
from imaginator.server.access.guard import Asker
from imaginator.server.errors import NotFoundError, status_of
from imaginator.server.pages.rendering import RefusedForm, local, read_form, render

_LOG = logging.getLogger(__name__)
_OF_THE_CONNECTION = ("type", "asgi", "http_version", "scheme", "server", "client", "headers")


class PageRoute(APIRoute):
    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        handle = super().get_route_handler()

        async def answer(request: Request) -> Response:
            try:
                return await handle(request)
            except ClientDisconnect:
                raise
            except Exception as error:
                code, message, hint = _explained(error)
            form = await read_form(request) if request.method == "POST" and code != 413 else {}
            if "page" not in form:
                return failure_page(request, code, message, hint)
            return _PageAgain(local(form["page"]), code, RefusedForm(form, message, hint))

        return answer


class _PageAgain(Response):
    """The page that a form was sent from, with the error beside the form. The guard is asked anew."""

    def __init__(self, address: str, code: int, refused: RefusedForm) -> None:
        super().__init__(status_code=code)
        self._address, self._refused = address, refused

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def sending(message: Message) -> None:
            await send({**message, "status": self.status_code} if message.get("status") == 200 else message)

        path, _, query = self._address.partition("?")
        asked = {key: scope[key] for key in _OF_THE_CONNECTION} | {"method": "GET", "path": unquote(path)}
        asked |= {"query_string": query.encode(), "state": {"refused": self._refused}}
        await scope["app"](asked, receive, sending)


class LastResort(PageRoute):
    """Takes the addresses that no other route does, but only from a browser."""

    def matches(self, scope: Scope) -> tuple[Match, Scope]:
        is_page = scope.get("method") == "GET" and "text/html" in Headers(scope=scope).get("accept", "")
        return (
            super().matches(scope) if is_page and not scope["path"].startswith("/api/") else (Match.NONE, {})
        )


async def note_visitor(request: Request, caller: Asker) -> None:
    """Every page names its visitor, even one that tells of a failure."""
    request.state.visitor = caller


def routes() -> APIRouter:
    router = APIRouter(route_class=LastResort)

    @router.get("/{anything:path}")
    def no_page() -> Response:
        raise NotFoundError("there is no such page")

    return router


def failure_page(request: Request, code: int, message: str, hint: str | None) -> Response:
    return render(request, "failure", code, title=HTTPStatus(code).phrase, message=message, hint=hint)


def _explained(error: Exception) -> tuple[int, str, str | None]:
    match error:
        case ImaginatorError():
            return status_of(error), error.message, error.hint
        case RequestValidationError() | ValidationError():
            fault = error.errors()[0]
            return 400, f"the request is invalid: {'.'.join(map(str, fault['loc']))}: {fault['msg']}", None
        case HTTPException():
            return error.status_code, str(error.detail), None
    _LOG.error("a page has failed", exc_info=error)
    return 500, "the server has failed unexpectedly", "its log says why"
