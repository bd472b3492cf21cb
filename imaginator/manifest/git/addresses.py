"""The URL of a git repository, kept apart from the credentials that were written in it."""

import os
import posixpath
import re
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

from imaginator.errors import UsageError
from imaginator.manifest.project.secrets import Secrets
from imaginator.manifest.reading.urls import scheme_of, url_path
from imaginator.manifest.variables import expand, names_in
from imaginator.quoting import quoted

SCHEMES = ("https", "http", "ssh", "git", "file")
_WITH_LOGIN = r"(?s)([A-Za-z+]+://)([^/]*)@(.*)"
_SERVER = r"[a-z]+://[^/]*/?|[^/:]+:"


class GitAddress(NamedTuple):
    url: str
    """Without credentials. The user of an SSH address is none."""
    user: str = ""
    password: str | None = None
    """If it is None, the credential helpers of git's own configuration are asked."""
    unset: tuple[str, ...] = ()
    """The variables that the URL names, but that have no value."""

    def __repr__(self) -> str:
        return f"Address({self.url!r})"

    @property
    def server(self) -> str:
        """The URL up to its path. Empty for a repository on this machine."""
        match = re.match(_SERVER, self.url)
        return match[0] if match else ""


def is_repository_url(text: str) -> bool:
    """As opposed to the path of a folder."""
    return scheme_of(text) is not None or re.match(r"[\w.-]+@[\w.-]+:", text) is not None


def address_of(written: str, variables: Mapping[str, str], secrets: Secrets, project: Path) -> GitAddress:
    """`variables` take precedence over `secrets`."""
    values = {**secrets.values, **variables}
    unset = tuple(name for name in names_in(written) if name not in values)
    # Split before expanding, so that a password needs no percent-encoding.
    if parts := re.fullmatch(_WITH_LOGIN, written):
        start, login, rest = (expand(part, values) for part in parts.groups())
    elif parts := re.fullmatch(_WITH_LOGIN, expand(written, values)):
        start, login, rest = parts.groups()
    else:
        start, login, rest = "", "", expand(written, values)
    user, colon, password = (_decoded(part) for part in login.partition(":"))
    if not (start + rest + user + password).isprintable():
        raise UsageError("it has a control character", "look for a line end in the values of its variables")
    url = _checked(start + rest, project)
    if scheme_of(url) in ("http", "https"):
        is_token = secrets.mask(user) != user
        return GitAddress(url, user, password if (colon or is_token) and (user or password) else None, unset)
    return GitAddress(url.replace("://", f"://{user}@", 1) if user else url, unset=unset)


def submodule_address(parent: GitAddress, written: str) -> GitAddress:
    """A repository cannot send the builder to the local disk, or with credentials to another server."""
    server = parent.server
    if written.isprintable() and server and written.startswith(("./", "../")):
        path = posixpath.normpath(posixpath.join(parent.url.removeprefix(server), written))
        if not path.startswith("..") and GitAddress(server + path).server == server:
            return parent._replace(url=server + path)
    elif written.isprintable() and server and GitAddress(written).server == server:
        return parent._replace(url=written)
    elif written.isprintable() and written.startswith("https://"):
        return GitAddress(without_credentials(written), password="")
    raise UsageError(
        f"its URL {quoted(without_credentials(written))} is neither on the repository's server nor https://",
        "change it in .gitmodules",
    )


def without_credentials(url: str) -> str:
    if scheme_of(url) == "ssh":
        return re.sub(r"(://[^/:@]*):[^/]*@", r"\1@", url)
    return re.sub("://[^/]*@", "://", url).partition("?")[0]


def _decoded(text: str) -> str:
    """Text that could not stand in a URL as it is was not percent-encoded."""
    return text if re.search(r"[@/?#\s]|%(?![0-9A-Fa-f]{2})", text) else unquote(text)


def _checked(url: str, project: Path) -> str:
    scheme = scheme_of(url)
    hint = "write https://host/path, ssh://host/path, host:path, file:///path or dir:///path"
    if scheme == "file":
        return os.path.normpath(url_path(url))
    if scheme and scheme not in SCHEMES:
        raise UsageError(f"{scheme}:// is not supported", hint)
    if scheme:
        rest = url.partition("://")[2]
        if not re.match(r"(\[[^/]+\]|\w[^/:]*)(:\d*)?(/|$)", rest):
            raise UsageError("it has no valid host", f'{hint}; in a password, write "/" as %2F')
        return f"{scheme}://{rest}"
    if not url or url.startswith("-") or re.match("[^/]*::|(https?|dir|file):", url):
        raise UsageError("it is not a URL", hint)
    return url if re.match(_SERVER, url) else os.path.normpath(project / url)
