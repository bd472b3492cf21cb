"""The global options, the table of commands, and how errors and signals end a command."""

import contextlib
import importlib
import io
import itertools
import keyword
import os
import signal
import sys
from collections.abc import Iterator
from pathlib import Path
from types import FrameType
from typing import Any

import click

from imaginator import __version__
from imaginator.cli.invocation import Invocation
from imaginator.cli.views.text import say
from imaginator.directories import default_cache, default_project, default_store
from imaginator.errors import CancelledError, ImaginatorError, InvalidProjectError

# Each command, and the folder of cli/commands that has its module, which is imported only when it is used.
COMMANDS = {
    "init": "project",
    "schema": "project",
    "completion": "project",
    "doctor": "project",
    "validate": "project",
    "streams": "project",
    "graph": "project",
    "plan": "project",
    "build": "project",
    "lock": "project",
    "shell": "project",
    "import": "images",
    "images": "images",
    "show": "images",
    "log": "images",
    "ls": "images",
    "cat": "images",
    "diff": "images",
    "du": "images",
    "find": "images",
    "outdated": "images",
    "audit": "images",
    "push": "store",
    "pull": "store",
    "channel": "store",
    "revoke": "store",
    "expire": "store",
    "delete": "store",
    "gc": "store",
    "verify": "store",
    "export": "releases",
    "verify-provenance": "releases",
    "publish": "releases",
    "resolve": "releases",
    "promote": "releases",
    "prune": "releases",
    "patch": "releases",
    "serve": "server",
    "worker": "server",
    "token": "server",
}


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        name = f"{cmd_name}_" if keyword.iskeyword(cmd_name) else cmd_name.replace("-", "_")
        module = importlib.import_module(f"imaginator.cli.commands.{COMMANDS[cmd_name]}.{name}")
        return _completing(getattr(module, name))

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        # click suggests only commands that are loaded.
        if args[0] not in COMMANDS and not ctx.resilient_parsing:
            from difflib import get_close_matches

            for meant in get_close_matches(args[0], COMMANDS, n=1):
                ctx.fail(f"No such command {args[0]!r}. Did you mean {meant!r}?")
        return super().resolve_command(ctx, args)

    def make_context(self, info_name: str | None, args: list[str], *more: Any, **extra: Any) -> click.Context:
        # The global options themselves may be what cannot be parsed.
        is_json = "--log-format=json" in args or ("--log-format", "json") in itertools.pairwise(args)
        with _usage_errors(as_json=is_json):
            return super().make_context(info_name, args, *more, **extra)

    def invoke(self, ctx: click.Context) -> None:
        with _usage_errors(as_json=ctx.params["log_format"] == "json"):
            self._invoke(ctx)

    def _invoke(self, ctx: click.Context) -> None:
        try:
            super().invoke(ctx)
            sys.stdout.flush()
        except KeyboardInterrupt:
            _fail(ctx, CancelledError())
        except ImaginatorError as error:
            _fail(ctx, error)
        except click.NoSuchOption as error:
            if any(error.option_name in option.opts for option in self.params):
                raise click.UsageError(f"{error.option_name} goes before the command", ctx) from error
            raise
        except BrokenPipeError:
            raise  # click ends quietly.
        except OSError as error:
            _fail(ctx, ImaginatorError.from_os_error(error))


@contextlib.contextmanager
def _usage_errors(*, as_json: bool) -> Iterator[None]:
    try:
        yield
    except click.ClickException as error:
        if not as_json:
            raise
        from imaginator.cli.views.json_events import log_error

        context = error.ctx if isinstance(error, click.UsageError) else None
        own = ImaginatorError(
            error.format_message(), f'see "{context.command_path} --help"' if context else None
        )
        own.exit_status = error.exit_code
        log_error(own)
        raise click.exceptions.Exit(error.exit_code) from None


def _completing(command: click.Command) -> click.Command:
    if "_IMAGINATOR_COMPLETE" in os.environ:
        from imaginator.cli.completers import attach_completers

        attach_completers(command)
    return command


def _fail(context: click.Context, error: ImaginatorError) -> None:
    if context.params["log_format"] == "json":
        from imaginator.cli.views.json_events import log_error

        log_error(error)
    else:
        say(str(error) if isinstance(error, InvalidProjectError) else f"error: {error}")
    context.exit(error.exit_status)


@click.group(
    cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100}
)
@click.option(
    "-C", "project", default=default_project, metavar="PROJECT", help="The project's folder, or its git URL."
)
@click.option("--config", type=Path, metavar="FILE", help="Settings to use in place of imaginator.yaml.")
@click.option(
    "--variables-file",
    type=Path,
    metavar="FILE",
    envvar="IMAGINATOR_VARIABLES_FILE",
    show_envvar=True,
    help="Secrets, as a JSON object or NAME=value lines.",
)
@click.option(
    "--store",
    type=Path,
    metavar="DIR",
    envvar="IMAGINATOR_STORE",
    show_envvar=True,
    default=default_store,
    help="Where images are kept. Default: ~/.local/share/imaginator/store.",
)
@click.option(
    "--cache-dir",
    type=Path,
    metavar="DIR",
    envvar="IMAGINATOR_CACHE_DIR",
    show_envvar=True,
    default=default_cache,
    help="Where snapshots and packages are cached. Default: ~/.cache/imaginator.",
)
@click.option(
    "--log-format", type=click.Choice(["text", "json"]), default="text", help="The form of progress."
)
@click.version_option(__version__, prog_name="imaginator")
@click.pass_context
def command_line(
    context: click.Context,
    project: str,
    config: Path | None,
    variables_file: Path | None,
    store: Path,
    cache_dir: Path,
    log_format: str,
) -> None:
    """Builds operating-system images from manifests.

    \b
    Example:
      imaginator init images && cd images
      imaginator build app/hello
      imaginator export app/hello -o hello.tar
    """
    context.obj = Invocation(project, config, store, cache_dir, log_format == "json", variables_file)


def _interrupt(number: int, frame: FrameType | None) -> None:
    """The first signal starts the clean-up. A second ends the process, which ends its sandboxes too."""
    signal.signal(number, lambda number, frame: os._exit(CancelledError.exit_status))
    raise KeyboardInterrupt


def _open_closed_streams() -> None:
    """Otherwise the next file to be opened would take the descriptor, and the output with it."""
    for name, mode in (("stdin", "r"), ("stdout", "w"), ("stderr", "w")):
        if getattr(sys, name) is None:
            descriptor = os.open(os.devnull, os.O_RDWR)
            os.set_inheritable(descriptor, True)
            setattr(sys, name, os.fdopen(descriptor, mode))


def run() -> None:
    _open_closed_streams()
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    signal.signal(signal.SIGINT, _interrupt)
    signal.signal(signal.SIGTERM, _interrupt)
    if signal.getsignal(signal.SIGHUP) is not signal.SIG_IGN:  # As it is under nohup.
        signal.signal(signal.SIGHUP, _interrupt)
    with contextlib.suppress(KeyboardInterrupt):
        _completing(command_line)(prog_name="imaginator")
    sys.exit(CancelledError.exit_status)
