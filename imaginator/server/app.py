"""Puts the routes of a service together, behind the guard, and runs them under uvicorn."""

import contextlib
import threading
from collections.abc import Iterator
from typing import NamedTuple

import uvicorn
from fastapi import FastAPI
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from imaginator import __version__
from imaginator.extras import importing_extra
from imaginator.progress import Progress, silent
from imaginator.server.access.guard import protect
from imaginator.server.access.listening import Listener
from imaginator.server.access.tokens import Tokens
from imaginator.server.api import (
    ABOUT,
    PREFIX,
    builds,
    channels,
    control,
    images,
    machines,
    streams,
    webhooks,
)
from imaginator.server.errors import handle_faults
from imaginator.server.fleet import Fleet
from imaginator.server.options import ServerOptions, Site
from imaginator.server.pages import routes as pages
from imaginator.server.pages.failures import failure_page
from imaginator.server.remote.routes import remote_router
from imaginator.server.service import Service
from imaginator.server.status import monitoring
from imaginator.store.remotes.backends.kinds import open_remote

_GOODBYE_SECONDS = 5
"""For answers that are under way."""


class Running(NamedTuple):
    service: Service
    thread: threading.Thread
    """It ends early only if the HTTP server fails."""
    builder_tool_port: int | None = None


class _HeadersSent(BaseException):
    """No `Exception`, so that nothing takes it for a failure."""


class _HeadAsGet:
    """Answers HEAD with the headers of GET, and stops there: a log that is followed has no end."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_headers(message: Message) -> None:
            await send(message)
            await send({"type": "http.response.body"})
            raise _HeadersSent

        if scope.get("method") != "HEAD":
            await self._app(scope, receive, send)
            return
        try:
            await self._app({**scope, "method": "GET"}, receive, send_headers)
        except* _HeadersSent:
            pass


def make_app(service: Service, tokens: Tokens, *, tls: bool = False) -> FastAPI:
    app = FastAPI(
        title="imaginator",
        version=__version__,
        description=ABOUT,
        openapi_url=f"{PREFIX}/openapi.json",
        # FastAPI's own pages load their scripts from elsewhere.
        docs_url=None,
        redoc_url=None,
        redirect_slashes=False,
        generate_unique_id_function=lambda route: route.name,
    )
    app.state.site = service.site
    app.add_middleware(_HeadAsGet)
    handle_faults(app)
    for part in (builds, streams, images, channels, control, webhooks):
        app.include_router(part.routes(service), prefix=PREFIX)

    def limits() -> tuple[int, int]:
        table = service.loader.survey.project.settings.patching
        return table.get("MaxDisrupted", 10), table.get("MaxFailures", 3)

    fleet = Fleet(service.site.state / "machines", service.store, limits)
    app.include_router(machines.routes(fleet), prefix=PREFIX)
    app.include_router(monitoring.routes(service))
    app.include_router(remote_router(service.store, service.builders, service.decisions, service.site.state))
    app.include_router(pages.routes(service, fleet, tokens, tls=tls))
    protect(app, tokens, failure_page, hosts=service.options.hosts, tls=tls)
    return app


@contextlib.contextmanager
def running(
    site: Site, options: ServerOptions, listener: Listener, progress: Progress = silent
) -> Iterator[Running]:
    """Serves for the length of the block. Signals are left to the caller."""
    options = options._replace(hosts=(*options.hosts, *listener.hosts))
    with listener.socket, Service(site, options, progress) as service, _builder_tool(service) as port:
        for url in options.push:  # Only now, since the project may name an imageserver's certificates.
            open_remote(url, service.loader.survey.project.settings.dominator)
        app = make_app(service, Tokens(site.state), tls=listener.tls)
        config = uvicorn.Config(
            app,
            log_config=None,
            log_level="error",
            access_log=False,
            lifespan="off",
            timeout_graceful_shutdown=_GOODBYE_SECONDS,
            **listener.options,
        )
        server = uvicorn.Server(config)
        thread = threading.Thread(target=server.run, args=([listener.socket],), name="http")
        service.start()
        thread.start()
        try:
            yield Running(service, thread, port)
        finally:
            service.is_stopping = server.should_exit = True
            thread.join()


def _builder_tool(service: Service) -> contextlib.AbstractContextManager[int | None]:
    if service.options.builder_tool_listen is None:
        return contextlib.nullcontext()
    with importing_extra("server", "--builder-tool-listen"):
        from imaginator.server.builder_tool import serving_builder_tool

    return serving_builder_tool(service)
