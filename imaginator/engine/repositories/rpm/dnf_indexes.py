"""Reads dnf's `primary.xml` for a few packages, without starting dnf."""

import gzip
import lzma
import posixpath
import re
from collections.abc import Collection, Iterator
from pathlib import Path

import zstandard

from imaginator.engine.repositories.cached_files import Files
from imaginator.engine.repositories.kind import Published

_PIECE = 4 << 20
_OPENERS = {"": open, ".gz": gzip.open, ".xz": lzma.open, ".zst": zstandard.open}
_PACKAGE = re.compile(
    rb'<name>([^<]+)</name>\s*<arch>[^<]*</arch>\s*<version epoch="([0-9]+)" ver="([^"]+)" rel="([^"]+)"\s*/>'
    rb"\s*<checksum [^>]*>([0-9a-f]+)<"
)


def published(indexes: Files, names: Collection[str]) -> Published | None:
    """None if a repository has an index that is not as createrepo writes it."""
    folders = {posixpath.dirname(name) for name in indexes if name.endswith("/repodata/repomd.xml")}
    unread, found = set(folders), dict[tuple[str, str], set[str]]()
    for name, file in indexes.items():
        match = re.fullmatch(r"(.*)/[^/]*primary\.xml(.*)", name)
        if match and match[1] in folders and match[2] in _OPENERS and not file.is_symlink():
            try:
                for package, epoch, version, release, digest in _packages(file, match[2]):
                    if package in names:
                        full = f"{epoch}:{version}-{release}".removeprefix("0:")
                        found.setdefault((package, full), set()).add(digest)
            except (OSError, EOFError, ValueError, lzma.LZMAError, zstandard.ZstdError):
                return None
            unread.discard(match[1])
    return None if unread or not folders else found


def _packages(file: Path, ending: str) -> Iterator[list[str]]:
    rest = b""
    with _OPENERS[ending](file, "rb") as index:  # type: ignore[operator]
        while piece := index.read(_PIECE):
            text, _, rest = (rest + piece).rpartition(b"</package>")
            rows = _PACKAGE.findall(text)
            if len(rows) != text.count(b"<package "):
                raise ValueError("a package has another form")
            yield from ([field.decode() for field in row] for row in rows)
    if b"package " in rest:
        raise ValueError("a package does not end")
