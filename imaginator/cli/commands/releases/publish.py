import datetime
import functools
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import click

from imaginator.cli.invocation import Invocation
from imaginator.cli.keys import passphrase_of
from imaginator.cli.parameters import class_option, dry_run_option, json_option, region_option, text_option
from imaginator.cli.releases import carry_out, publish_request
from imaginator.cli.views.releases import describe_release
from imaginator.directories import PASSPHRASE
from imaginator.progress import Notice
from imaginator.publish.request import PublishFailure, PublishRequest, Release
from imaginator.publish.standing import publish_from, publishable
from imaginator.store.journals.following import parse_reference


def _date(context: click.Context, parameter: click.Parameter, text: str | None) -> datetime.date | None:
    if text is None:
        return None
    try:
        date = datetime.date.fromisoformat(text.strip())
    except ValueError:
        raise click.BadParameter(f"{text!r} is not a date: write it as 2026-03-01") from None
    # One day is allowed for time zones.
    if (date - datetime.datetime.now(datetime.UTC).date()).days > 1:
        raise click.BadParameter(
            f"{date} is in the future, so its release would hide all that come before then"
        )
    return date


@click.command()
@click.argument("names", metavar="IMAGE...", nargs=-1, required=True)
@click.option(
    "--to",
    "target",
    required=True,
    metavar="TARGET",
    help="A name in PublishTargets, or docker://REGISTRY/REPOSITORY[:TAG].",
)
@click.option("--date", metavar="YYYY-MM-DD", callback=_date, help="In place of the image's own, in UTC.")
@text_option("--branch", metavar="BRANCH", help="metal: in place of the one that the image was built from.")
@text_option("--patch-of", metavar="VERSION", help="gardenlinux: make a patch release of this version.")
@class_option
@region_option
@click.option("--plain-http", is_flag=True, help="oci: talk to the registry without TLS.")
@click.option(
    "--sign",
    "key",
    type=Path,
    metavar="KEY",
    help=f"oci: attach a signature, provenance and SBOMs, with this PEM key. Passphrase: ${PASSPHRASE}.",
)
@dry_run_option
@json_option
@click.pass_obj
def publish(
    invocation: Invocation,
    /,
    names: Sequence[str],
    plain_http: bool,
    key: Path | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Publish images to a target, under the names of its layout. A stream's name means its newest.

    Publishing again finishes an interrupted run, and otherwise changes nothing. In a registry, the
    channel STREAM@NAME becomes the tag NAME.

    \b
    Example:
      imaginator publish machines/debian --to metal --dry-run
      imaginator publish app/web --to docker://registry.example/team/web
    """
    request = publish_request(invocation, **options)
    given = {"PlainHttp": plain_http, "SigningKey": key and str(key.absolute())}
    if any(given.values()) and request.target.layout != "oci":
        raise click.UsageError(f"{'--sign' if key else '--plain-http'} is only for container registries")
    options = {**request.target.options, **{name: value for name, value in given.items() if value}}
    request = request._replace(target=request.target._replace(options=options), passphrase=passphrase_of)

    def with_warnings(request: PublishRequest) -> Iterable[Release | PublishFailure]:
        for image in request.images if request.target.layout == "oci" else ():
            for warning in image.container_warnings():
                request.progress(Notice(f"warning: {warning}"))
        return publish_from(store, request)

    with invocation.store() as store:
        records = [store.find(name.rstrip("/")) for name in names]
        images = [publishable(store, record) for record in records]
        channels = {parse_reference(store, name.rstrip("/"))[1] for name in names}
        if len(channels) > 1 and request.target.layout == "oci":
            raise click.UsageError("a channel becomes a tag, so publish each channel by itself")
        request = request._replace(channel=channels.pop() if len(channels) == 1 else "")
        describe = functools.partial(describe_release, dry_run=request.dry_run)
        carry_out(invocation, request._replace(images=images), with_warnings, describe, as_json)
