import functools
from typing import Any

import click

from imaginator.cli.invocation import Invocation
from imaginator.cli.parameters import (
    dry_run_option,
    in_option,
    json_option,
    region_option,
    text_option,
)
from imaginator.cli.releases import carry_out, publish_request
from imaginator.cli.views.releases import describe_release
from imaginator.publish import layouts


@click.command()
@click.argument("name", metavar="NAME")
@in_option
@text_option("--to", required=True, metavar="CHANNEL|CLASS", help="Where the release goes.")
@region_option
@dry_run_option
@json_option
@click.pass_obj
def promote(invocation: Invocation, /, name: str, to: str, as_json: bool, **options: Any) -> None:
    """Point a channel at a release (gardenlinux), or copy a release to a higher class (ubuntu).

    This works on a publishing target. To promote an image to STREAM@NAME, use `channel set`.

    \b
    Example:
      imaginator promote 18.0 --in garden --to stable
      imaginator promote ubuntu-karmic-daily-i386-server-20091005 --in ec2 --to beta
    """
    request = publish_request(invocation, **options)
    describe = functools.partial(describe_release, verb="promote", dry_run=request.dry_run)
    carry_out(invocation, request, lambda request: layouts.promote(request, name, to), describe, as_json)
