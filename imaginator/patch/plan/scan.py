"""Compares a root with an image, and changes nothing."""

import os
import stat
from collections.abc import Mapping
from typing import NamedTuple

from imaginator.deadline import Deadline
from imaginator.filesystem.reading import entry_of, read_xattrs
from imaginator.image import paths
from imaginator.image.comparison import FileDifference, changed_aspects
from imaginator.image.entry import Entry, Kind, empty_directory
from imaginator.image.tree import Tree
from imaginator.patch.errors import Refusal, failure_to
from imaginator.patch.plan.databases import Databases, is_sqlite
from imaginator.patch.plan.machine_data import MachineData, same_content
from imaginator.patch.plan.own_files import OwnFiles, identity
from imaginator.patch.plan.scan_cache import ScanCache, SealedDirectory, attributes_of
from imaginator.patch.root import PatchRoot, Scope, names_in, through

# The machine's policy sets these, unless the image does.
_MACHINE_XATTRS = (b"security.selinux", b"security.ima", b"security.evm")
DATA = "the machine's data"
_SOCKET = Entry(Kind.FIFO, 0)


class Findings:
    def __init__(self) -> None:
        self.changes: list[FileDifference] = []
        """In walk order."""
        self.in_place: set[bytes] = set()
        """Files that need only their mtime, and have no other name that would get it too."""
        self.obstacles: list[Refusal] = []
        self.left_alone: dict[bytes, str] = {}
        """Where the root may differ from the image though the filter does not say so, and why."""
        self.files: dict[bytes, os.stat_result] = {}
        """All that was looked at but directories."""
        self.unexplored: list[bytes] = []
        """Directories that the image lacks, and that stay because it has no filter."""
        self.dropped: list[bytes] = []
        """What an older image of the stream brought, and stays for the same reason."""
        self.seal: list[SealedDirectory] = []

    @property
    def deleted_files(self) -> list[bytes]:
        return [change.path for change in self.changes if change.new is None and change.path in self.files]


class _Name(NamedTuple):
    difference: FileDifference
    inode: int | None


