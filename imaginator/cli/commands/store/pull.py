from collections.abc import Sequence
from pathlib import Path

import click

from imaginator.cli.invocation import Invocation
from imaginator.cli.keys import dominator_settings, trust_option, trusted_keys
from imaginator.cli.parameters import Name, json_option, no_sources_option
from imaginator.cli.views.meters import open_meters
from imaginator.cli.views.transfers import reporting_transfers
from imaginator.deadline import Deadline
from imaginator.store.remotes.backends.kinds import open_remote
from imaginator.store.remotes.pull import pulling


@click.command()
@click.argument("url")
@click.argument("images", type=Name(), metavar="[IMAGE]...", nargs=-1)
@no_sources_option
@trust_option
@json_option
@click.pass_obj
def pull(
    invocation: Invocation,
    url: str,
    images: Sequence[str],
    no_sources: bool,
    trust: Sequence[Path],
    as_json: bool,
) -> None:
    """Copy images from a directory, s3://, a server or dominator://. Default: all images and channels.

    A stream's name means its newest image that is no trial and is not revoked.

    \b
    Example:
      imaginator pull s3://images/team base/debian-12
    """
    remote = open_remote(url, dominator_settings(invocation, [url]))
    if keys := trusted_keys(invocation, trust):
        from imaginator.export.provenance.remote_keys import trust_in

        remote.trust = trust_in(keys, invocation.store_directory / "trusted")
    with (
        reporting_transfers("pulled", "received", as_json) as done,
        open_meters(as_json=invocation.logs_json) as progress,
    ):
        remote = remote.working(progress, Deadline())
        remote.check_exists()  # Before a store is made for nothing.
        with invocation.store(create=True) as store:
            done.append(pulling.pull(store, remote, images, progress, with_sources=not no_sources))
