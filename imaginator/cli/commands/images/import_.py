from collections.abc import Sequence
from pathlib import Path

import click

from imaginator.cli.invocation import Invocation
from imaginator.cli.parameters import Name, known_arch
from imaginator.cli.views.text import answer, say
from imaginator.deadline import Deadline
from imaginator.engine.importing import Import, check_import, import_image
from imaginator.manifest.bootstrap.image_references import local_image


def _tags(context: click.Context, parameter: click.Parameter, settings: Sequence[str]) -> dict[str, str]:
    tags = {}
    for setting in settings:
        key, _, value = setting.partition("=")
        if not (key and value and setting.isprintable()):
            raise click.BadParameter(f"{setting!r} is not KEY=value")
        tags[key] = value
    return tags


@click.command("import")
@click.argument("stream", type=Name())
@click.argument("path")
@click.option("--packager", metavar="TYPE", help="Its packager type. Default: deb, rpm or none, as found.")
@click.option("--tag", "tags", metavar="KEY=VALUE", multiple=True, callback=_tags, help="Tag the image.")
@click.option(
    "--arch",
    metavar="ARCH",
    callback=known_arch,
    help="amd64, arm64 or another of Go's names. Default: the container image's, or that of /bin/sh.",
)
@click.pass_obj
def import_(
    invocation: Invocation,
    stream: str,
    path: str,
    packager: str | None,
    tags: dict[str, str],
    arch: str | None,
) -> None:
    """Store a tarball, a directory or a container image on disk as an image of STREAM.

    PATH:NAME chooses among several container images.

    \b
    Example:
      imaginator import vendor/base rootfs.tar.zst
      imaginator import vendor/app layout:v2 --tag Release=2
    """
    request = Import(stream, local_image(path, Path()), packager, tags, arch)
    project = invocation.project().seen_with(arch, {})
    check_import(request, project)
    with invocation.store(create=True) as store:
        imported = import_image(request, project, store, invocation.cache_directory, Deadline())
    for warning in imported.warnings:
        invocation.warn(warning, request.stream)
    if not imported.is_new and not invocation.logs_json:
        say(f"{request.stream} has this image already")
    answer(imported.image.name)
