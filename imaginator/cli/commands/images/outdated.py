import sys

import click

from imaginator.audit.newest import named_images, newest_images
from imaginator.cli.invocation import Invocation
from imaginator.cli.parameters import Duration, Name, json_option, runtime_option
from imaginator.cli.views.text import answer_json, count, printable_table, say
from imaginator.deadline import Deadline
from imaginator.engine.request import Request
from imaginator.engine.updates.outdated import outdated_images
from imaginator.errors import ImageNotFoundError, Problem, StoreError


@click.command()
@click.argument("names", metavar="[IMAGE]...", nargs=-1, type=Name())
@click.option(
    "--max-source-age",
    type=Duration(),
    default=0.0,
    help="Use indexes that are this old. Default: fetch them.",
)
@runtime_option
@json_option
@click.pass_obj
def outdated(
    invocation: Invocation, names: tuple[str, ...], max_source_age: float, runtime: str | None, as_json: bool
) -> None:
    """List the updates that the newest images, or those named, have not taken, and why.

    Exits with 3 if there is any, and else with 1 if an image could not be checked.

    \b
    Example:
      imaginator outdated app/web
    """
    project = invocation.project()
    project.check_settings()
    damage: list[StoreError] = []
    notes: list[str] = []
    with invocation.store() as store:
        records = named_images(store, names, damage.append, notes.append) or newest_images(
            store, damage.append
        )
        if not records and not damage:
            raise ImageNotFoundError(f"there is no image in {store.path}", "build one first")
        request = Request((), max_source_age=max_source_age, runtime=runtime)
        images = list(
            outdated_images(records, project, store, invocation.cache_directory, request, Deadline())
        )
    rows = [[image.image, *update] for image in images for update in image.updates]
    if as_json:
        answer_json([image.to_json() for image in images])
    elif rows:
        printable_table([["IMAGE", "PACKAGE", "INSTALLED", "OFFERED", "WHY NOT TAKEN"], *rows])
    sys.stdout.flush()
    warnings = [f"{it.image} is not judged: {it.doubt}" for it in images if it.doubt]
    notes += dict.fromkeys(lag for it in images for lag in it.lags)
    for warning in (*warnings, *map(str, damage), *notes):
        invocation.warn(Problem(None, warning, warning=True))
    if not (rows or warnings or damage or as_json):
        say(f"nothing is outdated in {count(len(images), 'image')}")
    click.get_current_context().exit(3 if rows else 1 if warnings or damage else 0)
