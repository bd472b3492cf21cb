"""Moves a tree from a worker to the server through the remote, without making an image there."""

import contextlib
import os
from collections.abc import Callable, Collection
from pathlib import Path
from typing import IO

from imaginator.deadline import Deadline
from imaginator.engine.cache.keys import key_of
from imaginator.errors import ImageNotFoundError, StoreError, UsageError
from imaginator.image.record import Record
from imaginator.image.tree import Tree
from imaginator.progress import silent
from imaginator.store.remotes.backends.backend import Listed
from imaginator.store.remotes.backends.kinds import open_remote
from imaginator.store.remotes.pull.fetching import Fetcher
from imaginator.store.remotes.push.pushing import push
from imaginator.store.remotes.remote import Remote
from imaginator.store.store import Store

SAME_REMOTE = "the worker's --remote must be the server's first --push"


def open_shared_remote(url: str) -> Remote:
    # A server keeps a user's packs to that user until they are an image, which these never become.
    if url.lower().startswith(("http://", "https://")):
        hint = "share a directory or an s3:// prefix, and make it the server's first --push"
        raise UsageError("a server cannot be the remote that workers share", hint)
    return open_remote(url)


def offer(
    store: Store,
    remote: Remote,
    draft: Record,
    tree: Tree,
    deadline: Deadline,
    when_there: Callable[[], None],
) -> None:
    """No collection of the remote removes the tree until `when_there` returns."""
    # A push needs an image. Under the stream's own name, it could clash with the server's.
    stream = f"handover/{key_of(draft.stream)[:16]}"
    with store.lock_stream(stream, deadline):
        try:
            carrier = draft._replace(stream=stream, source_image=None)
            image = store.commit(carrier, tree, Path(os.devnull), deadline)
            push(store, [Remote(_WithoutRecords(remote, when_there))], [image], silent, deadline)
        finally:
            for left in list(store.images(stream, lambda damage: None)):  # Also those of killed builds.
                with contextlib.suppress(ImageNotFoundError):
                    store.discard(left.name)


def accept(store: Store, remote: Remote, draft: Record, deadline: Deadline) -> Tree:
    """Checks the tree as a pull does. The caller keeps the store's objects until it has committed them."""
    fetcher = Fetcher(store, remote.working(silent, deadline), silent, deadline)
    for error in fetcher.complete([draft._replace(name=draft.stream)]).values():
        raise StoreError(error.message, SAME_REMOTE)
    return Tree(draft.root, store.objects)


class _WithoutRecords:
    """A `Backend`. A push writes its record last, while it still has its claim on the objects."""

    def __init__(self, remote: Remote, instead: Callable[[], None]) -> None:
        self.url = remote.url
        self._files, self._instead = remote.files, instead

    def list(self, folder: str) -> list[Listed]:
        return self._files.list(folder)

    def is_empty(self) -> bool:
        return self._files.is_empty()

    def read(self, name: str, length: int, offset: int) -> bytes:
        return self._files.read(name, length, offset)

    def write(self, name: str, content: IO[bytes], *, replace: bool) -> None:
        if not name.startswith("records/"):
            self._files.write(name, content, replace=replace)
        elif name.endswith(".record"):
            self._instead()

    def delete(self, names: Collection[str]) -> None:
        self._files.delete(names)

    def clear_leftovers(self, before: float) -> None:
        self._files.clear_leftovers(before)
