import time
from collections.abc import Sequence
from pathlib import Path

import click

from imaginator.cli.parameters import Duration, json_option, state_option
from imaginator.cli.views.text import answer, answer_json, answer_table, say
from imaginator.errors import ImaginatorError, UsageError
from imaginator.server.access.tokens import Tokens, id_of
from imaginator.units import iso_time


@click.group()
def token() -> None:
    """Make, list and revoke the server's tokens. Run it on the server's machine.

    \b
    Example:
      imaginator token create deploy --group platform --expires-in 90d
    """


@token.command()
@click.argument("user")
@click.option("--group", "groups", metavar="GROUP", multiple=True, help="A group that the user is in.")
@click.option("--admin", is_flag=True, help="May build every stream, change every image and operate.")
@click.option("--machine", is_flag=True, help="For patched machines: may only read, and report on them.")
@click.option("--expires-in", type=Duration(), help="From now. Default: never.")
@state_option
@json_option
def create(
    user: str,
    groups: Sequence[str],
    admin: bool,
    machine: bool,
    expires_in: float | None,
    state_directory: Path,
    as_json: bool,
) -> None:
    """Print a new token, once. From the first one on, the server asks everyone for a token.

    \b
    Example:
      export IMAGINATOR_TOKEN=$(imaginator token create deploy --group platform)
    """
    if expires_in == 0:
        raise UsageError("that token would have expired already", "without --expires-in, it never does")
    tokens, expires = Tokens(state_directory), None if expires_in is None else time.time() + expires_in
    secret = tokens.create(user, groups, admin, expires, is_machine=machine)
    if as_json:
        answer_json({"id": id_of(secret), "token": secret, "expires": _moment(expires)})
    else:
        say(f"made the token {id_of(secret)} for {user} in {tokens.path}; it is not shown again")
        answer(secret)


@token.command("list")
@state_option
@json_option
def list_tokens(state_directory: Path, as_json: bool) -> None:
    """List the tokens, without their secrets.

    \b
    Example:
      imaginator token list --state-dir /var/lib/imaginator
    """
    tokens = Tokens(state_directory)
    listed = tokens.list()
    if as_json:
        answer_json(
            [
                {
                    "id": it.id,
                    "user": it.user,
                    "groups": it.groups,
                    "admin": it.is_admin,
                    "machine": it.is_machine,
                    "created": _moment(it.created),
                    "expires": _moment(it.expires),
                    "expired": it.has_expired,
                }
                for it in listed
            ]
        )
    elif listed:
        rows = [
            (
                it.id,
                it.user + " (machine)" * it.is_machine,
                ",".join(it.groups) or "-",
                "yes" if it.is_admin else "no",
                _moment(it.created) or "",
                "expired" if it.has_expired else _moment(it.expires) or "never",
            )
            for it in listed
        ]
        answer_table([("ID", "USER", "GROUPS", "ADMIN", "CREATED", "EXPIRES"), *rows])
    else:
        effect = "lets nobody in" if tokens.exist() else "is open, on loopback only"
        say(f"there are no tokens in {tokens.path}: the server {effect}")


@token.command()
@click.argument("ids", metavar="[ID]...", nargs=-1)
@click.option("--user", metavar="USER", help="Revoke all of this user's tokens.")
@state_option
def revoke(ids: Sequence[str], user: str | None, state_directory: Path) -> None:
    """Revoke tokens. A running server refuses them from its next request on.

    \b
    Example:
      imaginator token revoke 3f9a1c0b77de
    """
    if not ids and user is None:
        raise UsageError("give the ids of tokens, or --user", 'see "imaginator token list"')
    tokens = Tokens(state_directory)
    theirs = [it.id for it in tokens.list() if it.user == user]
    if user is not None and not theirs:
        raise ImaginatorError(f'"{user}" has no token in {tokens.path}', 'see "imaginator token list"')
    for revoked in tokens.revoke(*ids, *theirs):
        answer(f"revoked {revoked.id} of {revoked.user}")


def _moment(seconds: float | None) -> str | None:
    return None if seconds is None else iso_time(seconds)
