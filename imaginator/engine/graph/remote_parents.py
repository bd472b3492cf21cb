"""Takes a parent that another team builds, or that a channel names, from its remote."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from imaginator.errors import ImageNotFoundError, UnreachableError
from imaginator.image.record import Record
from imaginator.progress import Advanced, Notice
from imaginator.store.journals.following import follow
from imaginator.store.remotes.backends.backend import RemoteError
from imaginator.store.remotes.backends.kinds import open_remote
from imaginator.store.remotes.pull.pulling import pull
from imaginator.store.remotes.remote import Remote
from imaginator.store.store import Store


def open_trusted(url: str, keys: Sequence[Path], store: Store, dominator: Mapping[str, str]) -> Remote:
    remote = open_remote(url, dominator)
    if keys:
        from imaginator.export.provenance.remote_keys import trust_in

        remote.trust = trust_in(keys, store.layout.trusted, remembers=store.layout.is_store())
    return remote


def parent_from(
    remote: Remote,
    name: str,
    fits: Callable[[Record], bool],
    store: Store | None,
    warn: Callable[[str, str | None], None],
    *,
    is_needed: bool,
) -> Record | None:
    """It is pulled if a store is given. None if the remote lacks it, or fails and is not `is_needed`."""
    notes: list[str] = []

    def note(event: Advanced | Notice) -> None:
        if isinstance(event, Notice):
            notes.append(event.message.removeprefix("warning: "))

    try:
        remote.check_exists()
        image = follow(remote, name, note, wanted=fits)
        # By a channel's name, so that the store has the channel when the remote is out of reach.
        is_channel = name != image.stream
        if store and pull(store, remote, [image.name, *[name] * is_channel]).copied:
            for text in notes:  # Once, and not in every hour's mail.
                warn(f"{name}: {text}", None)
    except (ImageNotFoundError, RemoteError) as error:
        message = f"SourceImage {name} is not taken from {remote}: {error.message}"
        if is_needed and isinstance(error, RemoteError):
            raise UnreachableError(message, error.hint) from error
        if not (isinstance(error, ImageNotFoundError) and "@" in name):
            warn(message, error.hint)
        return None
    return image
