"""What `channel`, `revoke` and `delete` share: where a decision is made, and by whom."""

import contextlib
import getpass
import os
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import click

from imaginator.cli.invocation import Invocation, check_store_exists
from imaginator.cli.keys import signer_of
from imaginator.errors import UsageError

if TYPE_CHECKING:
    from imaginator.store.journals.decisions import Author
    from imaginator.store.remotes.remote import Remote
    from imaginator.store.store import Store

remote_option = click.option(
    "--remote", "url", metavar="URL", help="A directory, an s3:// remote or a server, in place of the store."
)


@contextlib.contextmanager
def opened_place(invocation: Invocation, url: str | None) -> Iterator["Store | Remote"]:
    if url is None:
        with invocation.store() as store:
            check_store_exists(store)
            yield store
        return
    from imaginator.store.remotes.backends.kinds import open_remote

    remote = open_remote(url)
    remote.check_exists()
    yield remote


def this_user() -> str:
    """A server puts the token's user in its place."""
    try:
        user = getpass.getuser()
    except (KeyError, OSError):
        user = str(os.getuid())
    return os.environ.get("IMAGINATOR_USER", "").strip()[:200] or f"{user}@{os.uname().nodename}"


def author_of(reason: str, signing_key: Path | None, url: str | None) -> "Author":
    from imaginator.store.journals.decisions import Author

    if signing_key and url is None:
        raise UsageError("--sign needs --remote", "what is decided in the store is signed by push --sign")
    return Author(this_user(), reason.strip(), signer_of(signing_key))
