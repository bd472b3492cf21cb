import os
from collections.abc import Sequence
from pathlib import Path

import click

from imaginator.cli.invocation import Invocation
from imaginator.cli.keys import dominator_settings, sign_option, signer_of
from imaginator.cli.parameters import Name, json_option, no_sources_option
from imaginator.cli.views.meters import open_meters
from imaginator.cli.views.transfers import reporting_transfers
from imaginator.errors import ImageNotFoundError, StoreError, UsageError
from imaginator.image.record import Record
from imaginator.store.journals.following import parse_reference
from imaginator.store.names import split_name
from imaginator.store.records import DamagedRecordError
from imaginator.store.remotes.backends.kinds import open_remote
from imaginator.store.remotes.push import pushing
from imaginator.store.store import Store


@click.command()
@click.argument("url")
@click.argument("images", type=Name(), metavar="[IMAGE]...", nargs=-1)
@click.option("--to", "more_urls", metavar="URL", multiple=True, help="Push to this remote as well.")
@no_sources_option
@sign_option
@json_option
@click.pass_obj
def push(
    invocation: Invocation,
    url: str,
    images: Sequence[str],
    more_urls: Sequence[str],
    no_sources: bool,
    signing_key: Path | None,
    as_json: bool,
) -> None:
    """Copy images to a directory, s3://, a server or dominator://. Default: all images and channels.

    Revocations go along. A channel goes only if it is named, as STREAM@NAME.

    \b
    Example:
      imaginator push s3://images/team app/web --to /mnt/backup
    """
    settings = dominator_settings(invocation, [url, *more_urls])
    targets = {remote.url: remote for remote in (open_remote(it, settings) for it in (url, *more_urls))}
    signer = signer_of(signing_key)
    with invocation.store() as store:
        for place in (url, *more_urls):
            _refuse_image_as_remote(store, place)
        records, unread = _chosen(store, images)
        channels, named = _channels(store, images)
        records += named
        for remote in targets.values():
            if images and channels and remote.is_imageserver:
                hint = "push the channel's image by its full name"
                raise UsageError(f"{remote} is an imageserver, which keeps no channels", hint)
        if not records and not unread:
            raise ImageNotFoundError(f"the store {store.path} has no images", "build one first")
        with (
            reporting_transfers("pushed", "sent", as_json) as done,
            open_meters(as_json=invocation.logs_json) as progress,
        ):
            done += pushing.push(
                store,
                [*targets.values()],
                records,
                progress,
                with_sources=not no_sources,
                unread=unread,
                channels=channels,
                signer=signer,
                named=images,
            )


def _refuse_image_as_remote(store: Store, url: str) -> None:
    """Without its URL, a push would copy the whole store into a new folder."""
    name = url.rstrip("/")
    stream, _ = split_name(name) or (name, None)
    if stream in store.index.streams() and not os.path.exists(url):
        raise UsageError(
            f"{name} names an image, and the remote comes first",
            f'run "imaginator push URL {name}"; for a new directory of that name, write ./{name}',
        )


def _chosen(store: Store, references: Sequence[str]) -> tuple[list[Record], list[StoreError]]:
    """With the errors of those whose records are damaged."""
    unread: list[StoreError] = []
    records = [] if references else list(store.images(on_damage=unread.append))
    for reference in references:
        try:
            records.append(store.find(reference))
        except DamagedRecordError as error:
            unread.append(error)
    return records, unread


def _channels(store: Store, references: Sequence[str]) -> tuple[dict[str, list[str]], list[Record]]:
    """By stream. Also the images that they were set to, which are not those that they give while revoked."""
    channels: dict[str, list[str]] = {}
    records: list[Record] = []
    for journal in () if references else store.journals():
        if names := sorted({it.channel for it in journal.decisions if it.channel}):
            channels[journal.stream] = names
    for view, channel in (parse_reference(store, it) for it in references if "@" in it):
        if channel:
            channels.setdefault(view.journal.stream, []).append(channel)
            records += filter(None, [view.named(view.journal.stack(channel)[0].image)])
    return channels, records
