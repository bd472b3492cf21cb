"""Brings the index of a source of advisories up to date: of a path, or of a URL that is revalidated."""

import contextlib
import os
import time
from pathlib import Path
from typing import NamedTuple
from urllib.parse import SplitResult, quote, urlsplit

from blake3 import blake3

from imaginator.audit.advisory_files import mark_of_files
from imaginator.audit.advisory_index import VERSION, AdvisoryIndex, write_index
from imaginator.deadline import Deadline
from imaginator.errors import AuditError, UsageError
from imaginator.filesystem.atomic_file import AtomicFile, remove_abandoned
from imaginator.filesystem.locks import locked
from imaginator.manifest.reading.urls import TIMEOUT_SECONDS, local_path, shown_url
from imaginator.quoting import printable
from imaginator.retry import retry

_PUBLIC_ARCHIVE = "https://osv-vulnerabilities.storage.googleapis.com"
_RETRY_PAUSES = (0.5, 1)
_DOWNLOAD = ".download-"


class AdvisorySource(NamedTuple):
    name: str
    """Without a URL's login or query."""
    data: AdvisoryIndex | None
    checked: float | None
    """When the index was last known to match the source."""
    failure: str | None


def public_archive(ecosystem: str) -> str:
    mirror = os.environ.get("IMAGINATOR_OSV_ARCHIVE") or _PUBLIC_ARCHIVE
    return f"{mirror.rstrip('/')}/{quote(ecosystem) if '://' in mirror else ecosystem}/all.zip"


def open_source(location: str, cache_directory: Path, deadline: Deadline, *, offline: bool) -> AdvisorySource:
    """A source that cannot be read has a `failure`. One with a URL then keeps its last good index."""
    path = local_path(location, Path.cwd())
    try:
        url = urlsplit("" if path else location)
    except ValueError:
        raise UsageError("the URL of the advisories is malformed", "write it as https://host/path") from None
    name = printable(str(path)) if path else shown_url(url)
    key = blake3(os.fsencode(path or location)).hexdigest(8)
    file = cache_directory / "audit" / f"advisories-{VERSION}-{key}.sqlite"
    file.parent.mkdir(0o700, parents=True, exist_ok=True)
    asked, failure = time.time(), None
    with locked(file.with_suffix(".lock"), deadline):
        try:
            if path:
                _index_path(path, file, deadline)
            elif not offline:
                _index_url(url, file, asked, deadline)
        except (AuditError, OSError) as error:
            failure = error.strerror or str(error) if isinstance(error, OSError) else error.message
        index = None if path and failure else _opened(file)
        if index is None:
            return AdvisorySource(name, None, None, failure or "it has never been fetched")
        return AdvisorySource(name, index, asked if path else file.stat().st_mtime, failure)


def _opened(file: Path) -> AdvisoryIndex | None:
    with contextlib.suppress(AuditError):
        return AdvisoryIndex(file) if file.exists() else None
    return None


def _origin(file: Path) -> dict[str, str]:
    if (index := _opened(file)) is None:
        return {}
    index.close()
    return dict(index.origin)


def _index_path(path: Path, file: Path, deadline: Deadline) -> None:
    path.stat()
    origin = {"mark": mark_of_files(path)}
    if _origin(file) != origin:
        write_index(path, file, origin, deadline)


def _index_url(url: SplitResult, file: Path, asked: float, deadline: Deadline) -> None:
    """The index's mtime is when the server last vouched for it."""
    import urllib.error

    from imaginator import http_get

    known = _origin(file)
    if known and asked < file.stat().st_mtime <= time.time():
        return  # Another process has asked while this one waited for the lock.
    remove_abandoned(file.parent, _DOWNLOAD)

    def attempt() -> None:
        validators, hasher = {key: value for key, value in known.items() if key != "digest"}, blake3()
        with AtomicFile(file.parent, _DOWNLOAD) as download:
            try:
                for chunk in deadline.checked(
                    http_get.get_chunks(url, TIMEOUT_SECONDS, validators=validators)
                ):
                    download.write(chunk)
                    hasher.update(chunk)
            except urllib.error.HTTPError as error:
                if error.code == 304 and known:
                    return
                raise
            if (origin := validators | {"digest": hasher.hexdigest()}) != known:
                write_index(download.path, file, origin, deadline)

    with http_get.explaining(AuditError, "its URL", "the download failed"):
        retry(attempt, _RETRY_PAUSES, deadline, is_transient=http_get.is_transient)
    os.utime(file)
