import click

from imaginator.cli.invocation import Invocation, check_store_exists
from imaginator.cli.parameters import Duration, json_option
from imaginator.cli.views.meters import open_meters
from imaginator.cli.views.text import answer, answer_json, count, named_reasons
from imaginator.errors import UsageError
from imaginator.store.maintenance.garbage_collection import collect
from imaginator.store.maintenance.repacking import Collected
from imaginator.store.maintenance.retention import KeepRule
from imaginator.units import format_size


@click.command()
@click.option("--dry-run", is_flag=True, help="Only say what would be removed.")
@click.option("--remote", "url", metavar="URL", help="Collect this remote, and not the store.")
@click.option(
    "--abandoned-after",
    type=Duration(),
    help="With --remote: when a silent push counts as dead. Default: 1d.",
)
@json_option
@click.pass_obj
def gc(
    invocation: Invocation, dry_run: bool, url: str | None, abandoned_after: float | None, as_json: bool
) -> None:
    """Remove expired images, and free the space that no image needs.

    The project's keep rules apply, if this is run in one.

    \b
    Example:
      imaginator gc --dry-run
      imaginator gc --remote s3://images/team
    """
    if abandoned_after is not None and url is None:
        raise UsageError("--abandoned-after needs --remote")
    # Settings that cannot be read might have kept something.
    settings = invocation.checked_project().settings
    rules, lately = [KeepRule(*rule) for rule in settings.keep_rules], settings.keep_releases_for
    with open_meters(as_json=invocation.logs_json) as progress:
        if url is None:
            with invocation.store() as store:
                check_store_exists(store)
                report = collect(store, rules, keep_releases_for=lately, dry_run=dry_run, progress=progress)
        else:
            from imaginator.store.remotes.backends.kinds import open_remote
            from imaginator.store.remotes.claims import ABANDONED_AFTER
            from imaginator.store.remotes.garbage_collection import collect_remote

            patience = ABANDONED_AFTER if abandoned_after is None else abandoned_after
            report = collect_remote(
                open_remote(url),
                rules,
                keep_releases_for=lately,
                dry_run=dry_run,
                abandoned_after=patience,
                progress=progress,
            )
    _show_collected(report, dry_run, as_json)


def _show_collected(report: Collected, dry_run: bool, as_json: bool) -> None:
    removed, spared = report.images
    if as_json:
        fields = {name: value for name, value in report._asdict().items() if name != "images"}
        answer_json(
            {"dry_run": dry_run, "removed": named_reasons(removed), "spared": named_reasons(spared), **fields}
        )
        return
    remove, free = ("would remove", "would free") if dry_run else ("removed", "freed")
    for name, reason in sorted(removed.items()):
        answer(f"{remove} {name}: {reason}")
    for name, reason in sorted(spared.items()):
        answer(f"spared {name}: {reason}")
    if report.pushes_in_flight:
        answer(f"spared all that unfinished pushes rely on: {report.pushes_in_flight} running or killed")
    answer(
        f"{free} {format_size(max(report.freed, 0))}: {count(len(removed), 'image')} and "
        f"{count(report.removed_packs, 'pack')} out, {count(report.written_packs, 'pack')} in, "
        f"{count(report.kept_images, 'image')} kept"
    )
