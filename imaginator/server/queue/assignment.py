"""What the service tells the queue, and the process of one build."""

from collections.abc import Callable
from typing import NamedTuple

from imaginator.engine.request import Request
from imaginator.server.builds import Build, Cause, Outcome, Value
from imaginator.server.options import Site
from imaginator.server.project.last_good import LastGood

TRIAL_LIFETIME = 7 * 86400.0


class Assignment(Value):
    """It travels through a pipe, since it holds secrets."""

    site: Site
    build: Build
    secrets: dict[str, str]
    last_good: LastGood
    held: tuple[str, ...]
    """The streams to build as they last were good."""
    cycle_lifetime: float
    """Seconds for which a cycle would keep its images."""
    jobs: int
    runtime: str | None
    push: tuple[str, ...]
    publish: bool
    broker: str | None


def request_of(build: Build) -> Request:
    request = build.wish
    return Request(
        request.streams,
        request.variables,
        request.max_source_age,
        request.timeout,
        use_cache=not request.no_cache,
        source_date_epoch=request.source_date_epoch,
        arch=request.arch,
        ref=request.ref,
        expires_in=request.expires_in,
        skip_invalid=build.cause is not Cause.REQUEST,
        trusted=build.trusted,
        trial=request.trial if build.cause is Cause.REQUEST else False,
        trials_expire_in=TRIAL_LIFETIME,
    )


class Hooks(NamedTuple):
    assign: Callable[[Build], Assignment]
    on_outcome: Callable[[Outcome], None]
    on_change: Callable[[Build], None]
    mask: Callable[[str], str]
