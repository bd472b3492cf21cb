"""Puts the dashboard's pages together."""

from fastapi import APIRouter, Depends, Request, Response
from fastapi.staticfiles import StaticFiles

from imaginator.server.access.tokens import Tokens
from imaginator.server.fleet import Fleet
from imaginator.server.pages import (
    builds,
    channels,
    control,
    downloads,
    failures,
    images,
    login,
    machines,
    packages,
    reference,
    streams,
)
from imaginator.server.service import Service


def routes(service: Service, fleet: Fleet, tokens: Tokens, *, tls: bool) -> APIRouter:
    router = APIRouter(include_in_schema=False)
    static = StaticFiles(packages=[(__package__, "static")])

    @router.get("/static/{name}")
    async def static_file(request: Request, name: str) -> Response:
        return await static.get_response(name, request.scope)

    router.include_router(login.routes(tokens, tls=tls))
    parts = [part.routes(service) for part in (streams, builds, images, channels, packages, control)]
    parts += [downloads.routes(service.store), machines.routes(fleet), reference.routes(), failures.routes()]
    for part in parts:
        router.include_router(part, dependencies=[Depends(failures.note_visitor)])
    return router
