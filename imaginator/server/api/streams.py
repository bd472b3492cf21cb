"""Routes that describe the streams."""

from collections.abc import Callable, Mapping
from typing import Annotated

from fastapi import APIRouter, Query, Response
from pydantic import TypeAdapter

from imaginator.manifest.names import closest, did_you_mean
from imaginator.quoting import quoted
from imaginator.server.api.parameters import StreamName
from imaginator.server.builds import Outcome, Value
from imaginator.server.errors import NotFoundError
from imaginator.server.service import Service
from imaginator.server.status.overview import Condition, StreamState

_States = Mapping[str, StreamState]
_LIST = TypeAdapter(list[StreamState])


class StreamHistory(StreamState):
    history: list[Outcome]
    """Newest first, without the builds that found it current."""


class Edge(Value):
    parent: str
    child: str


class StreamGraph(Value):
    nodes: dict[str, Condition]
    edges: list[Edge]
    copies: list[Edge]
    """In each, `child` copies from `parent`."""


def routes(service: Service) -> APIRouter:
    router = APIRouter(tags=["streams"])
    listing = _encoded_once(lambda states: _LIST.dump_json(list(states.values())))
    drawing = _encoded_once(lambda states: _graph_of(states).model_dump_json().encode())

    @router.get("/streams", response_model=list[StreamState])
    def list_streams() -> Response:
        """Each with its state and its newest image."""
        return listing(service.streams())

    @router.get("/streams/{name:path}")
    def show_stream(
        name: StreamName,
        limit: Annotated[int, Query(ge=0, le=1000, description="The most outcomes to list.")] = 50,
    ) -> StreamHistory:
        """With the outcomes of its last builds."""
        states = service.streams()
        if name not in states:
            raise NotFoundError(f"{quoted(name)} is not a stream", did_you_mean(closest(name, states)))
        return StreamHistory(**dict(states[name]), history=service.history.outcomes_of(name, limit))

    @router.get("/graph", response_model=StreamGraph)
    def show_graph() -> Response:
        """Which stream is built on which."""
        return drawing(service.streams())

    return router


def _graph_of(states: _States) -> StreamGraph:
    return StreamGraph(
        nodes={name: stream.state for name, stream in states.items()},
        edges=[
            Edge(parent=it.parent, child=name)
            for name, it in states.items()
            if it.parent and it.parent in states
        ],
        copies=[
            Edge(parent=donor, child=name)
            for name, it in states.items()
            for donor in it.copies_from
            if donor in states
        ],
    )


def _encoded_once(encode: Callable[[_States], bytes]) -> Callable[[_States], Response]:
    """All the requests of a second get the same states."""
    last: tuple[_States | None, bytes] = (None, b"")

    def respond(states: _States) -> Response:
        nonlocal last
        seen, body = last
        if seen is not states:
            body = encode(states)
            last = states, body
        return Response(body, media_type="application/json")

    return respond
