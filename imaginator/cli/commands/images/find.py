import click

from imaginator.audit.package_index import PackageIndex
from imaginator.audit.package_search import Match, find_package
from imaginator.cli.invocation import Invocation
from imaginator.cli.parameters import json_option
from imaginator.cli.views.text import answer_json, printable_table, say
from imaginator.errors import StoreError


@click.command()
@click.option(
    "--package",
    required=True,
    metavar="NAME",
    help="Of a package or a source package, or a glob such as 'libssl*'.",
)
@click.option("--below", metavar="VERSION", help="Only versions older than this one.")
@click.option("--newest", is_flag=True, help="Only each stream's newest image.")
@json_option
@click.pass_obj
def find(invocation: Invocation, package: str, below: str | None, newest: bool, as_json: bool) -> None:
    """List the images that have a package.

    An epoch or a revision that VERSION leaves out is not compared.

    \b
    Example:
      imaginator find --package openssl --below 3.0.18
    """
    damage: list[StoreError] = []
    with invocation.store() as store, PackageIndex(store, invocation.cache_directory) as index:
        search = find_package(index, package, below, damage.append)
    matches = [match for match in search.matches if match.newest or not newest]
    if as_json:
        answer_json([match._asdict() for match in matches])
    elif matches:
        printable_table([["IMAGE", "PACKAGE", "VERSION", "", ""], *map(_row, matches)])
    if not matches:
        say(search.why_none())
    if search.caveat:
        say(f"warning: {search.caveat}")
    if damage:
        raise damage[0]


def _row(match: Match) -> list[str]:
    notes = [
        f"in {match.path}" if match.path else "",
        f"from {match.source}" if not match.path and match.source != match.package.partition(":")[0] else "",
        "cannot be compared" * match.uncertain,
    ]
    return [
        match.image,
        match.package,
        match.version,
        "newest" * match.newest,
        ", ".join(filter(None, notes)),
    ]
