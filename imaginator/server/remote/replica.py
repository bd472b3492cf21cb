"""One round of a replica. It remembers what it has taken, so that what it then removes stays removed."""

import contextlib
import json
import os
import time
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import IO, NamedTuple

from blake3 import blake3

from imaginator.deadline import Deadline
from imaginator.errors import ImageNotFoundError, StoreError
from imaginator.filesystem.atomic_file import AtomicFile
from imaginator.progress import Progress, silent
from imaginator.store.errors import trying_to
from imaginator.store.journals.following import channel_image, stream_image
from imaginator.store.journals.journal import ADOPT, DELETE, REVOCATIONS, Journal
from imaginator.store.names import key_and_stamp, stream_key
from imaginator.store.remotes.backends.backend import Backend, Listed
from imaginator.store.remotes.backends.kinds import open_remote
from imaginator.store.remotes.journals import journal_file
from imaginator.store.remotes.listing import ImageFiles, record_file
from imaginator.store.remotes.pull.pulling import pull
from imaginator.store.remotes.remote import Remote
from imaginator.store.remotes.transfer import Transfer, TransferError
from imaginator.store.store import Store

FORMAT_VERSION = 1
_MAX_CONFIRMATION_SIZE = 4096


class _Seen(NamedTuple):
    """Digests of what the leader said of an image."""

    notes: str
    """Their names, which tell the record's id and its expiry."""
    confirmation: str


def follow(
    store: Store, url: str, progress: Progress = silent, deadline: Deadline | None = None
) -> list[str]:
    """Returns the new images. With nothing new it makes two requests. An image that fails stops no other."""
    deadline = deadline or Deadline()
    leader = open_remote(url).working(progress, deadline)
    leader.check_exists()
    with trying_to(f"follow {leader}"):
        path = store.layout.remotes / f"{blake3(os.fsencode(leader.url)).hexdigest(16)}.followed"
        before, numbers_before = _read(path)
        images = {it.record.name: it for it in leader.listing().values() if it.record}
        now = {name: _seen(leader, image) for name, image in images.items()}
        wanted = {name for name in images if _is_wanted(store, images[name], before.get(name), now[name])}
        numbers = dict(leader.journal_numbers)
        changed = {key: number for key, number in numbers.items() if numbers_before.get(key) != number}
        transfers: Iterable[Transfer] = ()
        errors: list[StoreError] = []
        journals, numbers_after = [], {key: numbers[key] for key in numbers.keys() - changed.keys()}
        for key in changed:
            with contextlib.suppress(StoreError):  # The pull meets it again, and reports it.
                if journal := leader.journal_at(key):
                    wanted |= _needed_again(store, leader, journal) & images.keys()
                    journals.append(journal)
        try:
            if wanted or changed:
                chosen = Remote(_Chosen(leader.backend, images.values(), wanted, numbers, changed))
                try:
                    transfers = [pull(store, chosen, [], progress, deadline)]
                except TransferError as error:
                    transfers, errors = error.transfers, [error]
            for journal in journals:
                if _mirror(store, journal, images):
                    numbers_after[stream_key(journal.stream)] = changed[stream_key(journal.stream)]
            if errors:
                raise errors[0]
        finally:
            taken = {record_file(*key_and_stamp(name)) for it in transfers for name in it.copied + it.present}
            after = {name: seen for name, seen in now.items() if name in taken or name not in wanted}
            if (after, numbers_after) != (before, numbers_before):
                _write(store, path, after, numbers_after)
    return [name for transfer in transfers for name in transfer.copied]


def _needed_again(store: Store, leader: Remote, journal: Journal) -> set[str]:
    """What was removed here comes back once a channel names it, or followers go back to it."""
    view = leader.view(journal.stream)
    names = [channel_image(journal, it, view.candidate).name for it in journal.channels()]
    names += [journal.stack(it)[0].image for it in journal.channels()]
    if journal.of_kind(*REVOCATIONS, ADOPT, DELETE):
        images = list(view.candidates())
        names += [stream_image(journal, images, arch).name for arch in {it.arch for it in images}]
    lacking = (it for it in names if it and not store.layout.record(*key_and_stamp(it)).exists())
    return {record_file(*key_and_stamp(name)) for name in lacking}


