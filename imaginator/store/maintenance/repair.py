"""Mends a store: saves what is sound in damaged packs, rebuilds the index, and refetches what is lost."""

import contextlib
import os
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path

from blake3 import blake3

from imaginator.deadline import Deadline
from imaginator.errors import StoreError
from imaginator.filesystem.atomic_file import AtomicFile, sync_folder
from imaginator.image.objects import DIGEST_SIZE
from imaginator.progress import Notice, Progress, silent
from imaginator.store.errors import trying_to
from imaginator.store.expiry import write_expiry
from imaginator.store.journals.journal import DELETE, DamagedJournalError, Journal
from imaginator.store.layout import inventory_entry
from imaginator.store.maintenance.verification import Examination, VerifiedStore
from imaginator.store.names import Stamp
from imaginator.store.packs.copying import read_places
from imaginator.store.packs.local_packs import LocalPacks
from imaginator.store.packs.packing import FULL_PACK_SIZE
from imaginator.store.records import read_record_file
from imaginator.store.remotes.pull.fetching import Fetcher
from imaginator.store.remotes.remote import Remote
from imaginator.store.store import Store


def repair(
    store: Store,
    remotes: Sequence[Remote] = (),
    progress: Progress = silent,
    deadline: Deadline | None = None,
) -> VerifiedStore:
    """Returns the state afterwards. No image is ever deleted, and no damaged pack while one is incomplete."""
    deadline, layout = deadline or Deadline(), store.layout
    with trying_to(f"repair {store.path}"):
        if not layout.is_store():
            return VerifiedStore(0, 0, 0, {}, {})
        remotes = _reachable([remote.working(progress, deadline) for remote in remotes], progress)
        with store.removing_objects(deadline, progress):
            before = after = Examination(store, progress, deadline)
            repairs = list(before.report.repairs)
            for remote in remotes:
                repairs += _restore_small_files(store, remote, before, progress)
            repairs += _restore_journals(store, remotes, progress)
            repairs += _drop_damaged_logs(store, before)
            repairs += _set_packs_aside(store, before, deadline)
            repairs += [] if before.report.repairs else [f"rebuilt the index {layout.index}"]
            if not before.report.is_sound:
                after = Examination(store, progress, deadline)
            for remote in remotes:
                if after.incomplete:
                    with _going_on(progress):
                        fetcher = Fetcher(store, remote, progress, deadline)
                        for error in fetcher.complete(after.incomplete).values():
                            progress(Notice(error.message))
                    after = Examination(store, progress, deadline)
            mended = before.report.damaged_images.keys() - after.report.damaged_images.keys()
            if after.report.is_sound:
                shutil.rmtree(layout.damaged, ignore_errors=True)
            return after.report._replace(repairs=(*repairs, *(f"mended {name}" for name in sorted(mended))))


def _reachable(remotes: Sequence[Remote], progress: Progress) -> list[Remote]:
    """It is an error only if none is."""
    reachable: list[Remote] = []
    for remote in remotes:
        is_last_hope = remote is remotes[-1] and not reachable
        with contextlib.nullcontext() if is_last_hope else _going_on(progress):
            remote.check_exists()
            reachable.append(remote)
    return reachable


@contextlib.contextmanager
def _going_on(progress: Progress) -> Iterator[None]:
    """The next remote may have what this one cannot give."""
    try:
        yield
    except StoreError as error:
        progress(Notice(error.message))


def _set_packs_aside(store: Store, found: Examination, deadline: Deadline) -> list[str]:
    """Moves the damaged packs out of use, once their sound objects are in new ones. Rebuilds the index."""
    layout, packs, written = store.layout, LocalPacks(store.layout), set[str]()
    elsewhere = {place.packed.digest for place in found.sound_places if place.pack not in found.damaged_packs}
    saved = {it.packed.digest: it for it in found.sound_places if it.packed.digest not in elsewhere}
    with packs.filler(lambda name, _: written.add(name), FULL_PACK_SIZE) as filler:
        for place, pieces in read_places(packs, saved.values(), deadline):
            filler.add(place.packed, pieces)
    with store.index.rebuilding(deadline):
        # A pack whose objects were all sound has just been written again under its own name.
        for pack in found.damaged_packs - written:
            layout.damaged.mkdir(exist_ok=True)
            os.replace(packs.path(pack), layout.damaged / f"{pack}.pack")
    return [f"saved the sound objects of {packs.path(pack)}" for pack in sorted(found.damaged_packs)]


def _drop_damaged_logs(store: Store, found: Examination) -> Iterator[str]:
    for path in map(Path, found.report.damaged_files):
        if path.parent == store.layout.failures:
            path.unlink(missing_ok=True)
            yield f"removed {path}, the damaged log of a failed build"


def _restore_small_files(
    store: Store, remote: Remote, found: Examination, progress: Progress
) -> Iterator[str]:
    """Records and expiries."""
    layout = store.layout
    for path in map(Path, found.report.damaged_files):
        key, stamp = path.parent.name, Stamp.parse(path.stem)
        if path.parent.parent != layout.records or stamp is None:
            continue
        image = None
        with _going_on(progress):
            listed = remote.listing(key).get((key, stamp))
            image = remote.image(listed) if listed else None
        if image is None:
            continue
        with store.index.locking(Deadline()):
            record = layout.record(key, stamp)
            ours = read_record_file(record if record.exists() else inventory_entry(record))
            if ours is None or not _may_be_copy_of(ours, image.encoded):
                continue
            if path.suffix == ".expiry":
                if not record.exists():
                    _put_back(store, record, image.encoded)
                write_expiry(path, image.expiry, layout.unfinished)
            else:
                _put_back(store, path, image.encoded)
        yield f"restored {path} from {remote}"


def _restore_journals(store: Store, remotes: Sequence[Remote], progress: Progress) -> Iterator[str]:
    """Each gets the decisions of all the remotes that have its stream."""
    for key in store.layout.journal_keys():
        with contextlib.suppress(DamagedJournalError):
            store.journal_at(key)
            continue
        journal, sources = None, []
        for remote in remotes:
            with _going_on(progress):
                images = filter(None, map(remote.image, remote.listing(key).values()))
                if stream := next((image.record.stream for image in images), None):
                    # Deletions and signatures are about the remote.
                    theirs = (it for it in remote.listed_journal(stream).decisions if it.action != DELETE)
                    journal = (journal or Journal(stream)).adding(theirs)
                    sources.append(remote.url)
        if journal:
            with store.index.locking(Deadline()):
                _put_back(store, path := store.layout.journal(key), journal.encode())
            yield f"restored {path} from {', '.join(sources)}; decide again whatever was never pushed"


def _put_back(store: Store, path: Path, content: bytes) -> None:
    if not path.parent.is_dir():
        path.parent.mkdir()
        sync_folder(store.layout.records)
    with AtomicFile(store.layout.unfinished) as file:
        file.write(content)
        file.publish(path)


def _may_be_copy_of(damaged: bytes, sound: bytes) -> bool:
    """Another machine's image of the same name must not take this one's place."""
    digest = sound[:DIGEST_SIZE]
    is_blank = not damaged.strip(b"\0")
    return (
        is_blank
        or digest.startswith(damaged[:DIGEST_SIZE])
        or blake3(damaged[DIGEST_SIZE:]).digest() == digest
    )
