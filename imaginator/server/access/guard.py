"""Stands before every route, so that one which forgets to ask who is calling is closed all the same."""

import re
from collections.abc import Callable, Sequence
from typing import Annotated, NamedTuple
from urllib.parse import quote

from fastapi import Depends, FastAPI, Request, Response
from fastapi.responses import RedirectResponse
from fastapi.security import HTTPBearer
from starlette.datastructures import Headers, MutableHeaders
from starlette.exceptions import HTTPException
from starlette.requests import cookie_parser
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from imaginator.errors import UsageError
from imaginator.server.access.rights import ANYONE, Caller
from imaginator.server.access.tokens import TokenFileError, Tokens
from imaginator.server.errors import fault_response
from imaginator.store.remotes.backends.connection import is_loopback
from imaginator.store.remotes.backends.http import MAX_UPLOAD_SIZE, PREFIX
from imaginator.units import format_size

COOKIE = "imaginator_token"
MAX_BODY_SIZE = 1 << 20
_LARGER_BODIES = {
    "/api/v1/webhooks/": 25 << 20,  # The most that GitHub sends.
    f"{PREFIX}/packs/": MAX_UPLOAD_SIZE,
    f"{PREFIX}/images": 24 << 20,  # The largest record, in base64.
}
_PUBLIC_PATHS = ("/healthz", "/login", "/logout")
_PUBLIC_FOLDERS = ("/static/", "/api/v1/webhooks/")
_REPORTS = ("/api/v1/machines/turns", "/api/v1/machines/reports")
_CALLER = "imaginator.caller"
_CHALLENGE = {"WWW-Authenticate": "Bearer"}
_AUTHORITY = re.compile(r"(?:\[([0-9a-f:.]+)\]|([a-z0-9_.-]+))(?::[0-9]{1,5})?")
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; object-src 'none'; "
    "base-uri 'none'; form-action 'self'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "X-Frame-Options": "DENY",
    "Cross-Origin-Resource-Policy": "same-origin",
    # With no-referrer, browsers would send "Origin: null" with our own forms.
    "Referrer-Policy": "same-origin",
}

_bearer = HTTPBearer(auto_error=False, scheme_name="token", description='From "imaginator token create".')


async def _asker(request: Request, _: Annotated[object, Depends(_bearer)]) -> Caller:
    caller = request.scope.get(_CALLER)
    if not isinstance(caller, Caller):
        raise HTTPException(401, "this needs a token", _CHALLENGE)
    return caller


Asker = Annotated[Caller, Depends(_asker)]


FailurePage = Callable[[Request, int, str, str | None], Response]


class _Denial(NamedTuple):
    status: int
    message: str
    hint: str | None = None


def protect(app: FastAPI, tokens: Tokens, page: FailurePage, *, hosts: Sequence[str], tls: bool) -> None:
    """`hosts` are the names and addresses that the server goes by, besides those of loopback."""
    names = frozenset(map(_checked_host, hosts))
    tokens.exist()  # From now on they are remembered, even if the file goes before the first request.
    build = app.build_middleware_stack
    # `add_middleware` would put it inside later middleware, and inside what answers a crash.
    app.build_middleware_stack = lambda: _Guard(build(), tokens, page, names, tls)  # type: ignore[method-assign]


def _checked_host(host: str) -> str:
    if name := _name_in(host) or _name_in(f"[{host}]"):
        return name
    raise UsageError(f"{host!r} is not the name of a host", "write it as images.example.org, in ASCII")


def _name_in(authority: str) -> str | None:
    match = _AUTHORITY.fullmatch(authority.lower())
    return match and (match[1] or match[2]).removesuffix(".")


