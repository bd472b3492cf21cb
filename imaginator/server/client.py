"""Has a server build, and reports its events as if the build were local. It needs no extra."""

import contextlib
import json
import time
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import requests

from imaginator.deadline import Deadline
from imaginator.engine.progress.event_json import decode_event
from imaginator.engine.progress.events import Listener, RunFinished
from imaginator.engine.request import Request
from imaginator.errors import ImaginatorError
from imaginator.progress import Notice, Progress
from imaginator.server.api import PREFIX
from imaginator.store.remotes.backends.backend import TransientRemoteError
from imaginator.store.remotes.backends.connection import ServerConnection

PATIENCE_SECONDS = 300
"""For a server that has gone away, as it does for a restart."""


class Ending(NamedTuple):
    exit_status: int
    run: RunFinished | None
    error: ImaginatorError | None
    """What went wrong besides any stream."""


class Client:
    def __init__(self, url: str) -> None:
        self._connection = ServerConnection(url)

    def stream_names(self, *, automatic_only: bool) -> tuple[str, ...]:
        with self._connection.reading():
            streams = self._connection.request("GET", f"{PREFIX}/streams").json()
        return tuple(it["name"] for it in streams if it["is_automatic" if automatic_only else "is_defined"])

    def request(self, request: Request) -> int:
        """Returns the number of the build."""
        with self._connection.reading():
            return int(
                self._connection.request("POST", f"{PREFIX}/builds", json=_body_of(request)).json()["id"]
            )

    def page_of(self, number: int) -> str:
        return f"{self._connection.url}/builds/{number}"

    def follow(self, number: int, listener: Listener, progress: Progress, deadline: Deadline) -> Ending:
        """An interruption takes the request back."""
        path, run = f"{PREFIX}/builds/{number}", None
        try:
            for fields in self._events(path, deadline):
                if fields["event"] == "build_finished":
                    build = fields
                elif fields["event"] == "notice":
                    progress(Notice(fields["message"]))
                elif event := decode_event(fields):
                    run = event if isinstance(event, RunFinished) else run
                    listener(event)
        except KeyboardInterrupt:
            with contextlib.suppress(ImaginatorError):
                self._connection.request("POST", f"{path}/withdraw")
            raise
        return Ending(build["exit_status"], run, _error_of(build))

    def _events(self, path: str, deadline: Deadline) -> Iterator[dict[str, Any]]:
        offset, heard = 0, time.monotonic()
        while True:
            fault = "its answer ended early"
            try:
                query = {"follow": "true", "offset": offset}
                with (
                    self._connection.reading(),
                    self._connection.request("GET", f"{path}/events", params=query, stream=True) as answer,
                ):
                    for line in _whole_lines(answer):
                        heard = time.monotonic()
                        if line:
                            offset += len(line) + 1
                            yield (fields := json.loads(line))
                            if fields["event"] == "build_finished":
                                return
            except TransientRemoteError as error:
                fault = error.message
            if time.monotonic() - heard > PATIENCE_SECONDS:
                raise ImaginatorError(
                    f"the server is lost: {fault}", f"the build may still run: see {path} there"
                )
            deadline.sleep(0.5)


def _whole_lines(answer: requests.Response) -> Iterator[bytes]:
    rest = b""
    for chunk in answer.iter_content(None):
        *lines, rest = (rest + chunk).split(b"\n")
        yield from lines


def _body_of(request: Request) -> dict[str, Any]:
    same = ("streams", "ref", "arch", "max_source_age", "expires_in", "timeout", "source_date_epoch")
    return {name: getattr(request, name) for name in same} | {
        # An earlier server refuses a field that it does not know.
        **(
            {"trial": request.trial}
            if request.trial or (request.trial is False and _is_varied(request))
            else {}
        ),
        "variables": dict(request.variables),
        "no_cache": not request.use_cache,
    }


def _is_varied(request: Request) -> bool:
    return bool(request.variables or request.ref)


def _error_of(build: Mapping[str, Any]) -> ImaginatorError | None:
    if build["error"]:
        error = ImaginatorError(build["error"]["message"], build["error"]["hint"])
    elif build["state"] == "cancelled":
        by = f" by {user}" if (user := build.get("cancelled_by")) else ""
        error = ImaginatorError(f"build {build['id']} was cancelled on the server{by}")
    else:
        return None
    error.exit_status = build["exit_status"]
    return error
