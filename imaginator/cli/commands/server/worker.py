import os
from collections.abc import Sequence

import click

from imaginator.cli.invocation import Invocation
from imaginator.cli.parameters import known_arch, runtime_option, variables_file_option
from imaginator.cli.views.meters import open_meters
from imaginator.cli.views.text import say
from imaginator.manifest.names import host_arch
from imaginator.manifest.project.secrets import Secrets, read_secrets
from imaginator.progress import Notice


def _arches(context: click.Context, parameter: click.Parameter, names: Sequence[str]) -> list[str]:
    arches = dict.fromkeys(known_arch(context, parameter, name) for name in names)
    return list(filter(None, arches)) or [host_arch()]


@click.command()
@click.option(
    "--broker",
    "broker_url",
    metavar="URL",
    required=True,
    envvar="IMAGINATOR_BROKER",
    show_envvar=True,
    help="The server's Redis: redis://… or rediss://…",
)
@click.option("--remote", metavar="URL", required=True, help="The server's first --push: a folder or s3://…")
@click.option(
    "--arch",
    "arches",
    metavar="ARCH",
    multiple=True,
    callback=_arches,
    help="Build for this architecture. May be repeated. Default: the host's.",
)
@click.option(
    "-j", "--jobs", type=click.IntRange(1, 256), default=1, metavar="N", help="Streams at once. Default: 1."
)
@click.option("--name", metavar="NAME", help="What build logs call this worker. Default: the host's name.")
@runtime_option
@variables_file_option
@click.pass_obj
def worker(
    invocation: Invocation,
    /,
    broker_url: str,
    remote: str,
    arches: list[str],
    jobs: int,
    name: str | None,
    runtime: str | None,
) -> None:
    """Build streams for a server, until stopped.

    It needs the server's project and variables file, and has a store and a cache of its own. The first
    SIGTERM or Ctrl-C lets running builds finish. A second hands them to other workers.

    \b
    Example:
      imaginator -C /srv/images worker --broker redis://queue.example.com --remote s3://images/shared
    """
    from imaginator.server.workers.broker import Broker
    from imaginator.server.workers.child import WorkerConfig
    from imaginator.server.workers.handover import open_shared_remote
    from imaginator.server.workers.worker import work

    if name and not name.isprintable():
        raise click.BadParameter("it must be printable", param_hint="--name")
    broker, path = Broker(broker_url), invocation.variables_file
    first = read_secrets(path) if path else Secrets()

    def secrets() -> Secrets:
        """A file is read for each build, so that a secret can be changed. A pipe can be read only once."""
        return read_secrets(path) if path and path.is_file() else first

    config = WorkerConfig(
        name or os.uname().nodename,
        invocation.project_location,
        str(invocation.config) if invocation.config else None,
        str(invocation.store_directory),
        str(invocation.cache_directory),
        remote,
        runtime,
    )
    # What is wrong now would fail every build.
    config.open_project(first)
    open_shared_remote(remote).exists()
    invocation.store(create=True).close()
    if not invocation.logs_json:
        work(broker, config, arches, jobs, secrets, say)
        return
    with open_meters(as_json=True) as log:
        work(broker, config, arches, jobs, secrets, lambda text: log(Notice(text)))
