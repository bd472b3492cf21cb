"""Fetches a large file over HTTP."""

import hashlib
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import urlsplit

from imaginator import http_get
from imaginator.deadline import Deadline
from imaginator.errors import BuildError
from imaginator.filesystem.locks import locked
from imaginator.filesystem.reading import read_chunks
from imaginator.manifest.reading.urls import TIMEOUT_SECONDS, shown_url
from imaginator.retry import retry
from imaginator.sandbox.command import Output

if TYPE_CHECKING:
    from imaginator.sandbox.sandbox import Sandbox

_RETRY_PAUSES = (0.5, 1, 2)


def checked_download(source: str | Path, sha256: str, name: str, sandbox: "Sandbox", output: Output) -> Path:
    """The cache's file with this digest, which is fetched from the URL or the path if there is none."""
    cache, deadline, key = sandbox.cache, sandbox.deadline, f"download {sha256}".encode()
    (locks := cache.path / "download-locks").mkdir(exist_ok=True)
    with locked(locks / sha256[:2], deadline):  # Streams that want one file fetch it once.
        item = cache.find(key)
        if item and sha256_of(kept := cache.directory(item.chain[0]) / "file", deadline) == sha256:
            return kept
        file = sandbox.scratch.new_directory() / "file"
        if isinstance(source, str):
            download(source, file, output, deadline)
        elif source.is_file():
            with open(file, "wb") as copy:
                copy.writelines(deadline.checked(read_chunks(source)))
        else:
            raise BuildError(f"{name} is not a file", "give a URL, or a path from the top of the repository")
        if (found := sha256_of(file, deadline)) != sha256:
            raise BuildError(
                f"the sha256 of {name} is {found}, not {sha256}",
                "if its publisher gives that digest too, put it in Sha256",
            )
        return cache.directory(cache.add(key, file.parent, file.stat().st_size, b"").chain[0]) / "file"


def sha256_of(path: Path, deadline: Deadline) -> str:
    hasher = hashlib.sha256()
    for chunk in deadline.checked(read_chunks(path)):
        hasher.update(chunk)
    return hasher.hexdigest()


def download(url: str, destination: Path, output: Output, deadline: Deadline) -> None:
    """No message shows the URL's password or query."""
    try:
        parts = urlsplit(url)
    except ValueError:
        raise BuildError("the URL is malformed", "write it as https://host/path") from None
    name = shown_url(parts)

    def attempt() -> None:
        output(f"fetching {name}")
        with open(destination, "wb") as file:
            file.writelines(deadline.checked(http_get.get_chunks(parts, TIMEOUT_SECONDS)))

    with http_get.explaining(BuildError, name, f"cannot fetch {name}"):
        retry(attempt, _RETRY_PAUSES, deadline, is_transient=http_get.is_transient)
