import functools
import sys
from pathlib import Path

import click

from imaginator import api
from imaginator.cli.invocation import Invocation
from imaginator.cli.keys import passphrase_of
from imaginator.cli.parameters import Name
from imaginator.directories import PASSPHRASE
from imaginator.errors import Problem, UsageError
from imaginator.export import formats
from imaginator.units import parse_size


@click.command()
@click.argument("images", type=Name(), metavar="IMAGE...", nargs=-1, required=True)
@click.option("-o", "--output", required=True, metavar="PATH", help="A file, a directory, or - for stdout.")
@click.option(
    "--format", "form", type=click.Choice(list(formats.FORMATS)), help="Default: by the ending of PATH."
)
@click.option("--size", metavar="SIZE", help="The size of a disk, such as 10G. Default: to fit.")
@click.option("--tag", metavar="NAME", help="The name that a container image is loaded under.")
@click.option(
    "--sign",
    "key",
    type=Path,
    metavar="KEY",
    help=f"Also write PATH.intoto.jsonl, signed with this PEM key. Passphrase: ${PASSPHRASE}, or a prompt.",
)
@click.pass_obj
def export(
    invocation: Invocation,
    images: tuple[str, ...],
    output: str,
    form: str | None,
    size: str | None,
    tag: str | None,
    key: Path | None,
) -> None:
    """Write an image as an archive, a directory, a container image, a disk or an SBOM.

    A stream's name means its newest image. Further images are other architectures of a container image.

    \b
    Example:
      imaginator export app/web -o web.tar.lz4
      imaginator export app/web -o web.oci.tar --tag web:1
      imaginator export app/web -o web.spdx.json --sign key.pem
    """
    if output == "-" and sys.stdout.isatty():
        raise UsageError("stdout is a terminal", hint="pipe the archive somewhere, or give a file to -o")
    destination = sys.stdout.buffer if output == "-" else Path(output)
    form = form or ("dir" if output.endswith("/") else None)
    if form and output.endswith("/") and not formats.FORMATS[form].is_directory:
        raise UsageError(f"{output} names a directory, and the format {form} is a file", "give a file to -o")
    with invocation.store() as store:
        warnings = api.export(
            store,
            images[0],
            destination,
            form,
            size=None if size is None else parse_size(size),
            tag=tag,
            other_architectures=images[1:],
            signing_key=key,
            passphrase=functools.partial(passphrase_of, key) if key else None,
        )
    for warning in warnings:
        invocation.warn(Problem(None, warning, warning=True))
