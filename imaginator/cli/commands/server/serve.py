import contextlib
import os
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from imaginator.cli.invocation import Invocation
from imaginator.cli.parameters import Duration, runtime_option, state_option, variables_file_option
from imaginator.cli.views.meters import open_meters
from imaginator.errors import ImaginatorError, UsageError
from imaginator.extras import importing_extra
from imaginator.progress import Notice
from imaginator.server.access.tokens import Tokens
from imaginator.server.options import ServerOptions, Site
from imaginator.store.remotes.backends.kinds import is_imageserver_url, open_remote
from imaginator.units import parse_size

_DEFAULTS = ServerOptions()


@click.command()
@click.option(
    "--listen",
    default="127.0.0.1:6975",
    metavar="HOST:PORT",
    show_default=True,
    help="The address to listen on.",
)
@click.option("--host", "hosts", metavar="NAME", multiple=True, help="A name that clients reach it by.")
@click.option("--tls-certificate", type=Path, metavar="FILE", help="Serve HTTPS, with this PEM chain.")
@click.option("--tls-key", type=Path, metavar="FILE", help="Its key, if that is in another file.")
@click.option("--builder-tool-listen", metavar="HOST:PORT", help="Answer the Dominator's builder-tool here.")
@click.option(
    "--builder-tool-ca", type=Path, metavar="FILE", help="Its clients' CA. Default: the imageserver's."
)
@click.option(
    "--builder-tool-identity-ca",
    type=Path,
    metavar="FILE",
    help="A CA that names users, and grants no methods.",
)
@click.option("--interval", type=Duration(), help="Between cycles. Default: 1h. 0 leaves them to people.")
@click.option("--cron", metavar="EXPRESSION", help="When cycles start, in UTC, in place of --interval.")
@click.option("--push", metavar="URL", multiple=True, help="Copy each build's images to this remote.")
@click.option("--publish/--no-publish", default=True, help="Whether images go to their PublishTo targets.")
@click.option("--follow", metavar="URL", help="Be a replica of this server. --interval then defaults to 0.")
@click.option(
    "--follow-interval",
    type=Duration(),
    default=_DEFAULTS.follow_interval,
    help="Between looks. Default: 10s.",
)
@click.option(
    "--broker",
    metavar="URL",
    envvar="IMAGINATOR_BROKER",
    help="Have the workers of this Redis build. They share the first --push remote.",
)
@click.option(
    "--builds",
    type=click.IntRange(1, 64),
    default=_DEFAULTS.builds,
    metavar="N",
    help="Builds at once. Default: 2.",
)
@click.option(
    "-j",
    "--jobs",
    type=click.IntRange(1),
    metavar="N",
    help="Streams at once in a build. Default: one a core.",
)
@click.option(
    "--queue-limit",
    type=click.IntRange(1),
    default=_DEFAULTS.queue_limit,
    metavar="N",
    help="Builds that may wait. Default: 100.",
)
@click.option("--log-quota", default="1GB", metavar="SIZE", show_default=True, help="For the logs of builds.")
@runtime_option
@variables_file_option
@state_option
@click.pass_obj
def serve(
    invocation: Invocation,
    /,
    listen: str,
    tls_certificate: Path | None,
    tls_key: Path | None,
    state_directory: Path,
    **given: Any,
) -> None:
    """Keep the project's images patched, and serve an API and a dashboard.

    IMAGINATOR_WEBHOOK_SECRET lets GitHub or GitLab tell it of pushes. Failures and recoveries are posted
    to IMAGINATOR_ALERT_URL.

    \b
    Example:
      imaginator serve
      imaginator -C https://git.example.org/images.git serve --push s3://images/team
    """
    with importing_extra("server", "serve"):
        from imaginator.server.access.listening import open_listener
        from imaginator.server.app import running

    options = _options(**given)
    config, variables_file = invocation.config, invocation.variables_file
    site = Site(
        invocation.project_location,
        invocation.store_directory,
        invocation.cache_directory,
        state_directory,
        config,
        variables_file,
    )
    listener = open_listener(listen, Tokens(state_directory), tls_certificate, tls_key)
    with (
        open_meters(as_json=invocation.logs_json) as progress,
        contextlib.suppress(KeyboardInterrupt),  # Being told to stop is a server's normal end.
        running(site, options, listener, progress) as server,
    ):
        if listener.warning:
            progress(Notice(f"warning: {listener.warning}"))
        if server.builder_tool_port:
            progress(Notice(f"answering builder-tool on port {server.builder_tool_port}"))
        progress(Notice(f"serving {listener.url}"))
        # In Python 3.11, a signal during join() marks a thread as ended while it still runs.
        while server.thread.is_alive():
            time.sleep(1)
        raise ImaginatorError("the HTTP server has stopped")


def _options(interval: float | None, jobs: int | None, log_quota: str, **given: Any) -> ServerOptions:
    if interval is not None and given["cron"] is not None:
        raise UsageError("--interval and --cron both say when cycles start", "give one of them")
    options = ServerOptions(
        interval=(0 if given["follow"] else _DEFAULTS.interval) if interval is None else interval,
        jobs=jobs or len(os.sched_getaffinity(0)),
        log_quota=parse_size(log_quota),
        # Nothing that the server starts has a use for them.
        alert_url=os.environ.pop("IMAGINATOR_ALERT_URL", "").strip() or None,
        webhook_secret=os.fsencode(os.environ.pop("IMAGINATOR_WEBHOOK_SECRET", "").strip()),
        **given,
    )
    if options.alert_url and not options.alert_url.startswith(("https://", "http://")):
        raise UsageError("IMAGINATOR_ALERT_URL is not an https:// or http:// URL")
    if options.follow_interval <= 0 or options.log_quota <= 0:
        raise UsageError("--follow-interval and --log-quota must be more than 0")
    if (options.builder_tool_ca or options.builder_tool_identity_ca) and not options.builder_tool_listen:
        raise UsageError("a CA for builder-tool needs --builder-tool-listen")
    for url in (*(it for it in options.push if not is_imageserver_url(it)), *filter(None, [options.follow])):
        open_remote(url)  # A wrong URL is refused now, and not after the first build.
    if options.broker:
        _check_broker(options.broker, options.push)
    return options


def _check_broker(broker: str, remotes: Sequence[str]) -> None:
    from imaginator.server.workers.broker import Broker
    from imaginator.server.workers.handover import open_shared_remote

    if not remotes:
        raise UsageError("--broker needs a remote that the workers share", "name it with --push")
    open_shared_remote(remotes[0])
    Broker(broker)
