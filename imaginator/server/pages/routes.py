"""Puts the dashboard's pages together."""

from typing import Any

from fastapi import APIRouter, Depends, Request, Response
from fastapi.staticfiles import StaticFiles

from imaginator.server.access.tokens import Tokens
from imaginator.server.fleet import Fleet
from imaginator.server.pages import (
    builds,
    channels,
    control,
    failures,
    images,
    login,
    machines,
    packages,
    streams,
)
from imaginator.server.pages.rendering import render
from imaginator.server.service import Service


def routes(service: Service, fleet: Fleet, tokens: Tokens, *, tls: bool) -> APIRouter:
    router = APIRouter(include_in_schema=False)
    static = StaticFiles(packages=[(__package__, "static")])

    @router.get("/static/{name}")
    async def static_file(request: Request, name: str) -> Response:
        return await static.get_response(name, request.scope)

    router.include_router(login.routes(tokens, tls=tls))
    parts = [part.routes(service) for part in (streams, builds, images, channels, packages, control)]
    for part in (*parts, machines.routes(fleet), _reference(), failures.routes()):
        router.include_router(part, dependencies=[Depends(failures.note_visitor)])
    return router


def _reference() -> APIRouter:
    """The OpenAPI document as a page."""
    router = APIRouter(route_class=failures.PageRoute)

    @router.get("/docs")
    def reference_page(request: Request) -> Response:
        document = request.app.openapi()
        groups: dict[str, list[tuple[str, str, Any]]] = {}
        for path, operations in document["paths"].items():
            for method, operation in operations.items():
                groups.setdefault(operation.get("tags", ["other"])[0], []).append((method, path, operation))
        return render(request, "reference", groups=groups, schemas=document["components"]["schemas"])

    return router
