"""A browser is told of a failure on a page, where the API would answer with JSON."""

from collections.abc import Callable, Coroutine
from http import HTTPStatus
from typing import Any

from fastapi import APIRouter, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.routing import APIRoute
from pydantic import ValidationError
from starlette.datastructures import Headers
from starlette.routing import Match
from starlette.types import Scope

from imaginator.errors import ImaginatorError
from imaginator.server.access.guard import Asker
from imaginator.server.errors import NotFoundError, status_of
from imaginator.server.pages.rendering import render


class PageRoute(APIRoute):
    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        handle = super().get_route_handler()

        async def answer(request: Request) -> Response:
            try:
                return await handle(request)
            except ImaginatorError as error:
                return _page(request, status_of(error), error.message, error.hint)
            except (RequestValidationError, ValidationError) as error:
                fault = error.errors()[0]
                where = ".".join(map(str, fault["loc"]))
                return _page(request, 400, f"the request is invalid: {where}: {fault['msg']}", None)

        return answer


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


def _page(request: Request, code: int, message: str, hint: str | None) -> Response:
    return render(request, "failure", code, title=HTTPStatus(code).phrase, message=message, hint=hint)
