"""The routes that `push` and `pull` use. Any token may read. docs/store-format.md describes the protocol."""

import contextlib
import json
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated, Any

import anyio.to_thread
from fastapi import APIRouter, Query, Request, Response
from fastapi import Path as InPath

from imaginator.deadline import Deadline
from imaginator.image.record import Owners
from imaginator.server.access.guard import Asker
from imaginator.server.decisions import Decisions, journal_number
from imaginator.server.errors import NotFoundError
from imaginator.server.remote import messages
from imaginator.server.remote.intake import Intake, Uploads
from imaginator.store.errors import trying_to
from imaginator.store.expiry import DamagedExpiryError, Expiry, read_expiry
from imaginator.store.index import ImageListing
from imaginator.store.layout import FORMAT_VERSION, is_lost
from imaginator.store.names import Stamp
from imaginator.store.packs.local_packs import LocalPacks
from imaginator.store.records import read_record_file
from imaginator.store.remotes.backends.http import KEY, MAX_READ_SIZE, PREFIX
from imaginator.store.remotes.listing import record_id
from imaginator.store.store import Store

_IMAGES_AT_ONCE = 2
_TIME_FOR_AN_IMAGE = 3000.0
_BINARY = {"application/octet-stream": {"schema": {"type": "string", "format": "binary"}}}
_PackName = Annotated[str, InPath(pattern=messages.HEX_DIGEST, description="The pack's digest, in hex.")]
_ABOUT_KEY = "The stream's key, as `/records` lists it."
_StreamKey = Annotated[str, InPath(pattern=f"^{KEY}$", description=_ABOUT_KEY)]


class _Bytes(Response):
    media_type = "application/octet-stream"


def remote_router(
    store: Store, builders_of: Callable[[str], Owners], decisions: Decisions, state_directory: Path
) -> APIRouter:
    """It has its whole prefix already."""
    router = APIRouter(prefix=PREFIX, tags=["remote"])
    _add_reading(router, store)
    _add_writing(router, store, Intake(store, builders_of), state_directory)

    @router.post("/journals", status_code=204)
    def offer_decisions(caller: Asker, offer: messages.JournalAdditions) -> None:
        """Channels and revocations are for the stream's owners. After a 412, read the journal again."""
        decisions.take(caller, offer.stream, offer.number, offer.decisions, offer.signatures)

    return router


def _add_reading(router: APIRouter, store: Store) -> None:
    packs = LocalPacks(store.layout)

    @router.get("/format")
    def remote_format(_: Asker) -> messages.RemoteFormat:
        """The version of the packs and records."""
        return messages.RemoteFormat(format=FORMAT_VERSION)

    @router.get("/packs", response_model=list[messages.StoredPack])
    def list_packs(_: Asker) -> Response:
        """The store's packs. Each ends in a table of its objects."""
        with trying_to("read the store"):
            return _json([{"digest": digest, "size": size} for digest, size in packs.sizes().items()])

    @router.get("/packs/{digest}", response_class=_Bytes, responses={200: {"content": _BINARY}})
    def read_pack(
        _: Asker,
        digest: _PackName,
        offset: Annotated[int, Query(ge=0, le=1 << 43, description="In bytes.")] = 0,
        length: Annotated[int, Query(ge=0, le=MAX_READ_SIZE, description="In bytes.")] = MAX_READ_SIZE,
    ) -> Response:
        """A part of a pack. If a collection has removed it, what images need is in another."""
        with trying_to("read the store"), contextlib.suppress(FileNotFoundError):
            return _Bytes(packs.read(digest, length, offset))
        raise NotFoundError(f"there is no pack {digest}")

    @router.get("/records", response_model=list[messages.StoredRecord | messages.StoredJournal])
    def list_records(
        _: Asker,
        key: Annotated[str | None, Query(pattern=f"^{KEY}$", description=_ABOUT_KEY)] = None,
        journals: Annotated[bool, Query(description="Whether journals are listed too.")] = False,
    ) -> Response:
        """The images of the stream with that key, or of all, each with its expiry and confirmation."""
        with trying_to("read the store"):
            listings = _listings_of(store, key) if key else store.index.oldest_first(None)
            rows = [row for listing in listings if (row := _described(store, listing))]
            # After the images, since a revocation is stored before its image.
            keys = ([key] if key else store.layout.journal_keys()) if journals else []
            return _json(
                rows + [{"key": it, "journal": n} for it in keys if (n := journal_number(store, it))]
            )

    @router.get("/journals/{key}", response_class=_Bytes, responses={200: {"content": _BINARY}})
    def read_journal(_: Asker, key: _StreamKey) -> Response:
        """A stream's channels, revocations and signatures, byte for byte."""
        with trying_to("read the store"):
            encoded = _served(store.layout.journal(key))
        if encoded is None:
            raise NotFoundError(f"there is no journal {key}")
        return _Bytes(encoded)

    @router.get("/records/{key}/{stamp}", response_class=_Bytes, responses={200: {"content": _BINARY}})
    def read_record(
        _: Asker,
        key: _StreamKey,
        stamp: Annotated[str, InPath(max_length=40, description="The last part of the image's name.")],
    ) -> Response:
        """An image's record, byte for byte."""
        with trying_to("read the store"):
            parsed = Stamp.parse(stamp)
            encoded = _served(store.layout.record(key, parsed)) if parsed else None
        if encoded is None:
            raise NotFoundError(f"there is no record {key}/{stamp}")
        return _Bytes(encoded)


