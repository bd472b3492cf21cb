"""Options that several commands share."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from imaginator.directories import default_state
from imaginator.errors import UsageError
from imaginator.sandbox.runtimes import RUNTIMES
from imaginator.units import parse_duration


class Duration(click.ParamType[float]):
    name = "duration"

    def convert(self, value: str | float, param: click.Parameter | None, ctx: click.Context | None) -> float:
        try:
            return parse_duration(value) if isinstance(value, str) else value
        except UsageError as error:
            self.fail(f"{error.message}: {error.hint}", param, ctx)


class Name(click.ParamType[str]):
    """Of a stream or an image. A shell's completion of a folder ends in a slash, which is dropped."""

    name = "text"

    def convert(self, value: str, param: click.Parameter | None, ctx: click.Context | None) -> str:
        return value.rstrip("/") or value


def known_arch(context: click.Context, parameter: click.Parameter, name: str | None) -> str | None:
    from imaginator.manifest.names import go_arch

    try:
        return None if name is None else go_arch(name)
    except UsageError as error:
        raise click.BadParameter(f"{error.message}: {error.hint}") from None


def _variables_file(context: click.Context, parameter: click.Parameter, path: Path | None) -> None:
    if path and context.obj:
        context.obj = context.obj._replace(variables_file=path)


def not_blank(context: click.Context, parameter: click.Parameter, text: str | None) -> str | None:
    """An empty one is most likely a shell variable that was not set."""
    if text is not None and not (text.strip() and text.isprintable()):
        raise click.BadParameter("it is empty, or has a control character")
    return text


def text_option(*names: str, **settings: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    return click.option(*names, callback=not_blank, **settings)


variables_file_option = click.option(
    "--variables-file",
    type=Path,
    metavar="FILE",
    expose_value=False,
    callback=_variables_file,
    help="Secrets, as with the global option.",
)
arch_option = click.option(
    "--arch",
    metavar="ARCH",
    callback=known_arch,
    help="amd64, arm64 or another of Go's names. Default: the host's.",
)
runtime_option = click.option(
    "--runtime",
    type=click.Choice(list(RUNTIMES)),
    envvar="IMAGINATOR_RUNTIME",
    help="What runs the steps. Default: native where it works, else Docker.",
)
verbose_option = click.option("-v", "--verbose", is_flag=True, help="Show the output of every step.")
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
images_argument = click.argument("images", type=Name(), metavar="IMAGE...", nargs=-1, required=True)
no_sources_option = click.option(
    "--no-sources", is_flag=True, help="Leave out the images that these were built on."
)
state_option = click.option(
    "--state-dir",
    "state_directory",
    type=Path,
    metavar="DIR",
    envvar="IMAGINATOR_STATE_DIR",
    default=default_state,
    help="The server's tokens, queue and logs. Default: $XDG_STATE_HOME/imaginator.",
)
in_option = click.option("--in", "target", required=True, metavar="TARGET", help="A name in PublishTargets.")
dry_run_option = click.option("--dry-run", is_flag=True, help="Say what would happen, and change nothing.")
region_option = click.option(
    "--region", "regions", metavar="REGION", multiple=True, help="ubuntu: only this one. It may be repeated."
)
class_option = text_option(
    "--class", "release_class", metavar="CLASS", help="ubuntu: daily, alphaN, beta, rc, release or sandbox."
)
