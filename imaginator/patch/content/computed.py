"""Asks the sources of computed files for their content. docs/patching.md describes the request."""

import http.client
import os
import time
import urllib.error
from typing import NamedTuple
from urllib.parse import quote, urlencode, urlsplit

from imaginator import http_get
from imaginator.image import paths
from imaginator.image.entry import Entry
from imaginator.image.objects import Digest, file_digest
from imaginator.image.record import Record
from imaginator.image.tree import Tree
from imaginator.patch.apply.commands import MAX_OUTPUT, run_command
from imaginator.patch.errors import PatchError
from imaginator.patch.root import PatchRoot, Scope
from imaginator.patch.settings import PatchSettings


class Computed(NamedTuple):
    entries: dict[bytes, Entry]
    contents: dict[Digest, bytes]
    failures: dict[bytes, str]


class _UnreachableError(PatchError):
    """The source's other files would only wait for the same."""


def compute_files(
    record: Record, tree: Tree, scope: Scope, root: PatchRoot, settings: PatchSettings
) -> Computed:
    computed, unreachable = Computed({}, {}, {}), dict[str, PatchError]()
    for filename, source in record.computed_files:
        path = tree.resolve(filename.encode(), follow_last=False)
        entry = tree.get(path)
        is_mounted = any(paths.is_within(path, point) for point in scope.mounts)
        if entry is None or not entry.is_file or is_mounted or scope.filter.covers(path):
            continue
        try:
            if source in unreachable:
                raise unreachable[source]
            content = _ask(source, filename, root, settings)
        except PatchError as error:
            if isinstance(error, _UnreachableError):
                unreachable[source] = error
            computed.failures[path] = f"{filename} is left as it was: its source failed: {error.message}"
            continue
        digest = file_digest(content)
        computed.contents[digest] = content
        computed.entries[path] = entry._replace(
            digest=digest, size=len(content), mtime=int(time.time()), link_group=b""
        )
    return computed


def _ask(source: str, filename: str, root: PatchRoot, settings: PatchSettings) -> bytes:
    hostname = settings.hostname or os.uname().nodename
    way = settings.sources.get(source, source if "://" in source else f"http://{source}")
    if isinstance(way, str):
        query = urlencode({"path": filename, "hostname": hostname}, quote_via=quote, errors="surrogateescape")
        content = _download(way, query, settings.source_timeout)
    else:
        content = run_command([*way, filename, hostname], root.path, settings.source_timeout)
    if len(content) > MAX_OUTPUT:
        raise PatchError(f"it gave more than {MAX_OUTPUT >> 20} MiB")
    return content


def _download(url: str, query: str, timeout: float) -> bytes:
    shown = "its URL"
    try:
        parts = urlsplit(url)
        host = parts.netloc.rpartition("@")[2]
        shown = f"{parts.scheme}://{host}{parts.path}"  # A password or a token is never shown.
        if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0:
            raise ValueError
        query = "&".join(filter(None, [parts.query, query]))
        parts = parts._replace(path=parts.path or "/", query=query)
        return http_get.get_bytes(parts, timeout, MAX_OUTPUT, strict=True)
    except http_get.DoubtfulAnswerError as error:
        raise PatchError(f"{shown} {error.message}") from None
    except http_get.MALFORMED:
        raise PatchError(f"{shown} is not a valid HTTP address; map it under Patching.Sources") from None
    except http.client.HTTPException as error:
        raise PatchError(f"{shown} gave no whole HTTP answer ({type(error).__name__})") from None
    except OSError as error:
        kind = _UnreachableError if isinstance(error, urllib.error.URLError) else PatchError
        raise kind(f"{shown}: {getattr(error, 'reason', error)}") from None
