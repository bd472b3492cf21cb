"""The options with which `build`, `plan` and `lock` say what they want."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import click

from imaginator.cli.invocation import Invocation
from imaginator.cli.parameters import Duration, Name, arch_option, runtime_option, variables_file_option
from imaginator.engine.graph import graph
from imaginator.engine.progress.events import RunFinished
from imaginator.engine.request import DEFAULT_MAX_SOURCE_AGE, Request
from imaginator.errors import BuildError, UsageError
from imaginator.manifest.project.project import Project
from imaginator.manifest.variables import is_variable_name
from imaginator.store.store import Store

_Command = TypeVar("_Command", bound=Callable[..., Any])
_EARLINESS = 0.9
"""Or an hourly job would find the last one's work a moment short of an hour old, and skip a turn."""


def _all_of(*decorators: Callable[[Any], Any]) -> Callable[[_Command], _Command]:
    def decorate(command: _Command) -> _Command:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


def _variables(context: click.Context, parameter: click.Parameter, settings: Sequence[str]) -> dict[str, str]:
    variables = {}
    for setting in settings:
        name, equals, value = setting.partition("=")
        if not equals or not is_variable_name(name):
            raise click.BadParameter(f"{setting!r} is not NAME=value, with a name of letters, digits and _")
        variables[name] = value
    return variables


def _ref(context: click.Context, parameter: click.Parameter, ref: str | None) -> str:
    if ref and (not ref.isprintable() or ref.startswith("-")):
        raise click.BadParameter(f"{ref!r} cannot name a branch, tag or commit")
    return ref or ""


choice_options = _all_of(
    click.option("--all", "everything", is_flag=True, help="Every stream of the project."),
    click.option("--auto", is_flag=True, help="The bootstrap streams and ImageStreamsToAutoRebuild."),
    click.option(
        "--changed-since", metavar="REF", help="The streams changed since REF, and their descendants."
    ),
    click.option(
        "--max-source-age",
        type=Duration(),
        default=DEFAULT_MAX_SOURCE_AGE,
        help="How old a parent, or anything else from the network, may be. Default: 1h.",
    ),
)
stream_options = _all_of(
    click.argument("names", metavar="[STREAM]...", nargs=-1, type=Name()),
    click.option(
        "--var", "variables", metavar="NAME=VALUE", multiple=True, callback=_variables, help="Set a variable."
    ),
    variables_file_option,
    arch_option,
    click.option(
        "--ref", metavar="REF", callback=_ref, help="Read the named streams from this branch, tag or commit."
    ),
    click.option("--manifest", type=Path, metavar="DIR", help="Take the one named stream from this folder."),
)
request_options = _all_of(stream_options, runtime_option)
work_options = _all_of(
    click.option(
        "-j",
        "--jobs",
        type=click.IntRange(1),
        metavar="N",
        help="Streams to build at once. Default: one a core.",
    ),
    click.option("--timeout", type=Duration(), help="Each stream's time limit, in place of BuildTimeout."),
    click.option("--no-cache", is_flag=True, help="Run every step of every stream in the chain."),
)
pull_from_option = click.option(
    "--pull-from",
    metavar="URL",
    help="Take images from this remote, and confirm old ones, rather than build.",
)


class BuildOptions(NamedTuple):
    """The values of those options."""

    names: Sequence[str]
    variables: dict[str, str]
    max_source_age: float = DEFAULT_MAX_SOURCE_AGE
    everything: bool = False
    auto: bool = False
    changed_since: str | None = None
    jobs: int | None = None
    timeout: float | None = None
    no_cache: bool = False
    runtime: str | None = None
    arch: str | None = None
    ref: str = ""
    manifest: Path | None = None
    expires_in: float | None = None
    pull_from: str | None = None
    shell_on_failure: bool = False
    trial: bool | None = None
    trust: Sequence[Path] = ()
    check_cache: bool = False

    def check(self) -> None:
        ways = sum(map(bool, (self.names, self.everything, self.auto, self.changed_since is not None)))
        if ways != 1:
            raise click.UsageError("name a stream, or give one of --all, --auto and --changed-since")
        if self.auto and self.trial:
            raise click.UsageError("what --auto builds is never a trial: use --all, or name the streams")
        if self.check_cache and self.no_cache:
            raise click.UsageError("--check-cache needs the cache, so it cannot go with --no-cache")
        if self.timeout == 0:
            raise click.UsageError("--timeout must be more than 0")
        if self.shell_on_failure and not (os.isatty(0) and os.isatty(1)):
            raise click.UsageError("--shell-on-failure needs a terminal")

    def manifests(self) -> dict[str, Path]:
        if self.manifest is None:
            return {}
        if len(self.names) != 1:
            raise click.UsageError("--manifest needs the name of one stream: --manifest DIR STREAM")
        if self.ref:
            raise click.UsageError("--manifest takes its folder as it is, so it cannot go with --ref")
        return {self.names[0]: self.manifest}

    def bare_request(self) -> Request:
        """With only the streams that are named."""
        return Request(
            tuple(self.names),
            self.variables,
            self.max_source_age * (_EARLINESS if self.auto else 1),
            self.timeout,
            use_cache=not self.no_cache,
            jobs=1 if self.shell_on_failure else self.jobs or len(os.sched_getaffinity(0)),
            expires_in=self._lifetime(),
            pull_from=self.pull_from,
            shell_on_failure=self.shell_on_failure,
            check_cache=self.check_cache,
            runtime=self.runtime,
            arch=self.arch,
            ref=self.ref,
            manifests=self.manifests(),
            trial=False if self.auto else self.trial,
            trust=self.trust,
            source_date_epoch=_source_date_epoch(),
        )

    def request(self, invocation: Invocation, project: Project, store: Store) -> Request:
        request = self.bare_request()
        if self.names:
            return request
        project = project.seen_with(self.arch, self.variables)
        if self.changed_since is not None:
            from imaginator.engine.graph.changed import changed_streams

            streams = changed_streams(
                project, self.changed_since, self.variables, store, invocation.memo(), self.arch
            )
            return request._replace(streams=streams)
        if self.auto:
            return request._replace(streams=graph.automatic_streams(project), skip_invalid=True)
        return request._replace(streams=graph.all_streams(project))

    def _lifetime(self) -> float | None:
        """Automatic builds last two rebuild intervals, and the maximum source age is that interval."""
        if self.expires_in is None and self.auto:
            return 2 * (self.max_source_age or DEFAULT_MAX_SOURCE_AGE)
        return self.expires_in


def _source_date_epoch() -> int | None:
    text = os.environ.get("SOURCE_DATE_EPOCH", "").strip()
    if text and not (text.isascii() and text.isdecimal() and len(text) <= 10):
        raise UsageError(
            f"SOURCE_DATE_EPOCH is {text!r}",
            "set it to a fixed number of seconds since 1970, such as 1767225600",
        )
    return int(text) if text else None


def exit_if_failed(finished: RunFinished) -> None:
    if not finished.succeeded:
        click.get_current_context().exit(BuildError.exit_status)