def _mirror(store: Store, theirs: Journal, listed: Collection[str]) -> bool:
    """Takes what a pull does not: deletions and signatures. Returns whether the channels have all come."""
    ours = store.journal(theirs.stream)
    if not all(theirs.history(it)[-1].id in ours.ids for it in theirs.channels()):
        return False
    deletions = [it for it in theirs.of_kind(DELETE) if it.id not in ours.ids]
    for deletion in deletions:
        if record_file(*key_and_stamp(deletion.image)) not in listed:
            with contextlib.suppress(ImageNotFoundError):
                store.discard(deletion.image)
    store.update_journal(theirs.stream, lambda it: it.adding(deletions).signed(theirs.signatures))
    return True


def _seen(leader: Remote, image: ImageFiles) -> _Seen:
    names = sorted(note.name for note in image.notes)
    # A server's listing holds them, so they cost no request.
    contents = (
        leader.files.get(it, _MAX_CONFIRMATION_SIZE) or b"" for it in names if it.endswith(".confirmed")
    )
    return _Seen(blake3(" ".join(names).encode()).hexdigest(8), blake3(b"".join(contents)).hexdigest(8))


def _is_wanted(store: Store, image: ImageFiles, before: _Seen | None, now: _Seen) -> bool:
    if before is None or before == now:
        return before is None
    if store.layout.record(image.key, image.stamp).exists():
        return True
    # It was removed here. It comes back only if the leader has since given it a longer life.
    expires = image.expiry(None).expires
    return before.notes != now.notes and (expires is None or expires > time.time())


class _Chosen:
    """The leader as it was just listed. Asked for all images it gives the chosen; by key it gives all."""

    def __init__(
        self,
        leader: Backend,
        images: Iterable[ImageFiles],
        chosen: Collection[str],
        journals: Mapping[str, int],
        changed: Collection[str],
    ) -> None:
        self.url = leader.url
        self._leader = leader
        self._folders: dict[str, list[Listed]] = {"records": []}
        for image in images:
            if image.record:
                files = [image.record, *image.notes]
                self._folders.setdefault(f"records/{image.key}", []).extend(files)
                self._folders["records"] += files if image.record.name in chosen else []
        for key, number in journals.items():
            files = [Listed(journal_file(key, number), 0, 0.0)]
            self._folders.setdefault(f"records/{key}", []).extend(files)
            self._folders["records"] += files if key in changed else []

    def list(self, folder: str) -> list[Listed]:
        return self._folders.get(folder, []) if folder.startswith("records") else self._leader.list(folder)

    def is_empty(self) -> bool:
        return False

    def read(self, name: str, length: int, offset: int) -> bytes:
        return self._leader.read(name, length, offset)

    def write(self, name: str, content: IO[bytes], *, replace: bool) -> None:
        raise StoreError("a replica does not change its leader")

    def delete(self, names: Collection[str]) -> None:
        raise StoreError("a replica does not change its leader")

    def clear_leftovers(self, before: float) -> None:
        raise StoreError("a replica does not change its leader")


def _read(path: Path) -> tuple[dict[str, _Seen], dict[str, int]]:
    """Also each journal's number. If it is lost or damaged, the next round looks at everything."""
    with contextlib.suppress(FileNotFoundError, ValueError, TypeError):
        match json.loads(path.read_bytes()):
            case {"format": int(version)} if version > FORMAT_VERSION:
                raise StoreError(f"{path} has the newer format version {version}", "upgrade imaginator")
            case {"images": dict(images)} as fields:
                seen = {name: _Seen(*seen) for name, seen in images.items()}
                return seen, dict(fields.get("journals", {}))
    return {}, {}


def _write(store: Store, path: Path, seen: dict[str, _Seen], journals: dict[str, int]) -> None:
    store.layout.prepare_for_writing()
    path.parent.mkdir(exist_ok=True)
    with AtomicFile(store.layout.unfinished) as file:
        file.write(json.dumps({"format": FORMAT_VERSION, "images": seen, "journals": journals}).encode())
        file.publish(path)