class Scan:
    def __init__(
        self,
        root: PatchRoot,
        tree: Tree,
        computed: Mapping[bytes, Entry],
        scope: Scope,
        own: OwnFiles,
        data: MachineData,
        databases: Databases,
        cache: ScanCache,
        deadline: Deadline,
    ) -> None:
        self._root, self._tree, self._computed, self._scope = root, tree, computed, scope
        self._own, self._cache, self._deadline = own, cache, deadline
        self._data, self._databases, self._found = data, databases, Findings()
        self._inodes: dict[bytes, list[_Name]] = {}
        """The names that each of the image's inodes should have, where hard links are involved."""

    def run(self) -> Findings:
        self._visit(self._root.descriptor, b".", paths.ROOT, self._root.status, self._tree.root, spared=False)
        self._compare_hard_links()
        self._spare_databases()
        self._found.changes.sort(key=lambda change: paths.names_in(change.path))
        return self._found

    def _visit(
        self, parent: int, name: bytes, path: bytes, status: os.stat_result, new: Entry | None, spared: bool
    ) -> bytes | None:
        """Returns what keeps the path from being removed, if anything does."""
        if identity(status) in self._own.untouched:
            self._found.left_alone[path] = "imaginator's own data"
            return path
        if stat.S_ISDIR(status.st_mode) and not self._root.has_device(path, status):
            self._found.left_alone[path] = "another file system"
            return path
        is_own = identity(status) in self._own.spared
        if new is None and (spared or is_own):
            self._found.left_alone[path] = "part of imaginator's installation"
            return path
        if new is None and (reason := self._data.why_spared(path)):
            self._found.left_alone[path] = reason
            return path
        try:
            if stat.S_ISDIR(status.st_mode):
                return self._directory(parent, name, path, status, new, spared or is_own)
            return self._file(through(parent, name), path, status, new, spared or is_own)
        except FileNotFoundError:
            self._add(path, new)
            return None
        except OSError as error:
            raise failure_to(f"read {paths.shown(path)} in {self._root.path}", error) from error

    def _directory(
        self, parent: int, name: bytes, path: bytes, status: os.stat_result, new: Entry | None, spared: bool
    ) -> bytes | None:
        if new is None and not (
            self._scope.deletes or any(entry.is_directory for entry in self._data.taken_back(path))
        ):
            self._found.unexplored.append(path)
            return self._keep_for_want_of_filter(path)
        if new is None and self._may_stay(path, None) and not self._data.is_brought(path, empty_directory()):
            self._found.left_alone[path] = DATA
            return path
        if path.count(b"/") > paths.MAX_DEPTH:
            self._found.left_alone[path] = "too deep"
            return path
        with self._root.subdirectory(parent, name) as directory:
            # Taken first, so that whatever changes from here on breaks the seal.
            status, attributes = os.fstat(directory), attributes_of(directory)
            sealed = SealedDirectory(path, self._cache.stamp(status), attributes, [], [], {}, False)
            old = _entry(through(directory, b"."), status, new)
            keeper = self._children(directory, sealed, new, spared)
        if new and new.is_directory:
            if aspects := changed_aspects(old, new, mtimes=False):
                self._found.changes.append(FileDifference(path, old, new, aspects))
            return path
        if new is None and not (self._scope.deletes or path in self._data.created):
            return path
        if keeper is None:
            self._note_name(FileDifference(path, old, new, ("type",) if new else ()), None, is_linked=False)
        elif new:
            message = f"the directory {paths.shown(path)} cannot be replaced: {paths.shown(keeper)} must stay"
            self._found.obstacles.append(Refusal(message, self._scope.hint("move that away")))
        return keeper

    def _children(
        self, directory: int, sealed: SealedDirectory, entry: Entry | None, spared: bool
    ) -> bytes | None:
        self._deadline.check()
        position = len(self._found.seal)
        self._found.seal.append(sealed)
        wanted, present = self._tree.children(entry), set(names_in(directory))
        self._databases.note_folder(sealed.path, present)
        stays, keeper = entry is not None and entry.is_directory, None
        for name in sorted(present.union(wanted)):
            path = paths.join(sealed.path, name)
            new = self._computed.get(path) or wanted.get(name)
            if self._scope.ignores(path):
                if path in self._scope.mounts and new and (new.paths or not new.is_directory):
                    self._found.left_alone[path] = "another mount"
                self._make_filtered(path, new)
                if name in present:
                    keeper = keeper or path
                    self._found.seal[position] = sealed._replace(stays_for_ignored=not stays)
                continue
            try:
                status = os.lstat(name, dir_fd=directory)
            except FileNotFoundError:
                self._add(path, new)
                continue
            except OSError as error:
                raise failure_to(f"read {paths.shown(path)} in {self._root.path}", error) from error
            if new and not new.is_directory:
                sealed.files.append(name)
                sealed.stamps.append(self._cache.stamp(status))
            else:
                sealed.others[name] = stat.S_IFMT(status.st_mode)
            # No image can hold a socket, and a running program may be listening on it.
            if not (stays and new is None and stat.S_ISSOCK(status.st_mode)):
                keeper = self._visit(directory, name, path, status, new, spared) or keeper
        return keeper

    def _file(
        self, place: bytes, path: bytes, status: os.stat_result, new: Entry | None, spared: bool
    ) -> bytes | None:
        old = _entry(place, status, new)
        self._found.files[path] = status
        if new is None and not (
            self._scope.deletes or self._is_among(place, status, old, self._data.taken_back(path))
        ):
            return self._keep_for_want_of_filter(path)
        if old is not _SOCKET and self._is_data(place, path, status, old, new):
            self._found.left_alone[path] = DATA
            return path
        if new is None:
            self._found.changes.append(FileDifference(path, old, None))
            return None
        if new.is_directory and spared:
            message = f"{paths.shown(path)} cannot become a directory: imaginator's installation needs it"
            self._found.obstacles.append(Refusal(message, self._scope.hint("move that away")))
            return path
        if old.is_file and new.is_file and old.size == new.size:
            old = old._replace(digest=self._cache.digest(place, status, new.digest))
        aspects = ("type",) if old is _SOCKET else changed_aspects(old, new, path not in self._computed)
        if aspects == ("mtime",) and status.st_nlink == 1 and not new.link_group:
            self._found.in_place.add(path)
        self._note_name(FileDifference(path, old, new, aspects), status.st_ino, status.st_nlink > 1)
        self._add_children(path, new)
        return path

    def _keep_for_want_of_filter(self, path: bytes) -> bytes:
        if self._data.is_dropped(path):
            self._found.dropped.append(path)
        return path

    def _is_among(self, place: bytes, status: os.stat_result, old: Entry, entries: list[Entry]) -> bool:
        if not old.is_file:
            return any(same_content(old, entry) for entry in entries)
        alike = (entry for entry in entries if entry.is_file and entry.size == old.size)
        return any(self._cache.digest(place, status, entry.digest) == entry.digest for entry in alike)

    def _is_data(
        self, place: bytes, path: bytes, status: os.stat_result, old: Entry, new: Entry | None
    ) -> bool:
        may_stay = self._may_stay(path, new)
        if not may_stay and not (old.is_file and self._data.may_stay(path, None)):
            return False
        known = [entry for entry in (new, *self._data.shipped(path)) if entry and entry.kind is old.kind]
        if self._is_among(place, status, old, known):
            return False
        if not old.is_file:
            return True
        if not may_stay:
            return is_sqlite(place)
        if known:
            self._databases.note_written(path)
        return True

    def _may_stay(self, path: bytes, new: Entry | None) -> bool:
        return self._data.may_stay(path, new) or (
            self._databases.marked_folder(path) is not None and path not in self._computed
        )

    def _spare_databases(self) -> None:
        """A mix of the machine's files and a newer image's would be no database."""
        found, databases = self._found, self._databases
        if databases.in_use:
            found.changes = [
                change
                for change in found.changes
                if not databases.is_in_use(path := change.path)
                or path in self._computed
                or path in self._scope.restored
            ]
            found.left_alone = {
                path: why for path, why in found.left_alone.items() if not databases.is_in_use(path)
            } | dict.fromkeys(sorted(databases.in_use), DATA)

    def _add(self, path: bytes, new: Entry | None) -> None:
        if new:
            self._note_name(FileDifference(path, None, new), None, is_linked=False)
            self._add_children(path, new)

    def _add_children(self, directory: bytes, entry: Entry) -> None:
        for name, child in self._tree.children(entry).items():
            if not self._scope.ignores(path := paths.join(directory, name)):
                self._add(path, self._computed.get(path, child))
            else:
                self._make_filtered(path, child, is_missing=True)

    def _make_filtered(self, path: bytes, new: Entry | None, is_missing: bool = False) -> None:
        """A new service needs its folder of logs. What is there already stays as it is."""
        if not (new and new.is_directory and self._data.makes_folders and self._scope.only_filters(path)):
            return
        if not is_missing:
            try:
                with self._root.place(path) as place:
                    os.lstat(place)
            except FileNotFoundError:
                is_missing = True
            except OSError:  # It lies behind a link, or on another mount.
                return
        if is_missing:
            self._found.changes.append(FileDifference(path, None, new))
        for name, child in self._tree.children(new).items():
            self._make_filtered(paths.join(path, name), child, is_missing)

    def _note_name(self, difference: FileDifference, inode: int | None, is_linked: bool) -> None:
        path, old, new, aspects = difference
        if new and not new.is_directory and (new.link_group or is_linked):
            self._inodes.setdefault(new.link_group or path, []).append(_Name(difference, inode))
        elif aspects or not (old and new):
            self._found.changes.append(difference)

    def _compare_hard_links(self) -> None:
        """An inode is right for all its names or is replaced for all. Names that are ignored do not count."""
        taken: set[int | None] = {None}
        for names in self._inodes.values():
            inodes = {name.inode for name in names}
            if len(inodes) == 1 and not inodes & taken and not any(n.difference.aspects for n in names):
                taken |= inodes
                continue
            self._found.changes += [
                each._replace(aspects=("link_group",)) if each.old and not each.aspects else each
                for each, _ in names
            ]


def _entry(place: bytes, status: os.stat_result, new: Entry | None) -> Entry:
    """What the root has, equal to `new` in all that is not compared. A file has no digest yet."""
    entry = entry_of(place, status)
    if entry is None:
        return _SOCKET
    size = status.st_size if entry.is_file else 0
    if new is None:
        return entry._replace(size=size)
    given = dict(new.xattrs)
    xattrs = [
        item for item in read_xattrs(place).items() if item[0] in given or item[0] not in _MACHINE_XATTRS
    ]
    mode = new.mode if entry.is_symlink else entry.mode
    return entry._replace(size=size, mode=mode, xattrs=tuple(sorted(xattrs)), link_group=new.link_group)
