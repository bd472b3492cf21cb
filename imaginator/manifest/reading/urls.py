"""Reads a file that the settings name by URL or by path."""

import os
import re
from pathlib import Path
from urllib.parse import SplitResult, unquote, urlsplit

from imaginator.errors import Location, UnreachableError, UsageError
from imaginator.manifest.reading.nodes import MAX_FILE_BYTES
from imaginator.manifest.reading.reader import Content, Document, Reader
from imaginator.quoting import printable, quoted

TIMEOUT_SECONDS = 30


def scheme_of(url: str) -> str | None:
    match = re.match("([A-Za-z][A-Za-z0-9+]*)://", url)
    return match[1].lower() if match else None


def url_path(url: str) -> Path:
    """The path of a `file://` or `dir://` URL."""
    scheme, _, rest = url.partition("://")
    path = unquote(rest.removeprefix("localhost"), errors="surrogateescape")
    if not path.startswith("/") or "\0" in path:
        raise UsageError(f"{quoted(url)} has no absolute path", f"write {scheme}:///path, with three slashes")
    return Path(path)


def local_path(url: str, project_root: Path) -> Path | None:
    """Of a path or a `file://` URL. None for a URL that must be fetched."""
    scheme = scheme_of(url)
    if scheme in ("http", "https"):
        return None
    if scheme not in (None, "file"):
        raise UsageError(f"{scheme}:// is not supported", "use file://, http://, https:// or a path")
    return url_path(url) if scheme else project_root / url


def shown_url(parts: SplitResult) -> str:
    """Without its login or its query, either of which may be a secret."""
    return printable(f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}")


def read_url(reader: Reader, document: Document, key: str) -> tuple[Content | None, Path | None]:
    """Reads the file that `key` names, if it names one. Also returns its path, if it is local."""
    url = document.value.get(key, "").strip()
    if not url:
        return None, None
    try:
        if (path := local_path(url, reader.project)) is None:
            return _download(reader, url), None
    except UsageError as error:
        reader.problems.append(error.as_problem(document.at(key), key))
        return None, None
    allowed = reader.within(Path("/")) if scheme_of(url) else reader
    return _read_local(allowed, path, document.at(key), key), path


def _read_local(reader: Reader, path: Path, location: Location, key: str) -> Content | None:
    if not os.path.lexists(path):
        hint = "give a path relative to the project, or file:///path"
        reader.error(location, f"{key}: {quoted(reader.location(path).path)} does not exist", hint)
        return None
    return reader.read(path)


def _download(reader: Reader, url: str) -> Content | None:
    try:
        parts = urlsplit(url)
    except ValueError:
        raise UsageError("the URL is malformed", "write it as https://host/path") from None
    name = shown_url(parts)
    return reader.fetch(name, lambda: _body_of(parts, name))


def _body_of(parts: SplitResult, name: str) -> bytes:
    from imaginator import http_get

    with http_get.explaining(UsageError, name, f"{name} cannot be read", UnreachableError):
        data = http_get.get_bytes(parts, TIMEOUT_SECONDS, MAX_FILE_BYTES)
    if len(data) > MAX_FILE_BYTES:
        message = f"{name} is larger than the limit of {MAX_FILE_BYTES >> 20} MiB"
        raise UsageError(message, "is it the right file?")
    return data
