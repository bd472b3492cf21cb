"""Finds the objects that images need. It goes level by level, so that a remote is asked seldom."""

from collections.abc import Callable, Collection, Iterable, Mapping

from imaginator.errors import StoreError, TreeError
from imaginator.image.encoding import decode_directory
from imaginator.image.entry import Entry
from imaginator.image.objects import EMPTY_DIRECTORY, EMPTY_FILE, Digest
from imaginator.image.record import Record

ReadDirectories = Callable[[Collection[Digest], Callable[[Digest, bytes], None]], None]
"""Hands each of the directories to a function, in any order."""


class Reachability:
    """A directory is read once, however many images and paths share it."""

    def __init__(self, records: Iterable[Record], read: ReadDirectories) -> None:
        self.files: set[Digest] = set()
        self.directories: dict[Digest, Entry] = {}
        """Upper levels first, each with the first entry that named it."""
        self._unread: list[Digest] = []
        for record in records:
            self._note(record.root)
            if record.log not in (b"", EMPTY_FILE):
                self.files.add(record.log)
        while self._unread:
            level, self._unread = self._unread, []
            read(level, lambda digest, encoded: self._enter(digest, decode_directory(encoded)))

    def digests(self) -> set[Digest]:
        return self.files.union(self.directories)

    def _enter(self, digest: Digest, children: Mapping[bytes, Entry]) -> None:
        for entry in children.values():
            self._note(entry)

    def _note(self, entry: Entry) -> None:
        if entry.is_file:
            if entry.digest != EMPTY_FILE:
                self.files.add(entry.digest)
        elif entry.is_directory and entry.digest != EMPTY_DIRECTORY and entry.digest not in self.directories:
            self.directories[entry.digest] = entry
            self._unread.append(entry.digest)


class Soundness:
    """What one image has shown to be sound is not looked at for the next."""

    def __init__(self, read: ReadDirectories, check_files: Callable[[Collection[Digest]], object]) -> None:
        """Both raise at what is lost."""
        self._read, self._check_files = read, check_files
        self._sound: set[Digest] = set()

    def fault_of(self, record: Record) -> StoreError | TreeError | None:
        try:
            needs = Reachability(
                [record], lambda digests, found: self._read(set(digests) - self._sound, found)
            )
            self._check_files(needs.files - self._sound)
        except (StoreError, TreeError) as error:
            return error
        self._sound |= needs.digests()
        return None
