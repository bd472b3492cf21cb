import os
import sys
from collections.abc import Sequence

import click

from imaginator.audit.advisories import Advisories
from imaginator.audit.newest import named_images, newest_images
from imaginator.audit.package_index import PackageIndex
from imaginator.audit.policy import AuditPolicy, read_policy
from imaginator.audit.report import Auditor, indexed
from imaginator.audit.timeline import exposures
from imaginator.cli.invocation import Invocation
from imaginator.cli.parameters import Duration, Name, json_option
from imaginator.cli.views import audits
from imaginator.deadline import Deadline
from imaginator.errors import AuditError, Problem, StoreError, UsageError
from imaginator.manifest.reading.urls import scheme_of
from imaginator.store.names import split_name


@click.command()
@click.argument("names", metavar="[IMAGE]...", nargs=-1, type=Name())
@click.option(
    "--advisories",
    "locations",
    metavar="PATH|URL",
    multiple=True,
    help="A folder or zip file in the OSV format. Default: those of the settings, or OSV's public archive.",
)
@click.option("--id", "name", metavar="ID", help="Show which images have this vulnerability, and since when.")
@click.option("--fixable", is_flag=True, help="List only the findings that have a fix.")
@click.option("--max-age", type=Duration(), help="Older data clears no image. Default: 14d.")
@click.option("--offline", is_flag=True, help="Use what was last fetched.")
@json_option
@click.pass_obj
def audit(
    invocation: Invocation,
    names: tuple[str, ...],
    locations: tuple[str, ...],
    name: str | None,
    fixable: bool,
    max_age: float | None,
    offline: bool,
    as_json: bool,
) -> None:
    """Match the newest images, or those named, against security advisories.

    Exits with 3 if a finding has a fix, and else with 1 if something could not be judged.

    \b
    Example:
      imaginator audit app/web
      imaginator audit --id CVE-2024-6387
    """
    policy = _policy(invocation, locations, max_age, offline)
    damage: list[StoreError] = []
    notes: list[str] = []
    with invocation.store() as store, PackageIndex(store, invocation.cache_directory) as index:
        records = named_images(store, names, damage.append, notes.append) or newest_images(
            store, damage.append
        )
        images = indexed(index, dict.fromkeys(record.name for record in records), damage.append)
        if not images:
            raise damage[0] if damage else AuditError(f"there is no image in {store.path}", "build one first")
        with Advisories(policy.locations, invocation.cache_directory, Deadline(), offline=offline) as known:
            auditor = Auditor(index, known, policy)
            if name is None:
                summary = audits.show_audits(auditor.audit(images), known, fixable, as_json)
            else:
                index.update(damage.append)
                streams = {image.stream for image in images}
                history = exposures(
                    auditor, name.strip(), [it for it in index.images() if it.stream in streams]
                )
                # A stream's name asks about its past too.
                past = {it for it in names if not split_name(it)} if names else streams
                asked = {image.name for image in images}
                shown = [it for it in history if it.image.name in asked or it.image.stream in past]
                summary = audits.show_exposures(name, shown, asked, known, as_json)
            for warning in (*notes, *auditor.warnings, *known.warnings(), *dict.fromkeys(map(str, damage))):
                invocation.warn(Problem(None, warning, warning=True))
    sys.stdout.flush()
    click.get_current_context().exit(3 if summary.fixable else 1 if summary.not_judged or damage else 0)


def _policy(
    invocation: Invocation, locations: Sequence[str], max_age: float | None, offline: bool
) -> AuditPolicy:
    project = invocation.project(offline=offline)
    project.check_settings()
    policy = read_policy(project.settings.audit, project.root)
    for location in locations:
        if not scheme_of(location) and not os.path.exists(location):
            raise UsageError(
                f"--advisories: {location!r} does not exist", "give a folder, a zip file or a URL"
            )
    if not locations and policy.locations == ():
        raise UsageError("the settings name no advisories", "give --advisories")
    return policy._replace(
        locations=tuple(locations) or policy.locations, max_age=policy.max_age if max_age is None else max_age
    )
