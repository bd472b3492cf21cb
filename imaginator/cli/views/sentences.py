"""How the plain and the live view word the end of a stream and of a run."""

from collections import Counter

from imaginator.cli.views.text import count
from imaginator.engine.progress.events import Failure, RunFinished, Status, StreamFinished
from imaginator.units import format_duration


def outcome(result: StreamFinished) -> str:
    took = format_duration(result.seconds)
    return {
        Status.BUILT: f"built {result.image} in {took}",
        Status.CONFIRMED: f"confirmed {result.image} in {took}",
        Status.UNCONFIRMED: f"kept {result.image}, which could not be confirmed, in {took}",
        Status.CURRENT: f"current: {result.image}",
        Status.PULLED: f"pulled {result.image} in {took}",
        Status.FAILED: f"failed after {took}",
        Status.SKIPPED: "skipped: its source image failed to build",
    }[result.status]


def details(result: StreamFinished) -> list[str]:
    """The lines below the outcome."""
    lines = [str(change) for change in result.package_changes]
    return failure_lines(result.stream, result.failure) if result.failure else lines


def summary(run: RunFinished) -> list[str]:
    if not run.results:
        return ["no stream to build"]
    statuses = Counter(result.status for result in run.results)
    tally = ", ".join(f"{statuses[status]} {status}" for status in Status if statuses[status])
    lines = [f"{count(len(run.results), 'stream')} in {format_duration(run.seconds)}: {tally}"]
    for status in (Status.FAILED, Status.SKIPPED):
        if statuses[status]:
            lines.append(f"  {status}: {', '.join(r.stream for r in run.results if r.status is status)}")
    return lines


def failure_lines(label: str, failure: Failure) -> list[str]:
    lines = [f"error: {failure.step}: {failure.message}" if failure.step else f"error: {failure.message}"]
    lines += [f"  | {line}" for line in failure.output]
    if failure.hint:
        lines.append(f"  hint: {failure.hint}")
    if failure.output:
        lines.append(f"  whole log: imaginator log --failed {label.partition('[')[0]}")
    return lines
