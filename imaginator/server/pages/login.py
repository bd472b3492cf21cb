"""Trades a token for the cookie that the guard reads."""

from fastapi import APIRouter, Request, Response

from imaginator.server.access.guard import COOKIE
from imaginator.server.access.tokens import TokenFileError, Tokens
from imaginator.server.errors import BusyError
from imaginator.server.pages.failures import PageRoute
from imaginator.server.pages.rendering import Form, local, render, see

_COOKIE_SECONDS = 30 * 86400


def routes(tokens: Tokens, *, tls: bool) -> APIRouter:
    router = APIRouter(route_class=PageRoute)

    def with_cookie(request: Request, location: str, secret: str, seconds: int) -> Response:
        response = see(location)
        # A proxy in front may be the one that speaks TLS.
        secure = tls or request.headers.get("origin", "").startswith("https://")
        # Lax, so that a link in a chat opens its page. The guard refuses all else from other sites.
        response.set_cookie(COOKIE, secret, seconds, httponly=True, samesite="lax", secure=secure)
        return response

    @router.get("/login")
    def login_page(request: Request, next: str = "/") -> Response:
        return render(request, "login", next=local(next), is_refused=False)

    @router.post("/login")
    def log_in(request: Request, form: Form) -> Response:
        secret, target = form.get("token", "").strip(), local(form.get("next", "/"))
        try:
            is_known = tokens.caller_for(secret) is not None
        except TokenFileError:  # Its message names the server's files, and anybody may ask here.
            raise BusyError(
                "the server cannot read its tokens", 'on its machine, "imaginator token list" says why'
            ) from None
        if not is_known:
            return render(request, "login", 403, next=target, is_refused=True)
        return with_cookie(request, target, secret, _COOKIE_SECONDS)

    @router.post("/logout")
    def log_out(request: Request) -> Response:
        return with_cookie(request, "/login", "", 0)

    return router
