import os
import shlex
from pathlib import Path

import click
from click.core import ParameterSource

from imaginator.cli.invocation import Invocation
from imaginator.cli.views.text import answer, say
from imaginator.errors import UsageError
from imaginator.manifest import scaffold
from imaginator.manifest.git.addresses import is_repository_url


@click.command()
@click.argument("place", metavar="[DIR]", required=False)
@click.option("--stream", "new_stream", metavar="NAME", help="Add this stream to the project.")
@click.option("--from", "source", metavar="SOURCE", help="Its source. Default: a bootstrap stream.")
@click.option("--bootstrap", metavar="NAME", help="A built-in definition to start from. Default: debian-12.")
@click.pass_obj
def init(
    invocation: Invocation,
    place: str | None,
    new_stream: str | None,
    source: str | None,
    bootstrap: str | None,
) -> None:
    """Make a project, or add a stream to one. Nothing is overwritten.

    Inside a project, `init NAME` is `init --stream NAME`. Write ./NAME for a folder.

    \b
    Example:
      imaginator init images
      imaginator -C images init --stream app/web --from app/hello
    """
    if is_repository_url(invocation.project_location):
        raise UsageError("init cannot write to a project's URL", "clone it, and run init there")
    root = Path(invocation.project_location)
    is_name = place and new_stream is None and not place.startswith((".", "/"))
    if is_name and (invocation.config or scaffold.is_project(root, look_everywhere=False)):
        new_stream, place = place, None
    elif place and not _project_was_named():
        root = Path()
    root /= place or "."
    if source is not None and bootstrap is not None:
        raise UsageError("--from and --bootstrap both name the source", "give one of them")
    if new_stream is not None:
        project = invocation._replace(project_location=str(root)).project()
        started = scaffold.start_stream(
            project, new_stream.rstrip("/"), source and source.rstrip("/"), bootstrap
        )
    elif source is not None:
        raise UsageError(
            "--from is for a new stream", "add --stream NAME, or give a project --bootstrap NAME"
        )
    else:
        started = scaffold.start_project(root, bootstrap)
    for path in started.files:
        answer(str(path) if root.is_absolute() else os.path.relpath(path))
    options = [] if root == Path() else ["-C", str(root)]
    options += ["--config", str(invocation.config)] if invocation.config and new_stream else []
    made = "the stream" if new_stream else "a project with the stream"
    say(f"Made {made} {started.stream}, which starts from {started.source}. Next:")
    say("  " + shlex.join(["imaginator", *options, "build", started.stream]))
    say("  " + shlex.join(["imaginator", "cat", started.stream, started.greeting]))
    if new_stream:
        say("To have `build --auto` keep it patched, list it under ImageStreamsToAutoRebuild.")


def _project_was_named() -> bool:
    source = click.get_current_context().find_root().get_parameter_source("project")
    return source is not ParameterSource.DEFAULT
