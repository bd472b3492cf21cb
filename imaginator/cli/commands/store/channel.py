from pathlib import Path
from typing import TYPE_CHECKING

import click

from imaginator.cli.deciding import author_of, opened_place, remote_option
from imaginator.cli.invocation import Invocation
from imaginator.cli.keys import sign_option
from imaginator.cli.parameters import Name, json_option
from imaginator.cli.views.text import answer, answer_json, printable_table, say
from imaginator.progress import Advanced, Notice

if TYPE_CHECKING:
    from imaginator.store.journals.decisions import Move

_channel_argument = click.argument("name", metavar="STREAM@NAME")
_reason_option = click.option("--reason", default="", metavar="TEXT", help="Why, for the history.")
_from_option = click.option(
    "--from", "expected", metavar="IMAGE", help="Only if the channel is at this image. '' means at none."
)


@click.group()
def channel() -> None:
    """Point names such as app/web@production at images, and move them on or back.

    \b
    Example:
      imaginator channel set app/web@production app/web@staging --remote s3://images/team
    """


@channel.command("set")
@_channel_argument
@click.argument("image", type=Name())
@click.option(
    "--percent", type=click.IntRange(0, 100), default=100, help="Only for this share of the machines."
)
@_reason_option
@_from_option
@remote_option
@sign_option
@click.pass_obj
def set_(
    invocation: Invocation,
    name: str,
    image: str,
    percent: int,
    reason: str,
    expected: str | None,
    url: str | None,
    signing_key: Path | None,
) -> None:
    """Make or move a channel. IMAGE may be another channel, or the stream as its followers get it.

    \b
    Example:
      imaginator channel set app/web@staging app/web --reason "release 12"
    """
    from imaginator.store.journals.decisions import set_channel

    author = author_of(reason, signing_key, url)
    with opened_place(invocation, url) as place:
        share = {"percent": percent} if percent < 100 else {}
        _show(set_channel(place, name, image, author, expected=expected, details=share, progress=_tell))
    if share:
        say(f"that is for {percent}% of its machines")


def _add_pausing(verb: str, summary: str, *, paused: bool) -> None:
    @channel.command(verb, help=f"{summary}\n\n\b\nExample:\n  imaginator channel {verb} app/web@production")
    @_channel_argument
    @_reason_option
    @remote_option
    @sign_option
    @click.pass_obj
    def command(
        invocation: Invocation, name: str, reason: str, url: str | None, signing_key: Path | None
    ) -> None:
        from imaginator.store.journals.decisions import pause_channel

        author = author_of(reason, signing_key, url)
        with opened_place(invocation, url) as place:
            move = pause_channel(place, name, author, paused=paused)
        answer(f"the roll-out of {move.new} to {move.channel} " + ("is paused" if paused else "goes on"))


_add_pausing(
    "pause", "Let no further machine take a channel's image. Those that have it keep it.", paused=True
)
_add_pausing("resume", "Go on with a roll-out that was paused, or that a server has halted.", paused=False)


@channel.command()
@_channel_argument
@_reason_option
@_from_option
@remote_option
@sign_option
@click.pass_obj
def rollback(
    invocation: Invocation,
    name: str,
    reason: str,
    expected: str | None,
    url: str | None,
    signing_key: Path | None,
) -> None:
    """Move a channel to the image that it had before. Each rollback goes further back.

    \b
    Example:
      imaginator channel rollback app/web@production --reason "logins fail"
    """
    from imaginator.store.journals.decisions import roll_back

    author = author_of(reason, signing_key, url)
    with opened_place(invocation, url) as place:
        _show(roll_back(place, name, author, expected=expected))


@channel.command()
@_channel_argument
@_reason_option
@remote_option
@sign_option
@click.pass_obj
def close(invocation: Invocation, name: str, reason: str, url: str | None, signing_key: Path | None) -> None:
    """End a channel, so that gc may in time remove its images. Its history stays.

    \b
    Example:
      imaginator channel close app/web@pr-12
    """
    from imaginator.store.journals.decisions import close_channel

    author = author_of(reason, signing_key, url)
    with opened_place(invocation, url) as place:
        _show(close_channel(place, name, author))


@channel.command("list")
@click.argument("stream", type=Name(), required=False)
@remote_option
@json_option
@click.pass_obj
def list_channels(invocation: Invocation, stream: str | None, url: str | None, as_json: bool) -> None:
    """List the channels of one stream or of all, each with its image and its last move.

    \b
    Example:
      imaginator channel list app/web --remote s3://images/team
    """
    from imaginator.store.journals.descriptions import described_channels

    with opened_place(invocation, url) as place:
        streams = [stream] if stream else sorted(it.stream for it in place.journals() if it.channels())
        rows = [row for each in streams for row in described_channels(place.view(each))]
        if as_json:
            answer_json(rows)
        elif not rows:
            say(f"{place} has no channels" + (f" of {stream}" if stream else ""))
        else:
            keys = ("channel", "image", "time", "who", "reason")
            printable_table([[*map(str.upper, keys)], *([row[key] or "-" for key in keys] for row in rows)])
            for row in rows:
                for note in row["notes"]:
                    say(f"{row['channel']}: {note}")


@channel.command()
@_channel_argument
@remote_option
@json_option
@click.pass_obj
def history(invocation: Invocation, name: str, url: str | None, as_json: bool) -> None:
    """Say who moved a channel, when and why, oldest first. Revocations of its images are among the moves.

    \b
    Example:
      imaginator channel history app/web@production
    """
    from imaginator.store.journals.decisions import channel_of
    from imaginator.store.journals.descriptions import described_history
    from imaginator.store.journals.following import no_such_channel

    with opened_place(invocation, url) as place:
        view, own_name = channel_of(place, name)
        if not (rows := described_history(view.journal, own_name)):
            raise no_such_channel(place, view.journal, own_name)
    if as_json:
        answer_json(rows)
    else:
        keys = ("time", "action", "image", "who", "reason")
        printable_table([[*map(str.upper, keys)], *([row[key] or "-" for key in keys] for row in rows)])


def _tell(event: Advanced | Notice) -> None:
    if isinstance(event, Notice):
        say(event.message)


def _show(move: "Move") -> None:
    if move.new is None:
        answer(f"{move.channel} is closed")
    elif move.old == move.new:
        answer(f"{move.channel} stays at {move.new}")
    else:
        answer(f"{move.channel} is at {move.new}" + (f", and was at {move.old}" if move.old else ""))