class _Guard:
    def __init__(
        self, app: ASGIApp, tokens: Tokens, page: FailurePage, hosts: frozenset[str], tls: bool
    ) -> None:
        self._app, self._tokens, self._page, self._hosts = app, tokens, page, hosts
        # A proxy in front may be the one that speaks TLS.
        self._schemes = ("https",) if tls else ("http", "https")

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            return await self._app(scope, receive, send)
        if scope["type"] != "http":
            return await send({"type": "websocket.close", "code": 1008})
        headers, path = Headers(scope=scope), scope["path"]
        limit = next(
            (size for start, size in _LARGER_BODIES.items() if path.startswith(start)), MAX_BODY_SIZE
        )
        denial = (
            self._refuse_host(headers)
            or self._refuse_foreign_page(scope["method"], headers)
            or self._refuse_stranger(scope, headers)
            or _refuse_length(headers, limit)
        )
        answer = self._answer_for(denial, scope, headers) if denial else self._app
        return await answer(scope, _limited(receive, limit), _with_headers(send, path))

    def _answer_for(self, denial: _Denial, scope: Scope, headers: Headers) -> Response:
        is_api = f"{scope['path']}/".startswith("/api/") and headers.get("sec-fetch-dest") != "document"
        if is_api or "text/html" not in headers.get("accept", ""):
            return fault_response(*denial, _CHALLENGE if denial.status == 401 else None)
        if denial.status == 401:
            return RedirectResponse(_login_for(scope, headers), 303)
        return self._page(Request(scope), *denial)

    def _refuse_host(self, headers: Headers) -> _Denial | None:
        """A foreign page can make its own name lead here, but cannot send another name."""
        name = _name_in(",".join(headers.getlist("host")))
        if name and (name in self._hosts or is_loopback(name)):
            return None
        return _Denial(
            421,
            f"this server does not go by the name {headers.get('host', '')[:100]!r}",
            'add the name to the hosts that "imaginator serve" is given',
        )

    def _refuse_foreign_page(self, method: str, headers: Headers) -> _Denial | None:
        own = [f"{scheme}://{headers['host'].lower()}" for scheme in self._schemes]
        is_link = method in ("GET", "HEAD") and headers.get("sec-fetch-dest") == "document"
        if all(origin.lower() in own for origin in headers.getlist("origin")) and (
            is_link or headers.get("sec-fetch-site", "none") in ("none", "same-origin")
        ):
            return None
        return _Denial(
            403, "requests from other sites' pages are refused", "a proxy must pass the Host header on"
        )

    def _refuse_stranger(self, scope: Scope, headers: Headers) -> _Denial | None:
        path, secret = scope["path"], _secret_in(headers)
        if (path in _PUBLIC_PATHS or path.startswith(_PUBLIC_FOLDERS)) and ".." not in path.split("/"):
            return None
        try:
            caller = self._tokens.caller_for(secret) if self._tokens.exist() else _anyone_here(scope)
        except TokenFileError:
            return _Denial(
                503, "the server cannot read its tokens", 'on its machine, "imaginator token list" says why'
            )
        if caller and caller.is_machine and scope["method"] not in ("GET", "HEAD") and path not in _REPORTS:
            return _Denial(403, "a machine's token may only read and report", "use a person's token")
        if caller:
            scope[_CALLER] = caller
            return None
        return _Denial(
            401,
            "the token is wrong, revoked or expired" if secret else "this needs a token",
            'set IMAGINATOR_TOKEN to one that "imaginator token create" made on the server',
        )


def _anyone_here(scope: Scope) -> Caller | None:
    """A proxy that says it speaks for another machine must not make an open server public."""
    client = scope.get("client")
    return ANYONE if client is None or is_loopback(client[0]) else None


def _secret_in(headers: Headers) -> str:
    scheme, _, secret = headers.get("authorization", "").partition(" ")
    if scheme.lower() == "bearer":
        return secret.strip()
    return cookie_parser(headers.get("cookie", "")).get(COOKIE, "")


def _login_for(scope: Scope, headers: Headers) -> str:
    """After a button, logging in leads back to the button's page."""
    if scope["method"] in ("GET", "HEAD"):
        query = scope["query_string"].decode("latin-1")
        page = quote("/" + scope["path"].lstrip("/"), errors="replace") + (f"?{query}" if query else "")
    else:
        page = "/" + "".join(headers.get("referer", "").split("/", 3)[3:]).lstrip("/")
    return "/login" if page == "/" else f"/login?next={quote(page, safe='')}"


def _too_large(limit: int) -> str:
    return f"the request's body is larger than {format_size(limit)}"


def _refuse_length(headers: Headers, limit: int) -> _Denial | None:
    length = headers.get("content-length", "0")
    if re.fullmatch("[0-9]{1,20}", length) and int(length) <= limit:
        return None
    return _Denial(413, _too_large(limit))


def _limited(receive: Receive, limit: int) -> Receive:
    left = limit

    async def counting() -> Message:
        nonlocal left
        message = await receive()
        left -= len(message.get("body", b""))
        if left < 0:
            # While it reads a body, FastAPI turns any other exception into a 400.
            raise HTTPException(413, _too_large(limit))
        return message

    return counting


def _with_headers(send: Send, path: str) -> Send:
    async def sending(message: Message) -> None:
        if message["type"] == "http.response.start":
            message.setdefault("headers", [])
            headers = MutableHeaders(scope=message)
            headers.update(_HEADERS)
            headers.setdefault("Cache-Control", "no-cache" if path.startswith("/static/") else "no-store")
        await send(message)

    return sending
