"""How a patch fails."""

import errno
from collections.abc import Sequence
from typing import NamedTuple

from imaginator.errors import ImaginatorError
from imaginator.image import paths

NO_ROOM = (errno.ENOSPC, errno.EDQUOT)
_AS_ROOT = "owners, devices and capabilities need root, outside any user namespace"
_HINTS: dict[int | None, str] = {
    **dict.fromkeys(NO_ROOM, "free some space: all new files need room beside those that they replace"),
    errno.EACCES: _AS_ROOT,
    errno.EPERM: _AS_ROOT,
    errno.EINVAL: _AS_ROOT,  # An owner that the user namespace does not map.
    errno.EROFS: "mount the root read-write",
    errno.ENOTSUP: "the root's file system must hold the image's extended attributes and ACLs",
}


class PatchError(ImaginatorError):
    """A root cannot be brought to an image."""


class Refusal(NamedTuple):
    """Why an update is not begun."""

    message: str
    hint: str


def first_of(names: Sequence[bytes]) -> str:
    return paths.shown(names[0]) + (f" and {len(names) - 1:,} more" if len(names) > 1 else "")


def failure_to(action: str, error: OSError) -> PatchError:
    """Without the error's own path, which leads through a descriptor and would tell the user nothing."""
    return PatchError(f"cannot {action}: {error.strerror or error}", _HINTS.get(error.errno))
