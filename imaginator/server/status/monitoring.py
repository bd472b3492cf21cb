"""`/metrics` for Prometheus, and `/healthz`."""

from collections import Counter
from collections.abc import Iterator, Mapping

from fastapi import APIRouter, Response
from fastapi.responses import PlainTextResponse
from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from imaginator.audit.severity import Severity
from imaginator.server.builds import BuildState, now
from imaginator.server.scheduling.pauses import Pausable
from imaginator.server.service import Service
from imaginator.server.status.checks import CheckSummary
from imaginator.server.status.overview import Condition

_CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"


class _Figures(Collector):
    def __init__(self, service: Service) -> None:
        self._service = service

    def collect(self) -> Iterator[Metric]:
        service, moment = self._service, now()
        streams, troubles = service.streams(), service.troubles.present()
        images = {name: stream.image for name, stream in streams.items() if stream.image}
        states = Counter(stream.state for stream in streams.values())
        conditions = Counter(stream.condition for stream in streams.values())
        builds = Counter(build.state for build in service.queue.unfinished())
        ages = {name: (moment - image.created).total_seconds() for name, image in images.items()}
        yield _gauge("image_age_seconds", "Since the newest image was built.", "stream", ages)
        ages = {name: (moment - image.confirmed).total_seconds() for name, image in images.items()}
        yield _gauge("image_confirmed_age_seconds", "Since it last matched the repositories.", "stream", ages)
        yield _gauge(
            "image_size_bytes", "Of the newest image.", "stream", {n: it.size for n, it in images.items()}
        )
        failing = {name: f"stream {name}" in troubles for name in streams}
        yield _gauge("stream_failing", "1 if its last build failed.", "stream", failing)
        automatic = {name: stream.is_automatic for name, stream in streams.items()}
        yield _gauge("stream_automatic", "1 if each cycle refreshes it.", "stream", automatic)
        yield _gauge("streams", "Streams in each state.", "state", {it: states[it] for it in Condition})
        lasting = {str(it): conditions[it] for it in Condition if it not in ("building", "queued")}
        yield _gauge(
            "stream_conditions", "The same, whether or not a build is at them.", "condition", lasting
        )
        yield _gauge(
            "builds",
            "Unfinished builds.",
            "state",
            {it: builds[it] for it in (BuildState.QUEUED, BuildState.RUNNING)},
        )
        yield _gauge(
            "paused", "1 during a pause.", "what", {it: bool(service.pauses.of(it)) for it in Pausable}
        )
        yield GaugeMetricFamily("imaginator_troubles", "Failures that have not recovered.", len(troubles))
        ended = CounterMetricFamily(
            "imaginator_builds_finished", "Since the server started.", labels=["state"]
        )
        for state in (BuildState.SUCCEEDED, BuildState.FAILED, BuildState.CANCELLED):
            ended.add_metric([state], service.changes[state])
        yield ended
        if checks := service.checks.summary:
            yield from _check_figures(checks)
        if last := service.cycles.last():
            yield GaugeMetricFamily("imaginator_last_cycle_timestamp_seconds", "Its start.", last.timestamp())


def _check_figures(checks: CheckSummary) -> Iterator[Metric]:
    labels = ["stream", "arch"]
    updates = GaugeMetricFamily("imaginator_image_updates", "Newer versions that it lacks.", labels=labels)
    unfixed = GaugeMetricFamily("imaginator_image_unfixed_findings", "Those without a fix.", labels=labels)
    doubted = GaugeMetricFamily("imaginator_image_not_judged", "1 if there may be more.", labels=labels)
    fixable = GaugeMetricFamily(
        "imaginator_image_fixable_findings", "Those with a fix.", labels=[*labels, "severity"]
    )
    for check in checks.images:
        line = [check.stream, check.arch]
        updates.add_metric(line, check.updates)
        unfixed.add_metric(line, check.unfixed)
        doubted.add_metric(line, bool(check.not_judged))
        for severity in map(str, Severity):
            fixable.add_metric([*line, severity], check.fixable.get(severity, 0))
    yield from (updates, fixable, unfixed, doubted)
    yield GaugeMetricFamily(
        "imaginator_last_check_timestamp_seconds", "Its end.", checks.finished.timestamp()
    )


def _gauge(name: str, meaning: str, label: str, values: Mapping[str, float]) -> Metric:
    family = GaugeMetricFamily(f"imaginator_{name}", meaning, labels=[label])
    for key, value in values.items():
        family.add_metric([key], value)
    return family


def routes(service: Service) -> APIRouter:
    router, registry = APIRouter(tags=["monitoring"]), CollectorRegistry()
    registry.register(_Figures(service))
    ProcessCollector(registry=registry)

    @router.get("/metrics", response_class=PlainTextResponse)
    def metrics() -> Response:
        """In Prometheus's text format."""
        return Response(generate_latest(registry), media_type=_CONTENT_TYPE)

    @router.get("/healthz", response_class=PlainTextResponse)
    async def health() -> Response:
        """200 while the queue and the schedule run, however the builds fare. It needs no token."""
        return (
            PlainTextResponse("ok\n")
            if service.is_healthy()
            else PlainTextResponse("a thread has died\n", 503)
        )

    return router
