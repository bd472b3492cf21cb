from typing import Any

import click

from imaginator.cli.invocation import Invocation
from imaginator.cli.parameters import class_option, in_option, json_option, region_option, text_option
from imaginator.cli.releases import carry_out, publish_request
from imaginator.cli.views.releases import describe_found
from imaginator.manifest.names import from_debian_arch, go_arch
from imaginator.publish import layouts
from imaginator.publish.glance.properties import arch_named


def _arch(context: click.Context, parameter: click.Parameter, name: str | None) -> str | None:
    return None if name is None else go_arch(arch_named(from_debian_arch(name.lower())))


@click.command()
@click.argument("name", default="", metavar="[NAME]")
@in_option
@text_option("--branch", metavar="BRANCH", help="metal: look in this branch's folder.")
@text_option("--channel", metavar="CHANNEL", help="gardenlinux: follow this channel.")
@text_option("--flavour", metavar="FLAVOUR", help="gardenlinux, ubuntu: only this one.")
@click.option("--arch", metavar="ARCH", callback=_arch, help="gardenlinux, glance, ubuntu: only this one.")
@class_option
@region_option
@text_option("--distro", metavar="DISTRO", help="glance: such as debian or org.debian.")
@text_option("--os-version", metavar="VERSION", help="glance: the version of the distribution.")
@json_option
@click.pass_obj
def resolve(invocation: Invocation, /, name: str, as_json: bool, **options: Any) -> None:
    """Print the full name of the release that a name stands for, and where it is.

    \b
    Example:
      imaginator resolve ubuntu-19.10 --in metal
    """
    request = publish_request(invocation, **options)
    carry_out(invocation, request, lambda request: layouts.resolve(request, name), describe_found, as_json)
