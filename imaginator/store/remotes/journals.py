"""A stream's journal on a remote. Each change is a new file with the next number, which one writer gets."""

import functools
import re
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, cast

from imaginator.store.journals.journal import MAX_JOURNAL_SIZE, Journal, decode_journal
from imaginator.store.names import stream_key
from imaginator.store.remotes.backends.backend import Listed, RemoteError
from imaginator.store.remotes.backends.files import Files

if TYPE_CHECKING:
    from imaginator.store.remotes.backends.http import Server
    from imaginator.store.remotes.remote import Remote

_FILE = re.compile(r"records/([a-z0-9-]{0,40}_[0-9a-f]{32})/([1-9][0-9]{0,17})\.journal")
_ATTEMPTS = 50
_VERSIONS_KEPT = 8
"""A reader that has just listed one must still find it."""


def journal_file(key: str, number: int) -> str:
    return f"records/{key}/{number}.journal"


def newest_journals(files: Iterable[Listed]) -> dict[str, int]:
    """The number of each, by the stream's key."""
    found = (match for file in files if (match := _FILE.fullmatch(file.name)))
    return dict(sorted((match[1], int(match[2])) for match in found))


def read_journal(files: Files, key: str, number: int) -> tuple[int, Journal | None]:
    """That of this number, or the newest if it has been replaced since."""
    for _ in range(_ATTEMPTS):
        if not number:
            return 0, None
        name = journal_file(key, number)
        if (encoded := files.get(name, MAX_JOURNAL_SIZE)) is not None:
            return number, decode_journal(encoded, f"{files.url}/{name}", key)
        number = _newest_number(files, key)
    raise RemoteError(f"{files.url} lists a journal that it does not have")


def update_journal(remote: "Remote", stream: str, change: Callable[[Journal], Journal]) -> Journal:
    """Reading again after a write also catches a writer so slow that its number had been freed."""
    files, key = remote.files, stream_key(stream)
    for _ in range(_ATTEMPTS):
        number, found = read_journal(files, key, _newest_number(files, key))
        old = found or Journal(stream)
        if (new := change(old)) == old:
            return old
        if remote.is_server:
            files.retrying(functools.partial(cast("Server", remote.backend).offer_journal, number, old, new))
        elif files.create(journal_file(key, number + 1), new.encode()) and number >= _VERSIONS_KEPT:
            files.delete_if_possible([journal_file(key, number + 1 - _VERSIONS_KEPT)])
    raise RemoteError(f"others keep changing the journal of {stream} on {remote}", "try again")


def _newest_number(files: Files, key: str) -> int:
    return newest_journals(files.list(f"records/{key}")).get(key, 0)
