import sys
from collections.abc import Sequence
from pathlib import Path

import click

from imaginator.cli.invocation import Invocation
from imaginator.cli.keys import has_settings, trust_option, trusted_keys
from imaginator.cli.parameters import json_option
from imaginator.cli.views.meters import open_meters
from imaginator.cli.views.text import answer, answer_json, count, say
from imaginator.errors import ImaginatorError, UsageError
from imaginator.image.paths import shown
from imaginator.patch import run
from imaginator.patch.report import PatchReport, PatchRequest
from imaginator.patch.settings import PatchSettings, read_settings
from imaginator.units import format_size

DRIFT_STATUS = 3
_PROBLEMS_SHOWN = 20


@click.command()
@click.argument("image", required=False)
@click.option("--root", required=True, metavar="DIR", help="The root to change: / for this machine.")
@click.option(
    "--pull-from",
    "--remote",
    metavar="URL",
    help="Take the image from this remote, fetching only what is lacking.",
)
@click.option("--rollback", is_flag=True, help="Return to the root's previous image, in place of IMAGE.")
@click.option("--dry-run", is_flag=True, help="Only show the changes, the bytes to fetch and the services.")
@click.option(
    "--check", is_flag=True, help=f"Like --dry-run, but exit with {DRIFT_STATUS} if there is drift."
)
@click.option("--allow-disruption", is_flag=True, help="Allow high-impact restarts and a reboot.")
@click.option("--force", is_flag=True, help="Allow a refused deletion, or another architecture.")
@click.option("--hostname", metavar="NAME", help="The name that sources of computed files are given.")
@trust_option
@json_option
@click.pass_obj
def patch(
    invocation: Invocation,
    image: str | None,
    root: str,
    pull_from: str | None,
    rollback: bool,
    dry_run: bool,
    check: bool,
    allow_disruption: bool,
    force: bool,
    hostname: str | None,
    trust: Sequence[Path],
    as_json: bool,
) -> None:
    """Bring a running machine, or any directory, to an image.

    \b
    Example:
      imaginator patch app/web --root / --pull-from s3://images/team --dry-run
      imaginator patch --rollback --root /
    """
    if rollback == (image is not None):
        raise UsageError("give either IMAGE or --rollback")
    if not root:  # As a path it would be the current directory.
        raise UsageError("--root is empty", "give / to patch this machine")
    if trust and pull_from is None and not rollback:
        raise UsageError("--trust needs --pull-from", "a store has no signatures: give --trust to pull")
    settings = _settings(invocation)
    keys = trusted_keys(invocation, trust) if pull_from is not None else ()
    settings = settings._replace(hostname=hostname or settings.hostname)
    request = PatchRequest(
        Path(root), image and image.rstrip("/"), pull_from, dry_run or check, force, allow_disruption, keys
    )
    if not request.dry_run:
        # Now, since the update may replace this very package.
        import imaginator.cli.views.differences  # noqa: F401

    with invocation.store() as store, open_meters(as_json=invocation.logs_json) as progress:
        report = run.patch(request, store, invocation.cache_directory, settings, progress)
    if as_json:
        answer_json(report.to_json())
    else:
        _show(report, request.dry_run)
    sys.stdout.flush()
    if report.refusals and not request.dry_run:
        messages = [f"{report.root} is not changed:", *(each.message for each in report.refusals)]
        raise ImaginatorError(_listed(messages), "; ".join(dict.fromkeys(r.hint for r in report.refusals)))
    if report.failures:
        raise ImaginatorError(_listed(list(report.failures)))
    if check and report.has_drift:
        click.get_current_context().exit(DRIFT_STATUS)


def _settings(invocation: Invocation) -> PatchSettings:
    secrets = (invocation.variables_file,) if invocation.variables_file else ()
    if not has_settings(invocation):
        return PatchSettings(files=secrets)
    project = invocation.checked_project(offline=True)
    for problem in project.problems:
        say(str(problem))
    settings = read_settings(project.settings.patching, (*project.settings_files, *secrets))
    return settings._replace(dominator=project.settings.dominator)


def _show(report: PatchReport, is_dry_run: bool) -> None:
    if report.changes and (is_dry_run or report.applied):
        _show_files(report)
    for path, reason in report.left_alone.items():
        if is_dry_run or report.has_drift:
            say(f"left alone: {shown(path)}, {reason}")
    if report.new_kernel and report.needs_reboot:
        say(f"a reboot is needed, for kernel {report.new_kernel}")
    if report.outdated_units and report.needs_reboot and (is_dry_run or report.applied):
        say(f"still using replaced files, until a restart or a reboot: {', '.join(report.outdated_units)}")
    if not report.has_drift:
        answer(f"{report.root} matches {report.image}" + ", but for the failures" * bool(report.failures))
        return
    if not is_dry_run and not report.applied:
        return
    from imaginator.cli.views.differences import service_lines

    if lines := [*report.unit_actions, *service_lines(report.restarts, report.reboot)]:
        answer("\n  ".join(["services:", *lines]))
    changes, fetched = count(len(report.changes), "change"), format_size(report.fetch_bytes)
    earlier = ", and an earlier run's unfinished work" * report.unfinished
    if is_dry_run:
        answer(f"{report.root} differs from {report.image}: {changes}{earlier}, {fetched} to fetch")
        for refusal in report.refusals:
            answer(f"would be refused: {refusal.message}\n  hint: {refusal.hint}")
    elif report.rolled_back_to:
        answer(f"{report.root} failed with {report.image}, and is back at {report.rolled_back_to}")
    else:
        outcome = "patched with failures" if report.failures else "patched"
        answer(f"{report.root} {outcome} to {report.image}: {changes}{earlier}, {fetched} fetched")


def _show_files(report: PatchReport) -> None:
    from imaginator.cli.views.differences import file_line

    quarantined = set(report.quarantined)
    for title, is_removed in (("removed:", True), ("files:", False)):
        changes = [change for change in report.changes if (change.new is None) == is_removed]
        if lines := [file_line(it) + " (to quarantine)" * (it.path in quarantined) for it in changes]:
            answer("\n  ".join([title, *lines]))
    if report.quarantine:
        answer(f"quarantine: {str(report.root).rstrip('/')}{shown(report.quarantine)}")


def _listed(messages: list[str]) -> str:
    more = len(messages) - _PROBLEMS_SHOWN
    return "\n  ".join(messages[:_PROBLEMS_SHOWN] + [f"and {more:,} more"] * (more > 0))
