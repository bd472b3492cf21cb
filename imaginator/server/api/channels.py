"""Routes that move channels and revoke images. They are for the stream's owners."""

from typing import Annotated, Any

from fastapi import APIRouter, Path, Query, Response
from pydantic import ConfigDict, Field

from imaginator.server.access.guard import Asker
from imaginator.server.api.parameters import IMAGE_EXAMPLE, StreamName
from imaginator.server.builds import Value
from imaginator.server.queue.logs import json_line
from imaginator.server.service import Service
from imaginator.store.journals.descriptions import described_channels, described_decision
from imaginator.store.journals.journal import MAX_TEXT

_Text = Annotated[str, Field(max_length=MAX_TEXT, pattern=r"^[^\x00-\x1f]*$")]
_Channel = Annotated[str, Path(description="`STREAM@NAME`.", examples=["app/web@stable"])]
_Revoked = Annotated[
    str,
    Path(
        description="An image's full name. To revoke, a channel or a stream will do too.",
        examples=[IMAGE_EXAMPLE],
    ),
]


class Reasoned(Value):
    model_config = ConfigDict(
        extra="forbid", json_schema_extra={"examples": [{"reason": "nginx does not start"}]}
    )

    reason: _Text = ""
    """Kept in the stream's journal."""


class RollbackRequest(Reasoned):
    expected: _Text | None = None
    """Only if the channel is at this image. Empty means at none."""


class MoveRequest(RollbackRequest):
    model_config = ConfigDict(json_schema_extra={"examples": [{"image": "app/web", "reason": "tested"}]})

    image: _Text
    """An image, another channel, or the stream as its followers get it."""
    percent: int = Field(100, ge=0, le=100, strict=True)
    """Only for this share of the machines, in percent."""


class Moved(Value):
    channel: str
    old: str | None
    new: str | None


def routes(service: Service) -> APIRouter:
    router, store, desk = APIRouter(tags=["channels"]), service.store, service.decisions

    @router.get("/channels", response_model=list[dict[str, Any]])
    def list_channels(
        stream: Annotated[str | None, Query(description="Only this stream's.")] = None,
    ) -> Response:
        """As `channel list --json` has them."""
        streams = [stream] if stream else sorted(it.stream for it in store.journals() if it.channels())
        return _json([row for each in streams for row in described_channels(store.view(each))])

    @router.get("/decisions/{name:path}", response_model=list[dict[str, Any]])
    def list_decisions(name: StreamName) -> Response:
        """A stream's journal, oldest first: who moved, revoked or deleted what, when and why."""
        return _json([described_decision(it) for it in store.journal(name).decisions])

    @router.put("/channels/{name:path}")
    def set_channel(caller: Asker, name: _Channel, move: MoveRequest) -> Moved:
        """Make or move STREAM@NAME. Of two moves at once, one gets 409."""
        moved = desk.set_channel(caller, name, move.image, move.reason, move.expected, move.percent)
        return Moved(**moved._asdict())

    @router.post("/rollbacks/{name:path}")
    def roll_channel_back(caller: Asker, name: _Channel, move: RollbackRequest) -> Moved:
        """Move STREAM@NAME to the image that it had before."""
        return Moved(**desk.roll_back(caller, name, move.reason, move.expected)._asdict())

    @router.delete("/channels/{name:path}", status_code=204)
    def close_channel(caller: Asker, name: _Channel) -> None:
        """Close STREAM@NAME. Its history stays."""
        desk.close_channel(caller, name)

    @router.put("/revocations/{name:path}", response_model=dict[str, Any])
    def revoke_image(caller: Asker, name: _Revoked, why: Reasoned) -> Response:
        """Keep followers from the image. For a stream, that is the one they get.

        The answer is that of `revoke --json`.
        """
        return _json(desk.revoke(caller, name, why.reason))

    @router.delete("/revocations/{name:path}", status_code=204)
    def undo_revocation(caller: Asker, name: _Revoked) -> None:
        """It takes the image's full name."""
        desk.restore(caller, name)

    return router


def _json(value: Any) -> Response:
    return Response(json_line(value), media_type="application/json")
