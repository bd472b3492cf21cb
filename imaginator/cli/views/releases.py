"""Words what a target was asked, and what it answered."""

from collections.abc import Iterable

from imaginator.progress import Notice, Progress
from imaginator.publish.request import (
    Action,
    FoundRelease,
    PublishFailure,
    Release,
    ReleaseStatus,
    Retirement,
)
from imaginator.units import format_size

_WOULD = {Action.REMOVED: "would remove", Action.UNPUBLISHED: "would unpublish"}
_VERBS = {"publish": "published", "promote": "promoted"}


def describe_release(release: Release, verb: str = "publish", *, dry_run: bool = False) -> str:
    size = format_size(release.uploaded)
    if release.status is ReleaseStatus.UNCHANGED:
        news = f"already {_VERBS[verb]}"
    elif dry_run:
        news = f"would {verb}" + (f", uploading {size}" if release.uploaded else "")
    else:
        news = _VERBS[verb] + (f", {size} uploaded" if release.uploaded or verb == "publish" else "")
    return _paragraph(f"{', '.join(release.images)}: {news}", *release.names, release.digest)


def describe_found(found: FoundRelease) -> str:
    return _paragraph(found.name, *found.locations)


def describe_retirement(retirement: Retirement, *, dry_run: bool) -> str:
    verb = _WOULD[retirement.action] if dry_run else retirement.action.value
    return _paragraph(f"{verb} {retirement.name}: {retirement.reason}", *retirement.locations)


def report_failures(failures: Iterable[PublishFailure], progress: Progress) -> None:
    for failure in failures:
        progress(Notice(f"error: {failure}"))


def _paragraph(*lines: str) -> str:
    return "\n  ".join(filter(None, lines))
