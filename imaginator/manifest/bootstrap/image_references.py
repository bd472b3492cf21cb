"""How a container image is named: in a registry, or on disk."""

import os
import re
from pathlib import Path
from typing import NamedTuple

from imaginator.errors import UsageError
from imaginator.quoting import quoted

_ON_DISK = r"(?:oci|oci-archive|docker-archive):|(?=\.{0,2}/)"
_HOST = r"(?:[A-Za-z0-9][A-Za-z0-9.-]*|\[[0-9a-f:]+\])(?::[0-9]+)?"
_NAME = r"[a-z0-9][a-z0-9._-]*"
_IN_REGISTRY = rf"(?a)(?:docker://)?((?:{_HOST}/)?{_NAME}(?:/{_NAME})*)(?::(\w[\w.-]{{0,127}}))?(?:@(sha256:[0-9a-f]{{64}}))?"


class RegistryImage(NamedTuple):
    repository: str
    tag: str
    digest: str | None
    """If set, the tag does not count."""

    def __str__(self) -> str:
        return f"{self.repository}@{self.digest}" if self.digest else f"{self.repository}:{self.tag}"


class LocalImage(NamedTuple):
    path: Path
    name: str | None
    """Which of several."""


def parse_reference(text: str, base: Path) -> RegistryImage | LocalImage:
    if prefix := re.match(_ON_DISK, text):
        return local_image(text[prefix.end() :], base)
    if match := re.fullmatch(_IN_REGISTRY, text):
        return RegistryImage(match[1], match[2] or "latest", match[3])
    # What comes before an @ may be a password.
    shown = re.sub(r"[^/]*:[^/]*@(?!sha)", "...@", text)
    raise UsageError(
        f"{quoted(shown)} does not name a container image",
        "write [HOST/]NAME[:TAG][@sha256:DIGEST] in lower case, or oci:PATH[:NAME]",
    )


def local_image(text: str, base: Path) -> LocalImage:
    """`PATH` or `PATH:NAME`. Either part may have colons, so the longest path that exists is meant."""
    for end in reversed([colon.start() for colon in re.finditer(":|$", text)]):
        if end and os.path.exists(base / text[:end]):
            return LocalImage(base / text[:end], text[end + 1 :] or None)
    return LocalImage(base / text, None)
