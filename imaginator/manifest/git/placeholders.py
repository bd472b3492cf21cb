"""What git leaves in a checkout in place of content that it has not fetched."""

import re
from pathlib import Path

from imaginator.errors import UsageError
from imaginator.manifest.reading.reader import Reader
from imaginator.manifest.stream.git_modes import GitModes

POINTER_SIZES = range(100, 1024)
_POINTER = rb"version https://(git-lfs|hawser)\S+\r?\n(ext-.*\n)*oid sha256:[0-9a-f]{64}\r?\nsize \d+\s*"


def check_not_pointer(reader: Reader, path: Path | bytes, content: bytes) -> None:
    if content.startswith(b"version ") and re.fullmatch(_POINTER, content):
        remote = "commit the file itself, or clone the repository and name the clone as dir:///path"
        hint = remote if reader.shown else "run `git lfs pull`"
        reader.error(reader.location(path), "it is a Git LFS pointer, and not the file itself", hint)


def own_names(reader: Reader, git: GitModes, folder: bytes, names: list[bytes]) -> list[bytes]:
    """The names in a folder, less the `.git` of a submodule. An empty submodule is an error."""
    try:
        if (names and b".git" not in names) or not git.is_submodule(folder):
            return names
    except UsageError as error:
        reader.error(reader.location(folder), error.message, error.hint)
        return names
    if not (names := [name for name in names if name != b".git"]):
        hint = "run `git submodule update --init --recursive`"
        reader.error(reader.location(folder), "it is a submodule that is not checked out", hint)
    return names
