"""Downloads: one file of an image, or all of it as an archive or a container image."""

import contextlib
import itertools
import os
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Literal
from urllib.parse import quote

from fastapi import APIRouter, Response
from fastapi.responses import StreamingResponse
from starlette.types import Receive, Scope, Send

from imaginator.deadline import Deadline
from imaginator.export import formats
from imaginator.export.request import ExportedImage, ExportRequest, sources_of
from imaginator.image import paths
from imaginator.image.browsing import regular_file
from imaginator.image.record import Record
from imaginator.server.errors import BusyError
from imaginator.server.pages.failures import PageRoute
from imaginator.server.pages.rendering import PathInImage
from imaginator.store.store import Store

EXPORTS_AT_ONCE = 4
"""Each compresses on all cores, which the builds need too."""
_CHUNK = 1 << 20
_BYTES = "application/octet-stream"


def routes(store: Store) -> APIRouter:
    router, turns = APIRouter(route_class=PageRoute), threading.Semaphore(EXPORTS_AT_ONCE)

    @router.get("/files/{name:path}")
    def download_file(name: str, path: PathInImage) -> Response:
        tree = store.tree(store.find(name))
        entry = regular_file(tree, path)[1]
        headers = _attachment(paths.shown(paths.split(path)[1])) | {"Content-Length": str(entry.size)}
        return StreamingResponse(tree.stream(entry), headers=headers, media_type=_BYTES)

    @router.get("/downloads/{name:path}")
    def download_image(
        name: str, format: Literal["tar", "tar.gz", "tar.zst", "oci-archive"] = "tar.gz"
    ) -> Response:
        record = store.follow(name)
        if not turns.acquire(blocking=False):
            raise BusyError(
                f"{EXPORTS_AT_ONCE} downloads are under way", "try again later, or pull the image"
            )
        with contextlib.ExitStack() as held:
            held.callback(turns.release)
            chunks = held.enter_context(_exporting(store, record, format))
            first = next(chunks)  # Until something is sent, an error can still be told on a page.
            file = record.name.replace("/", "-").replace(":", "") + formats.FORMATS[format].endings[0]
            return _Download(itertools.chain([first], chunks), file, held.pop_all())

    return router


class _Download(StreamingResponse):
    """Ends the export however the answer ends. After a failure no last chunk is sent, so clients notice."""

    def __init__(self, chunks: Iterator[bytes], file: str, held: contextlib.ExitStack) -> None:
        super().__init__(chunks, headers=_attachment(file), media_type=_BYTES)
        self._held = held

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        with self._held:
            await super().__call__(scope, receive, send)


@contextlib.contextmanager
def _exporting(store: Store, record: Record, format: str) -> Iterator[Iterator[bytes]]:
    """A thread writes into a pipe, so it keeps pace with the client, and fails once the pipe is closed."""
    deadline = Deadline()
    reading, writing = os.pipe()

    def write() -> None:
        with open(writing, "wb") as pipe, store.holding(record):
            sources = sources_of(store, record) if formats.FORMATS[format].reads_sources else ()
            image = ExportedImage(record, store.tree(record), sources)
            formats.write(ExportRequest(image, pipe, deadline), format)

    def chunks() -> Iterator[bytes]:
        yield from iter(lambda: pipe.read(_CHUNK), b"")
        written.result()

    pool = ThreadPoolExecutor(1)
    with open(reading, "rb") as pipe:
        written = pool.submit(write)
        pool.shutdown(wait=False)
        try:
            yield chunks()
        finally:
            deadline.cancel()


def _attachment(name: str) -> dict[str, str]:
    """Never for the browser to show: a page from an image would run with its visitor's rights."""
    return {"Content-Disposition": f"attachment; filename*=UTF-8''{quote(name, safe='')}"}
