"""The images that a report covers."""

from collections.abc import Callable, Iterable

from imaginator.errors import StoreError
from imaginator.image.record import Record
from imaginator.store.journals.following import WithdrawnError
from imaginator.store.names import key_and_stamp
from imaginator.store.store import Store


def named_images(
    store: Store, names: Iterable[str], on_damage: Callable[[StoreError], None], warn: Callable[[str], None]
) -> list[Record]:
    """A stream's name means what its followers get: a sound trial must not clear what machines run."""
    records = []
    for name in names:
        found = store.find(name)
        records.append(followed_instead(store, found, on_damage) if name == found.stream else found)
        if records[-1].name != found.name:
            warn(f"passing over {found.name}, which followers do not get; to check it, give its full name")
    return records


def newest_images(store: Store, on_damage: Callable[[StoreError], None]) -> list[Record]:
    """What followers get of each stream and architecture, without its list of packages."""
    found = []
    for stream, variant in store.index.variants():
        try:
            if record := store.newest(stream, variant):
                found.append(record._replace(packages=()))
        except StoreError as error:
            on_damage(error)
    found.sort(key=lambda record: key_and_stamp(record.name)[1])
    newest = {(record.stream, record.arch): record for record in found}
    return [followed_instead(store, newest[line], on_damage) for line in sorted(newest)]


def followed_instead(store: Store, newest: Record, on_damage: Callable[[StoreError], None]) -> Record:
    """Machines keep a revoked image that nothing replaces, so that one is still reported."""
    if newest.why_trial or store.has_journal(newest.stream):
        try:
            return store.follow(newest.stream, arch=newest.arch)._replace(packages=())
        except WithdrawnError:
            pass
        except StoreError as error:
            on_damage(error)
    return newest
