import functools
import os
from typing import Any

import click

from imaginator.cli.invocation import Invocation
from imaginator.cli.parameters import (
    Duration,
    dry_run_option,
    in_option,
    json_option,
    not_blank,
    region_option,
    text_option,
)
from imaginator.cli.releases import carry_out, publish_request
from imaginator.cli.views.releases import describe_retirement
from imaginator.cli.views.text import answer
from imaginator.publish import layouts


def _list_location(context: click.Context, parameter: click.Parameter, text: str | None) -> str | None:
    text = not_blank(context, parameter, text)
    return text if text is None or "://" in text else os.path.abspath(os.path.expanduser(text))


@click.command()
@in_option
@click.option(
    "--in-use", metavar="URL|FILE", callback=_list_location, help="metal: a list of releases to keep."
)
@click.option("--usage-period", type=Duration(), help="metal: keep all that are younger. Default: 90d.")
@text_option("--branch", metavar="BRANCH", help="metal: only this branch's releases.")
@region_option
@dry_run_option
@json_option
@click.pass_obj
def prune(invocation: Invocation, /, as_json: bool, **options: Any) -> None:
    """Retire old releases by the rules of the target's layout. It touches only what this tool published.

    \b
    Example:
      imaginator prune --in metal --in-use allocated.txt --dry-run
    """
    request = publish_request(invocation, **options)
    describe = functools.partial(describe_retirement, dry_run=request.dry_run)
    if not carry_out(invocation, request, layouts.prune, describe, as_json) and not as_json:
        answer("nothing to prune")
