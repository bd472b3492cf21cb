"""Where things are in a store's folder, and how a folder becomes a store. See docs/store-format.md."""

import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path

from imaginator.errors import StoreError
from imaginator.filesystem.atomic_file import AtomicFile, remove_abandoned, sync_folder
from imaginator.store.names import CommitOrder, Stamp

FORMAT_VERSION = 1
_INVENTORY = "inventory"
_UNFINISHED_FORMAT = ".format-"
_OTHER_FOLDER = "give --store a new or empty directory"


class StoreLayout:
    """A `key` is the `stream_key` of a stream."""

    def __init__(self, top: Path) -> None:
        self.top = top
        self.format = top / "format"
        self.packs = top / "packs"
        self.records = top / "records"
        self.inventory = top / _INVENTORY
        self.index = top / "index.sqlite"
        self.failures = top / "failures"
        self.damaged = top / "damaged"
        self.remotes = top / "remotes"
        self.trusted = top / "trusted"
        self.unfinished = top / "unfinished"
        self.locks = top / "locks"
        self.index_lock = self.locks / "index"
        self.objects_lock = self.locks / "objects"

    def pack(self, name: str) -> str:
        # Not a Path: making one takes longer than reading a small object.
        return f"{self.packs}/{name}.pack"

    def record(self, key: str, stamp: Stamp) -> Path:
        return self.records / key / f"{stamp}.record"

    def expiry(self, key: str, stamp: Stamp) -> Path:
        return self.records / key / f"{stamp}.expiry"

    def retired(self, key: str, stamp: Stamp) -> Path:
        return self.records / key / f"{stamp}.retired"

    def journal(self, key: str) -> Path:
        return self.records / key / "journal"

    def overtaken(self, key: str) -> Path:
        return self.records / key / "overtaken"

    def commit_order(self, key: str) -> CommitOrder:
        try:
            return CommitOrder(self.overtaken(key).read_bytes().decode(errors="replace"))
        except (FileNotFoundError, NotADirectoryError):
            return CommitOrder()

    def pulled_mark(self, key: str) -> Path:
        return self.records / key / "pulled"

    def failure_log(self, key: str) -> Path:
        return self.failures / f"{key}.pack"

    def stream_lock(self, key: str) -> Path:
        return self.locks / key

    def pack_names(self) -> list[str]:
        return [name[:64] for name in _names_in(self.packs) if re.fullmatch(r"[0-9a-f]{64}\.pack", name)]

    def record_names(self) -> Iterator[tuple[str, Stamp]]:
        for key in _names_in(self.records):
            for name in _names_in(self.records / key):
                if name.endswith(".record") and (stamp := Stamp.parse(name.removesuffix(".record"))):
                    yield key, stamp

    def journal_keys(self) -> list[str]:
        """Also of those that are lost."""
        keys = {*_names_in(self.records), *(name.partition(".")[0] for name in _names_in(self.inventory))}
        return [key for key in sorted(keys) if should_exist(self.journal(key))]

    def inventoried(self) -> Iterator[Path]:
        for name in _names_in(self.inventory):
            key, _, file = name.partition(".")
            if key and file:
                yield self.records / key / file

    def lost_records(self) -> Iterator[tuple[str, Stamp]]:
        for path in self.inventoried():
            if path.suffix == ".record" and (stamp := Stamp.parse(path.stem)) and is_lost(path):
                yield path.parent.name, stamp

    def is_store(self) -> bool:
        """False if the folder is missing or empty. Anything else that cannot be used is an error."""
        # The format file comes first, so a store that is being made is never mistaken for something else.
        names = [] if self.format.exists() else _names_in(self.top)
        try:
            with self.format.open("rb") as file:
                line = file.readline(100)
        except FileNotFoundError:
            if all(name == "lost+found" or name.startswith(_UNFINISHED_FORMAT) for name in names):
                return False
            raise StoreError(f"{self.top} is not empty and is not an image store", self._remedy()) from None
        if not (match := re.fullmatch(rb"imaginator store ([1-9][0-9]{0,8})\n", line)):
            hint = _OTHER_FOLDER if line.startswith(b"imaginator remote") else self._remedy()
            raise StoreError(f"{self.format} is not the format file of an image store", hint)
        check_version(int(match[1]), f"the store {self.top}", StoreError)
        return True

    def create(self) -> None:
        self.top.mkdir(0o700, parents=True, exist_ok=True)
        # Images hold secrets such as /etc/shadow. Somebody else's folder keeps the mode that they chose.
        with contextlib.suppress(PermissionError):
            self.top.chmod(0o700)
            sync_folder(self.top.parent)
        with AtomicFile(self.top, _UNFINISHED_FORMAT) as file:
            file.write(b"imaginator store %d\n" % FORMAT_VERSION)
            file.publish(self.format)

    def prepare_for_writing(self) -> None:
        if not self.is_store():
            raise StoreError(f"there is no image store at {self.top}")
        for folder in (self.packs, self.records, self.failures, self.unfinished, self.locks):
            if not folder.is_dir():
                folder.mkdir(exist_ok=True)
                sync_folder(self.top)

    def clear_leftovers(self) -> None:
        remove_abandoned(self.unfinished)
        remove_abandoned(self.top, _UNFINISHED_FORMAT)

    def _remedy(self) -> str:
        if not (self.packs.is_dir() and self.records.is_dir()):
            return _OTHER_FOLDER
        line = f"imaginator store {FORMAT_VERSION}"
        return f'if it is a store that has lost its format file, write the line "{line}" to {self.format}'


def inventory_entry(path: Path) -> Path:
    """Of a record, an expiry or a journal. It tells a file that is lost from one that was removed."""
    return path.parents[2] / _INVENTORY / f"{path.parent.name}.{path.name}"


def add_to_inventory(path: Path, digest: bytes = b"") -> None:
    """After the file is synced. Without its entry it is only not watched, so this needs no sync or room."""
    entry = inventory_entry(path)
    with contextlib.suppress(OSError):
        entry.parent.mkdir(exist_ok=True)
        entry.write_bytes(digest)


def drop_from_inventory(path: Path) -> None:
    """Before the file is removed."""
    with contextlib.suppress(FileNotFoundError):
        (entry := inventory_entry(path)).unlink()
        sync_folder(entry.parent)


def is_lost(path: Path) -> bool:
    # Twice, since others may be adding or removing both.
    return all(not os.path.exists(path) and os.path.exists(inventory_entry(path)) for _ in range(2))


def should_exist(path: Path) -> bool:
    return os.path.exists(path) or os.path.exists(inventory_entry(path))


def check_version(version: int, what: str, error: type[StoreError]) -> None:
    if version > FORMAT_VERSION:
        raise error(
            f"{what} has format version {version}, and this imaginator reads up to version {FORMAT_VERSION}",
            hint="upgrade imaginator",
        )


def _names_in(folder: Path) -> list[str]:
    try:
        return sorted(os.listdir(folder))
    except (FileNotFoundError, NotADirectoryError):
        return []
