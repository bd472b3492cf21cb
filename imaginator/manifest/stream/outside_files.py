"""What a manifest takes from outside its folder: `CopyFrom`, `Downloads` and `BuildFiles`.

Their values are only known once variables are expanded. Each `expand_` function raises a `UsageError`.
"""

import os
import posixpath
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

from imaginator.errors import Location, UsageError
from imaginator.manifest.bootstrap.bootstraps import SHA256
from imaginator.manifest.model import BuildPath, Copy, Download, Manifest
from imaginator.manifest.reading.formats import absolute_path, mode_of
from imaginator.manifest.reading.reader import Document, Reader
from imaginator.manifest.reading.urls import local_path, shown_url
from imaginator.manifest.variables import expand
from imaginator.quoting import quoted

Variables = Mapping[str, str]


def read_copies(document: Document) -> tuple[Copy, ...]:
    return tuple(
        Copy(item["Image"], item["From"], item["To"], location)
        for item, location in _items(document)
        if item.keys() >= {"Image", "From", "To"}
    )


def read_downloads(document: Document) -> tuple[Download, ...]:
    return tuple(
        Download(
            item["Url"],
            item["Sha256"],
            item["To"],
            mode_of(item["Mode"]) if "Mode" in item else None,
            item.get("Unpack", False),
            location,
        )
        for item, location in _items(document)
        if item.keys() >= {"Url", "Sha256", "To"}
    )


def read_build_paths(document: Document) -> tuple[BuildPath, ...]:
    return tuple(BuildPath(*item) for item in _items(document))


def _items(document: Document) -> Iterator[tuple[Any, Location]]:
    return zip(document.value, document.item_locations(), strict=False)


def expand_copy(copy: Copy, variables: Variables) -> Copy:
    """A `to` that names the directory to copy into keeps its last slash."""
    return copy._replace(
        path=absolute_path(expand(copy.path, variables)), to=_destination(expand(copy.to, variables))
    )


def expand_download(download: Download, manifest: Manifest, variables: Variables, arch: str) -> Download:
    """Its `url` is then one to fetch, or the path of a file from the top of the repository."""
    url, digests = expand(download.url, variables).strip(), download.sha256
    sha256 = expand(digests if isinstance(digests, str) else digests.get(arch, ""), variables).strip()
    if not re.fullmatch(SHA256, sha256):
        fault = f"{quoted(sha256)} is no Sha256" if sha256 else f"there is no Sha256 for {arch}"
        raise UsageError(fault, "give the 64 digits that sha256sum prints")
    if download.unpacks and download.mode is not None:
        raise UsageError("Mode cannot stand beside Unpack", "set the modes under FileAttributes")
    if (path := local_path(url, manifest.top)) is None:
        try:
            name = posixpath.basename(unquote(urlsplit(url).path))
        except ValueError:
            raise UsageError("the URL is malformed", "write it as https://host/path") from None
    elif (real := Path(os.path.realpath(path))).is_relative_to(manifest.top):
        url, name = str(real.relative_to(manifest.top)), path.name
    else:
        hint = "a manifest cannot read the builder's files: serve it over HTTP, or move it there"
        raise UsageError(f"{quoted(url)} is outside the repository", hint)
    to = _destination(expand(download.to, variables))
    if to.endswith("/") and not download.unpacks:
        if name in ("", ".", "..") or not name.isprintable():
            raise UsageError("the URL does not end in the name of a file", "give the whole path in To")
        to += name
    return download._replace(url=url, sha256=sha256.lower(), to=absolute_path(to))


def public_url(download: Download) -> str:
    """Of an expanded one. A login or a query may be a secret."""
    return shown_url(urlsplit(download.url)) if "://" in download.url else download.url


def expand_build_path(given: BuildPath, variables: Variables) -> str:
    written = expand(given.path, variables)
    path = posixpath.normpath(written)
    if path.split("/")[0] in ("", ".", "..") or ".git" in path.split("/"):
        hint = 'name a file or a folder by its path from the top of the repository, such as "lib"'
        raise UsageError(f"{quoted(written)} is not a path inside the repository", hint)
    return path


def check_outside_files(manifest: Manifest, variables: Variables, arch: str, reader: Reader) -> None:
    """The reader also learns the places of the build files."""
    items: list[Copy | Download | BuildPath] = [*manifest.copies, *manifest.downloads, *manifest.build_paths]
    for item in items:
        try:
            if isinstance(item, Copy):
                expand_copy(item, variables)
            elif isinstance(item, Download):
                expand_download(item, manifest, variables, arch)
            elif os.path.lexists(place := manifest.top / (path := expand_build_path(item, variables))):
                reader.resolve(place)
            else:
                hint = "paths start at the top of the repository, and not at the manifest"
                raise UsageError(f"{quoted(path)} does not exist", hint)
        except UsageError as error:
            key = {Copy: "CopyFrom", Download: "Downloads", BuildPath: "BuildFiles"}[type(item)]
            reader.error(item.location, f"{key}: {error.message}", error.hint)


def _destination(text: str) -> str:
    path = absolute_path(text)
    return path.rstrip("/") + "/" if text.endswith("/") else path
