"""`build --server`: the same options and the same view, with the work done elsewhere."""

from collections.abc import Iterable, Mapping

import click

from imaginator.cli.build_options import BuildOptions
from imaginator.cli.invocation import Invocation
from imaginator.cli.views.choice import open_view
from imaginator.cli.views.meters import open_meters
from imaginator.cli.views.plain import Verbosity
from imaginator.cli.views.text import answer
from imaginator.deadline import Deadline
from imaginator.errors import UsageError
from imaginator.progress import Advanced, Notice
from imaginator.server.client import Client

_THE_SERVERS_OWN = (
    "manifest",
    "jobs",
    "runtime",
    "pull_from",
    "push_urls",
    "publish",
    "shell_on_failure",
    "trust",
    "signing_key",
    "check_cache",
)


def build_on_server(
    url: str, invocation: Invocation, options: BuildOptions, verbosity: Verbosity, *, prints_images: bool
) -> None:
    context = click.get_current_context()
    _refuse_local_options(context)
    client, request = Client(url), options.bare_request()
    if options.changed_since is not None:
        with invocation.store() as store:
            request = options.request(invocation, invocation.project(), store)
    elif not options.names:
        request = request._replace(streams=client.stream_names(automatic_only=options.auto))
    if not request.streams:
        return
    number = client.request(request)
    # In a queue, nothing else would be shown.
    _show([Notice(f"build {number} is on the server: {client.page_of(number)}")], invocation, verbosity)
    notices: list[Advanced | Notice] = []
    with open_view(verbosity, as_json=invocation.logs_json) as view:
        ending = client.follow(number, view, notices.append, Deadline())
    _show(notices, invocation, verbosity)
    for result in ending.run.results if ending.run and prints_images else ():
        if result.requested and result.image:
            answer(result.image)
    if ending.error:
        raise ending.error
    context.exit(ending.exit_status)


def _show(notices: Iterable[Advanced | Notice], invocation: Invocation, verbosity: Verbosity) -> None:
    with open_meters(as_json=invocation.logs_json) as meters:
        for notice in notices if verbosity >= Verbosity.STEPS else ():
            meters(notice)


def _refuse_local_options(context: click.Context) -> None:
    flags: Mapping[str | None, str] = {
        parameter.name: parameter.opts[-1] for parameter in context.command.params
    }
    for name in (*_THE_SERVERS_OWN, "variables_file"):
        if context.get_parameter_source(name) is click.core.ParameterSource.COMMANDLINE:
            raise UsageError(f"{flags[name]} cannot go with --server", "the server has its own set-up")
