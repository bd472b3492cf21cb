"""The names that a container registry accepts, and the nearest of them to a name of ours."""

import re
from typing import NamedTuple

from blake3 import blake3

from imaginator.errors import UsageError
from imaginator.quoting import quoted

_HOST = r"(?:[A-Za-z0-9](?:[A-Za-z0-9.-]*[A-Za-z0-9])?|\[[0-9A-Fa-f:]+\])(?::([0-9]{1,5}))?"
_SEPARATOR = r"(?:[._]|__|-+)"
_PART = rf"[a-z0-9]+(?:{_SEPARATOR}[a-z0-9]+)*"
_MAX_NAME, _MAX_TAG, _MAX_PORT = 255, 128, 65535


class RegistryAddress(NamedTuple):
    """`[HOST/]PATH[:TAG]`. What is left out is empty."""

    host: str
    path: str
    tag: str = ""

    def __str__(self) -> str:
        return "/".join(filter(None, (self.host, self.path))) + (f":{self.tag}" if self.tag else "")


def registry_address(url: str) -> RegistryAddress:
    """Reads `[SCHEME://]HOST[/PATH[:TAG]]`."""
    _refuse_at_sign(url)
    host, _, rest = re.sub("^(docker|https?)://", "", url.strip()).rstrip("/").partition("/")
    path, colon, tag = rest.partition(":")
    return _checked(RegistryAddress(_host(host).lower(), path, tag), has_tag=bool(colon))


def local_address(text: str) -> RegistryAddress:
    """Reads `[[HOST/]PATH][:TAG]`, where only a dot, a port or `localhost` tells a host, as for Docker."""
    _refuse_at_sign(text)
    first, slash, rest = text.partition("/")
    host = _host(first) if slash and rest and (first == "localhost" or re.search("[.:]", first)) else ""
    path, colon, tag = (rest if host else text).partition(":")
    return _checked(RegistryAddress(host, path, tag), has_tag=bool(colon))


def repository_for(name: str) -> str:
    """In lower case, with a hyphen for each run of what a repository cannot have."""
    return "/".join(_part_for(part) for part in name.split("/") if part not in ("", "."))


def tag_for(text: str) -> str:
    return re.sub("[^A-Za-z0-9_.-]+", "-", text).lstrip(".-")


def check_length(address: RegistryAddress) -> None:
    if len(str(address._replace(tag=""))) > _MAX_NAME or len(address.tag) > _MAX_TAG:
        hint = f"a host and a repository have at most {_MAX_NAME} characters, and a tag {_MAX_TAG}"
        raise UsageError(f"{quoted(str(address))} is too long", hint)


def _part_for(part: str) -> str:
    words = re.sub("^[^a-z0-9]+|[^a-z0-9]+$", "", part.lower())
    valid = re.sub("[^a-z0-9]+", lambda run: run[0] if re.fullmatch(_SEPARATOR, run[0]) else "-", words)
    return valid or blake3(part.encode(errors="surrogatepass")).hexdigest(4)


def _refuse_at_sign(text: str) -> None:
    # The text is not shown, since it may hold a password.
    if "@" in text:
        hint = "give neither a digest nor a login: credentials come from `docker login`"
        raise UsageError('the name of a repository cannot have an "@"', hint)


def _host(text: str) -> str:
    match = re.fullmatch(_HOST, text)
    if not match or not 0 < int(match[1] or 1) <= _MAX_PORT:
        raise UsageError(
            f"{quoted(text)} is not a registry", "write it as registry.example or localhost:5000"
        )
    return text


def _checked(address: RegistryAddress, *, has_tag: bool) -> RegistryAddress:
    check_length(address)
    if address.path and not re.fullmatch(f"{_PART}(?:/{_PART})*", address.path):
        example = repository_for(address.path) or "app"
        hint = f"use lower-case letters and digits, joined by . _ - or /, as in {example}"
        raise UsageError(f"{quoted(address.path)} cannot name a repository", hint)
    if has_tag and (not address.tag or tag_for(address.tag) != address.tag):
        hint = "use letters, digits and _ . -, and do not start with . or -"
        raise UsageError(f"{quoted(address.tag)} cannot be a tag", hint)
    return address
