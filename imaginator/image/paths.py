"""Paths inside an image: absolute, in bytes, with no `.`, `..` or trailing slash."""

from collections.abc import Callable

from imaginator.errors import TreeError
from imaginator.image.entry import Entry
from imaginator.quoting import printable

ROOT = b"/"
MAX_DEPTH = 200
MAX_PATH_BYTES = 4095
MAX_NAME_BYTES = 255
_MAX_LINKS = 40  # As in Linux.


def join(directory: bytes, name: bytes) -> bytes:
    return directory + name if directory == ROOT else directory + b"/" + name


def split(path: bytes) -> tuple[bytes, bytes]:
    directory, _, name = path.rpartition(b"/")
    return directory or ROOT, name


def names_in(path: bytes) -> list[bytes]:
    """Also the sort key of walk order."""
    return [name for name in path.split(b"/") if name]


def is_within(path: bytes, directory: bytes) -> bool:
    return directory in (path, ROOT) or path.startswith(directory + b"/")


def shown(path: bytes) -> str:
    """For messages: bytes that are not UTF-8, and control characters, are escaped."""
    return printable(path.decode(errors="backslashreplace"))


def check_depth(path: bytes) -> None:
    if path.count(b"/") > MAX_DEPTH:
        raise TreeError(f"{shown(path[:80])}... is more than {MAX_DEPTH} directories deep")


def resolve(path: bytes, get: Callable[[bytes], Entry | None], *, follow_last: bool = True) -> bytes:
    """Follows links as a process confined to the image would: `/` and `..` never leave it.

    The result need not exist. `get` looks a path up without following any link.
    """
    pending = names_in(path)[::-1]
    current, followed = ROOT, 0
    while pending:
        name = pending.pop()
        if name in (b".", b".."):
            current = current if name == b"." else split(current)[0]
            continue
        candidate = join(current, name)
        entry = get(candidate)
        if entry is None or not entry.is_symlink or not (pending or follow_last):
            current = candidate
            continue
        followed += 1
        if followed > _MAX_LINKS:
            raise TreeError(f"{shown(path)} leads through a loop of symbolic links")
        if entry.target.startswith(b"/"):
            current = ROOT
        pending += names_in(entry.target)[::-1]
    return current
