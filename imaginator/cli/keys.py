"""The options with which a command signs what it writes to a remote, or checks what it takes from one."""

import contextlib
import functools
import os
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import click

from imaginator.cli.invocation import Invocation
from imaginator.directories import PASSPHRASE
from imaginator.errors import CancelledError, UsageError

if TYPE_CHECKING:
    from imaginator.store.journals.signatures import JournalSigner

sign_option = click.option(
    "--sign",
    "signing_key",
    type=Path,
    metavar="KEY",
    help=f"Sign for the remote's followers with this PEM key. Passphrase: ${PASSPHRASE}, or a prompt.",
)
trust_option = click.option(
    "--trust",
    type=Path,
    metavar="KEY",
    multiple=True,
    help="Take from the remote only what this public key has signed. Default: TrustedKeys.",
)


def passphrase_of(key: Path) -> bytes:
    if passphrase := os.environ.get(PASSPHRASE):
        return os.fsencode(passphrase)
    if not (sys.stdin and sys.stdin.isatty()):
        raise UsageError(f"{key} is encrypted", hint=f"set {PASSPHRASE}, or run this in a terminal")
    try:
        return os.fsencode(click.prompt(f"Passphrase for {key}", hide_input=True, err=True))
    except click.Abort:
        raise CancelledError from None


def signer_of(key: Path | None) -> "JournalSigner | None":
    if key is None:
        return None
    from imaginator.export.provenance.remote_keys import journal_signer

    return journal_signer(key, functools.partial(passphrase_of, key))


def trusted_keys(invocation: Invocation, given: Sequence[Path]) -> Sequence[Path]:
    """Settings that cannot be read might have named a key."""
    if given or not has_settings(invocation):
        return given
    return invocation.checked_project(offline=True).settings.trusted_keys


def dominator_settings(invocation: Invocation, urls: Sequence[str]) -> Mapping[str, str]:
    """They are read only for an imageserver."""
    from imaginator.store.remotes.backends.kinds import is_imageserver_url

    if not any(map(is_imageserver_url, urls)) or not has_settings(invocation):
        return {}
    return invocation.checked_project(offline=True).settings.dominator


def has_settings(invocation: Invocation) -> bool:
    """Most machines have no project, and loading none takes a third as long as a whole check of a root."""
    with contextlib.suppress(OSError):
        names = os.listdir(invocation.project_location)
        return invocation.config is not None or any(it.lower().startswith("imaginator.") for it in names)
    return True
