"""Checks the trees of a remote. A hash proves that a directory is the one named, not that it is sane.

The totals in each entry must be those of its children, so the root's totals, which are limited, bound the
work of any walk: a few shared subtrees cannot unfold into billions of paths.
"""

from collections.abc import Collection, Mapping

from imaginator.errors import TreeError
from imaginator.image import paths
from imaginator.image.encoding import seal_directory
from imaginator.image.entry import Entry, Kind
from imaginator.image.objects import EMPTY_DIRECTORY, EMPTY_FILE, Digest
from imaginator.image.record import Record
from imaginator.image.tree import Tree
from imaginator.store.maintenance.reachability import Reachability, ReadDirectories
from imaginator.store.packs.pack import PackedObject

MAX_LOG_SIZE = 4 << 30


class CheckedReachability(Reachability):
    def __init__(self, records: Collection[Record], read: ReadDirectories) -> None:
        self._sizes: dict[Digest, int] = {}
        self._subdirectories: dict[Digest, set[Digest]] = {}
        super().__init__(records, read)
        # A shared directory is read at the first level that has it, and may come again lower down.
        level = {record.root.digest for record in records}
        for _ in range(paths.MAX_DEPTH + 1):
            level = {below for digest in level for below in self._subdirectories.get(digest, ())}
        if level:
            raise TreeError(f"it is more than {paths.MAX_DEPTH} directories deep")

    def check_file(self, packed: PackedObject) -> None:
        """Before it is read, so that nothing unpacks to more than the tree says."""
        size = self._sizes.get(packed.digest)
        if packed.kind is not Kind.FILE or (
            packed.size > MAX_LOG_SIZE if size is None else packed.size != size
        ):
            raise TreeError(
                f"the object {packed.digest.hex()} is not a file of the size that the image gives"
            )

    def _enter(self, digest: Digest, children: Mapping[bytes, Entry]) -> None:
        entry = self.directories[digest]
        if seal_directory(entry, children)[0] != entry:
            raise _wrong_totals(entry)
        self._subdirectories[digest] = {child.digest for child in children.values() if child.is_directory}
        super()._enter(digest, children)

    def _note(self, entry: Entry) -> None:
        if fault := _entry_fault(entry):
            raise TreeError(f"it has an entry with {fault}")
        if entry.is_file:
            size = 0 if entry.digest == EMPTY_FILE else self._sizes.setdefault(entry.digest, entry.size)
            if size != entry.size:
                raise TreeError(f"it gives the file {entry.digest.hex()} a wrong size")
        elif entry.is_directory:
            first = (
                entry.emptied()
                if entry.digest == EMPTY_DIRECTORY
                else self.directories.get(entry.digest, entry)
            )
            if _totals(first) != _totals(entry):
                raise _wrong_totals(entry)
        super()._note(entry)


def check_hard_links(tree: Tree) -> None:
    """Names of one inode must agree, or an export would hold something else than the tree shows."""
    first: dict[bytes, Entry] = {}
    pending = [(paths.ROOT, tree.root)]
    while pending:
        path, entry = pending.pop()
        if entry.links:
            children = reversed([*tree.children(entry).items()])
            pending += [
                (paths.join(path, name), child) for name, child in children if child.links or child.link_group
            ]
        elif entry.link_group:
            if path == entry.link_group:
                first[path] = entry
            if first.get(entry.link_group) != entry:
                raise TreeError(f"its hard link {paths.shown(path)} does not match the file that it names")


def _entry_fault(entry: Entry) -> str | None:
    names = [name for name, _ in entry.xattrs]
    if entry.mode > 0o7777:
        return "an invalid mode"
    if entry.size and not (entry.is_file or entry.is_directory):
        return "a size but no content"
    if entry.is_symlink and (not entry.target or b"\0" in entry.target):
        return "an invalid link target"
    if entry.is_directory and entry.link_group:
        return "a hard link to a directory"
    if names and (names != sorted(set(names)) or any(not name or b"\0" in name for name in names)):
        return "an invalid xattr"
    return None


def _totals(entry: Entry) -> tuple[int, int, int, Digest]:
    return entry.size, entry.paths, entry.links, entry.content


def _wrong_totals(entry: Entry) -> TreeError:
    return TreeError(f"the totals of its directory {entry.digest.hex()} are not those of the entries in it")
