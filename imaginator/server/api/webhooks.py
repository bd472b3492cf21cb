"""Routes by which GitHub and GitLab tell of a push. The payload is checked, but never believed: the server
fetches the repositories of its own settings, and builds what has changed there."""

import base64
import contextlib
import hmac
from typing import Annotated

from fastapi import APIRouter, Header, Request
from starlette.concurrency import run_in_threadpool

from imaginator.server.access.rights import ForbiddenError
from imaginator.server.builds import Value
from imaginator.server.service import Service

_Header = Annotated[str, Header(description="As GitHub or GitLab sends it.")]


class WebhookReceipt(Value):
    is_push: bool
    """Other events are ignored."""


def routes(service: Service) -> APIRouter:
    router, secret = APIRouter(tags=["webhooks"]), service.options.webhook_secret

    async def receive(is_genuine: bool, *, is_push: bool) -> WebhookReceipt:
        if not secret:
            raise ForbiddenError(
                "this server takes no webhooks", "start it with IMAGINATOR_WEBHOOK_SECRET set"
            )
        if not is_genuine:
            raise ForbiddenError("the webhook's signature is missing or wrong", "check its secret")
        if is_push:
            await run_in_threadpool(service.note_push)
        return WebhookReceipt(is_push=is_push)

    @router.post("/webhooks/github", status_code=202)
    async def github(
        request: Request, x_hub_signature_256: _Header = "", x_github_event: _Header = ""
    ) -> WebhookReceipt:
        """Build the streams that a push touched."""
        signature = "sha256=" + hmac.new(secret, await request.body(), "sha256").hexdigest()
        return await receive(_same(x_hub_signature_256, signature.encode()), is_push=x_github_event == "push")

    @router.post("/webhooks/gitlab", status_code=202)
    async def gitlab(
        request: Request,
        x_gitlab_token: _Header = "",
        x_gitlab_event: _Header = "",
        webhook_id: _Header = "",
        webhook_timestamp: _Header = "",
        webhook_signature: _Header = "",
    ) -> WebhookReceipt:
        """The same for GitLab, with a signing token or a secret token."""
        signed = f"{webhook_id}.{webhook_timestamp}.".encode("latin-1") + await request.body()
        is_signed = any(
            _same(each, _standard_signature(secret, signed)) for each in webhook_signature.split()[:4]
        )
        return await receive(
            is_signed or _same(x_gitlab_token, secret), is_push=x_gitlab_event == "Push Hook"
        )

    return router


def _same(header: str, expected: bytes) -> bool:
    return hmac.compare_digest(header.encode("latin-1"), expected)


def _standard_signature(secret: bytes, signed: bytes) -> bytes:
    """As the Standard Webhooks specification has it."""
    key = secret
    if secret.startswith(b"whsec_"):
        with contextlib.suppress(ValueError):
            key = base64.b64decode(secret.removeprefix(b"whsec_"), validate=True) or secret
    return b"v1," + base64.b64encode(hmac.digest(key, signed, "sha256"))
