from collections.abc import Iterator
from pathlib import Path

import click

from imaginator.cli.deciding import author_of, opened_place, remote_option
from imaginator.cli.invocation import Invocation
from imaginator.cli.keys import sign_option
from imaginator.cli.parameters import Name, json_option
from imaginator.cli.views.text import answer, answer_json, say
from imaginator.errors import StoreError, UsageError
from imaginator.image.record import Record


@click.command()
@click.argument("image", type=Name())
@click.option("--reason", default="", metavar="TEXT", help="Why. Followers are shown it.")
@click.option("--undo", is_flag=True, help="Take the revocation back.")
@remote_option
@sign_option
@json_option
@click.pass_obj
def revoke(
    invocation: Invocation,
    image: str,
    reason: str,
    undo: bool,
    url: str | None,
    signing_key: Path | None,
    as_json: bool,
) -> None:
    """Withdraw a bad image: its stream's followers and its channels go back to the image before.

    A stream or a channel means the image that its followers get now.

    \b
    Example:
      imaginator revoke app/web/2025-01-31:09:00:00 --reason "logins fail" --remote s3://images/team
      imaginator revoke --undo app/web/2025-01-31:09:00:00
    """
    from imaginator.store.journals import decisions
    from imaginator.store.journals.descriptions import described_effect
    from imaginator.store.journals.following import follow

    if not undo and not reason.strip():
        raise UsageError("a revocation needs --reason TEXT")
    author = author_of(reason, signing_key, url)
    with opened_place(invocation, url) as place:
        if undo:
            decisions.restore(place, name := image, author)
        else:
            record = follow(place, image)
            decisions.revoke(place, record, author)
            name = record.name
        effect = described_effect(place.view(name.rpartition("/")[0]), name, _readable(place.images()))
    if as_json:
        answer_json(effect)
        return
    answer(f"{name} is no longer revoked" if undo else f"revoked {name}")
    for twin in effect["same_content"]:
        answer(f"{twin} has the same content, and is held too")
    for reference, now in effect["followers"].items():
        answer(f"{reference} gives {now or 'no image'}")
    for child in effect["built_on_it"]:
        answer(f"built on it, and not revoked: {child}")
    for target in effect["published_to"]:
        answer(f"it is published to {target}: publish again to move that back")


def _readable(records: Iterator[Record]) -> Iterator[Record]:
    """The revocation is made by now, whatever else is damaged."""
    try:
        yield from records
    except StoreError as error:
        say(f"warning: more images may be built on it: {error.message}")
