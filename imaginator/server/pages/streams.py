"""The front page with all streams, and each stream's own with its charts."""

import itertools
import math
from collections import Counter
from collections.abc import Callable, Sequence
from datetime import datetime
from typing import Literal, NamedTuple

from fastapi import APIRouter, Request, Response

from imaginator.engine.progress.events import Status
from imaginator.manifest.names import closest, did_you_mean
from imaginator.quoting import quoted
from imaginator.server.access.guard import Asker
from imaginator.server.api.control import status_of
from imaginator.server.errors import NotFoundError
from imaginator.server.pages.failures import PageRoute
from imaginator.server.pages.graph import Drawing
from imaginator.server.pages.rendering import address, is_web_address, render
from imaginator.server.pages.text import grouped_troubles
from imaginator.server.scheduling.pauses import Pausable
from imaginator.server.service import Service
from imaginator.server.status.overview import Condition
from imaginator.store.journals.descriptions import StreamStandings, described_channels
from imaginator.units import format_duration, format_size

_REMEMBERED = 50
_LEFT, _RIGHT, _TOP, _BOTTOM = 70, 590, 12, 142
_FEWEST_SLOTS = 8
_ROUND_SECONDS = (1, 2, 4, 10, 20, 30, 60, 120, 240, 600, 1200, 1800, 3600, 7200)


class Sample(NamedTuple):
    value: float
    moment: datetime | float
    state: str
    link: str


class Point(NamedTuple):
    sample: Sample
    text: str
    x: float
    y: float


class Plot(NamedTuple):
    points: list[Point]
    ticks: list[tuple[str, float]]
    """Each with its height."""
    slot: float
    left: int = _LEFT
    right: int = _RIGHT
    bottom: int = _BOTTOM


def routes(service: Service) -> APIRouter:
    router = APIRouter(route_class=PageRoute)

    @router.get("/")
    def front_page(
        request: Request, q: str = "", state: Condition | None = None, view: Literal["table"] | None = None
    ) -> Response:
        streams, words = service.streams(), q.casefold().split()
        named = [it for name, it in streams.items() if all(word in name.casefold() for word in words)]
        wanted = {it.name: it for it in named if state is None or state in (it.condition, it.activity)}
        quick_links = service.loader.survey.project.settings.quick_links
        counts = Counter(each for it in named for each in (it.condition, it.activity))
        return render(
            request,
            "front",
            status=(status := status_of(service)),
            troubles=grouped_troubles(status.troubles),
            query={"q": q, "state": state, "view": view},
            links=[(name, url) for name, url in quick_links if is_web_address(url)],
            total=len(streams),
            named=len(named),
            counts={it: counts[it] for it in Condition if counts[it] or it is state},
            wanted=wanted,
            drawing=None if view else Drawing(streams, wanted),
        )

    @router.get("/streams/{name:path}")
    def stream_page(request: Request, caller: Asker, name: str) -> Response:
        streams = service.streams()
        if name not in streams:
            raise NotFoundError(f"{quoted(name)} is not a stream", did_you_mean(closest(name, streams)))
        outcomes = service.history.outcomes_of(name, _REMEMBERED)
        records = list(itertools.islice(service.store.newest_first(name), _REMEMBERED))
        times = [
            Sample(it.seconds, it.finished, it.status, address("builds", it.build, stream=it.label))
            for it in reversed(outcomes)
            if it.status is not Status.SKIPPED
        ]
        sizes = [
            Sample(it.root.size, it.created, "", address("images", it.name))
            for it in reversed(records)
            if it.variant == records[0].variant
        ]
        view = service.store.view(name)
        is_buildable = service.loader.survey.project.has_stream(name)
        return render(
            request,
            "stream",
            stream=streams[name],
            failure=service.overview.failure_of(name),
            pause=service.pauses.of(Pausable.REQUESTS),
            children=[it for it in streams.values() if it.parent == name],
            outcomes=outcomes,
            records=records,
            standings=StreamStandings(view),
            channels=described_channels(view),
            times=plot_seconds(times),
            sizes=plot_bytes(sizes),
            is_buildable=is_buildable,
            may_build=is_buildable and caller.may_act_for(service.builders(name)),
        )

    return router


def plot_seconds(samples: Sequence[Sample]) -> Plot:
    most = max((sample.value for sample in samples), default=0)
    ceiling = next((it for it in _ROUND_SECONDS if it >= most), math.ceil(most / 7200) * 7200)
    return _plot(samples, ceiling, format_duration)


def plot_bytes(samples: Sequence[Sample]) -> Plot:
    most = max([10, *(sample.value for sample in samples)])
    power = 10 ** math.floor(math.log10(most))
    ceiling = next(it * power for it in (1, 1.2, 1.6, 2, 3, 4, 5, 6, 8, 10) if it * power >= most)
    return _plot(samples, ceiling, lambda size: format_size(round(size)))


def _plot(samples: Sequence[Sample], ceiling: float, word: Callable[[float], str]) -> Plot:
    def height(value: float) -> float:
        return round(_BOTTOM - (_BOTTOM - _TOP) * value / ceiling, 1)

    slot = (_RIGHT - _LEFT) / max(len(samples), _FEWEST_SLOTS)
    points = [
        Point(sample, word(sample.value), round(_LEFT + (number + 0.5) * slot, 1), height(sample.value))
        for number, sample in enumerate(samples)
    ]
    return Plot(points, [(word(it), height(it)) for it in (0, ceiling / 2, ceiling)], round(slot, 1))