def _add_writing(router: APIRouter, store: Store, intake: Intake, state_directory: Path) -> None:
    # Threads of their own, so that offers which wait for a collection hold up no other request.
    turns = anyio.CapacityLimiter(_IMAGES_AT_ONCE)

    @router.post("/missing")
    def find_missing(caller: Asker, question: messages.ObjectQuestion) -> messages.MissingObjects:
        """Which of these objects are neither in the store nor among the caller's uploads."""
        if question.stream is not None:
            intake.check_may_push(caller, question.stream)
        digests = [bytes.fromhex(digest) for digest in question.digests]
        with trying_to("read the store"):
            uploaded = Uploads(state_directory, caller.user).digests()
            stored = store.index.stored(digests)
        unfinished = [digest for digest in digests if not stored.get(digest)]
        return messages.MissingObjects(
            missing=[it.hex() for it in unfinished if it not in stored and it not in uploaded],
            partial=[it.hex() for it in unfinished if it in stored or it in uploaded],
        )

    @router.put("/packs/{digest}", status_code=204, openapi_extra={"requestBody": {"content": _BINARY}})
    async def upload_pack(
        caller: Asker,
        request: Request,
        digest: _PackName,
        stream: Annotated[
            str, Query(min_length=1, max_length=messages.MAX_STREAM_LENGTH, description="Its name.")
        ],
    ) -> None:
        """Objects for an image of that stream. They wait outside the store, for a day at most."""
        in_thread, uploads = anyio.to_thread.run_sync, Uploads(state_directory, caller.user)
        await in_thread(intake.check_may_push, caller, stream)
        with trying_to("keep an upload"), contextlib.ExitStack() as held:
            receiving = uploads.receiving(int(request.headers.get("content-length", 0)))
            upload = await in_thread(lambda: held.enter_context(receiving))
            async for chunk in request.stream():
                await in_thread(upload.write, chunk)
            await in_thread(upload.finish, digest)

    @router.post("/images", status_code=204)
    async def offer_image(caller: Asker, offer: messages.OfferedImage) -> None:
        """Checks an image as a pull does, and stores it. After a 409, ask again what is missing."""
        deadline = Deadline().within(_TIME_FOR_AN_IMAGE, f"checking {offer.name}", "push it again")

        def take() -> None:
            with trying_to(f"store {offer.name}"):
                intake.take_image(caller, Uploads(state_directory, caller.user), offer, deadline)

        try:
            await anyio.to_thread.run_sync(take, abandon_on_cancel=True, limiter=turns)
        finally:
            deadline.cancel()  # A server that stops does not wait for it.

    @router.put("/expiry", status_code=204)
    def offer_expiry(caller: Asker, note: messages.NewExpiry) -> None:
        """For the image's owners. The expiry that was decided last wins."""
        with trying_to("read the store"):
            intake.take_expiry(caller, note)

    @router.put("/confirmation", status_code=204)
    def offer_confirmation(caller: Asker, note: messages.NewConfirmation) -> None:
        """For the stream's builders. The later confirmation wins."""
        with trying_to("read the store"):
            intake.take_confirmation(caller, note)


def _served(path: Path) -> bytes | None:
    """A lost file is served empty, so that a follower meets damage in place of an older image."""
    return b"" if is_lost(path) else read_record_file(path)


def _listings_of(store: Store, key: str) -> Iterator[ImageListing]:
    return (store.index.listing(key, stamp) for stamp in store.index.stamps(key))


def _described(store: Store, listing: ImageListing) -> dict[str, Any] | None:
    """No record is decoded, so a replica's round stays cheap."""
    key, stamp, inputs, confirmed, evidence = listing
    try:
        with store.layout.record(key, stamp).open("rb", buffering=0) as file:
            identity, size = record_id(file.read(8)), os.fstat(file.fileno()).st_size
    except FileNotFoundError:
        if not is_lost(store.layout.record(key, stamp)):
            return None
        identity, size = record_id(bytes(8)), 0
    try:
        expiry = read_expiry(store.layout.expiry(key, stamp))
    except DamagedExpiryError:
        expiry = Expiry()
    return {
        "key": key,
        "stamp": str(stamp),
        "id": identity,
        "size": size,
        "expiry": expiry._asdict(),
        "confirmation": None
        if inputs is None
        else {"inputs": inputs, "confirmed": confirmed, "evidence": evidence or ""},
    }


def _json(value: object) -> Response:
    return Response(json.dumps(value, separators=(",", ":")), media_type="application/json")
