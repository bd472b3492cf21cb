"""Routes that describe images, change their expiry and delete them."""

import itertools
import time
from typing import Annotated, Any

from fastapi import APIRouter, Query, Response
from pydantic import ConfigDict

from imaginator.image import descriptions
from imaginator.image.record import Record
from imaginator.server.access.guard import Asker
from imaginator.server.access.rights import check_may_change
from imaginator.server.api.builds import Text
from imaginator.server.api.parameters import ImageReference, Limit
from imaginator.server.builds import Seconds, Value
from imaginator.server.errors import ConflictError
from imaginator.server.queue.logs import json_line
from imaginator.server.service import Service
from imaginator.store.journals.descriptions import StreamStandings
from imaginator.store.maintenance.deletion import StillNeededError, plan_deletion
from imaginator.store.store import Store


class ExpiryRequest(Value):
    model_config = ConfigDict(json_schema_extra={"examples": [{"expires_in": "30d"}]})

    expires_in: Seconds | None
    """Seconds from now, or text such as `"30d"`. `null` keeps the image for ever."""


def routes(service: Service) -> APIRouter:
    router, store = APIRouter(tags=["images"]), service.store

    @router.get("/images", response_model=list[dict[str, Any]])
    def list_images(
        stream: Annotated[str, Query(description="A stream's name.", examples=["app/web"])], limit: Limit = 50
    ) -> Response:
        """A stream's images, newest first, as `images --json` has them. `/streams` has the newest of each."""
        records = itertools.islice(store.newest_first(stream), limit)
        standings = StreamStandings(store.view(stream))
        return _json([descriptions.listed(it, _lifetime(store, it), standings.of(it)) for it in records])

    @router.get("/images/{name:path}", response_model=dict[str, Any])
    def show_image(name: ImageReference) -> Response:
        """As `show --json` has it. A stream's name means its newest image."""
        return _json(_described(store, *store.find_even_retired(name)))

    @router.delete("/images/{name:path}", status_code=204)
    def delete_image(caller: Asker, name: ImageReference) -> None:
        """Deletes one image. Given a stream's name, it deletes the image that was built last, and no other.

        Refused while another image is built on it, or a channel names it.
        """
        record = store.find(name)
        check_may_change(caller, record)
        try:
            plan_deletion(store, [record.name], force=False)
            store.delete(record.name, caller.user)
        except StillNeededError as error:
            raise ConflictError(error.message, "delete or move that first") from None
        service.overview.outdate()

    @router.put("/expiries/{name:path}", response_model=dict[str, Any])
    def set_expiry(caller: Asker, name: ImageReference, lifetime: ExpiryRequest) -> Response:
        """Set when the image may be collected."""
        record = store.find(name)
        check_may_change(caller, record)
        store.set_expiry(record, None if lifetime.expires_in is None else time.time() + lifetime.expires_in)
        return _json(_described(store, record))

    @router.get("/logs/{name:path}", response_class=Text, status_code=200)
    def image_log(name: ImageReference) -> Text:
        """The log of the build that made the image."""
        return Text(store.log(store.find_even_retired(name)[0]))

    return router


def _described(store: Store, record: Record, is_retired: bool = False) -> dict[str, Any]:
    standing = StreamStandings(store.view(record.stream)).of(record)
    return descriptions.described(record, _lifetime(store, record), standing) | {"retired": is_retired}


def _lifetime(store: Store, record: Record) -> descriptions.Lifetime:
    is_newest = store.never_expiring(record.stream, record.arch) == record.name
    return descriptions.Lifetime(store.expiry(record), is_newest)


def _json(value: Any) -> Response:
    return Response(json_line(value), media_type="application/json")
