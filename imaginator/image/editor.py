"""Makes a new tree from an old one. Only the directories on an edited path are read and hashed again."""

import functools
from collections import defaultdict
from collections.abc import Callable, Iterator

from imaginator.errors import TreeError
from imaginator.image import paths
from imaginator.image.encoding import seal_directory
from imaginator.image.entry import Entry, Kind, empty_directory
from imaginator.image.objects import Digest, ObjectSource, file_digest
from imaginator.image.tree import Tree

Opener = Callable[[], Iterator[bytes]]
_ROOT_STAYS = "the root of an image must be a directory"


class AddedObjects:
    """The objects that an edit made, in front of those of the tree that it began with."""

    def __init__(self, older: ObjectSource) -> None:
        self.directories: dict[Digest, bytes] = {}
        self.files: dict[Digest, Opener] = {}
        self._older = older

    def read_directory(self, digest: Digest) -> bytes:
        return self.directories.get(digest) or self._older.read_directory(digest)

    def read_file(self, digest: Digest) -> Iterator[bytes]:
        opener = self.files.get(digest)
        return opener() if opener else self._older.read_file(digest)


class _OpenDirectory:
    def __init__(self, entry: Entry, children: "dict[bytes, Entry | _OpenDirectory]") -> None:
        self.entry = entry
        self.children = children


class TreeEditor:
    """Paths given to it follow no links: `resolve` them first. `mtime` is that of what it creates."""

    def __init__(self, tree: Tree, mtime: int = 0) -> None:
        self.added = AddedObjects(tree.objects)
        self.mtime = mtime
        self._tree = tree.reading_from(self.added)
        self._root = self._opened(tree.root)
        self._links_changed = False

    def get(self, path: bytes) -> Entry | None:
        """An edited directory's digests and totals are out of date until `finish`."""
        node: Entry | _OpenDirectory | None = self._root
        for name in paths.names_in(path):
            node = (node.children if isinstance(node, _OpenDirectory) else self._tree.children(node)).get(
                name
            )
        return node.entry if isinstance(node, _OpenDirectory) else node

    def resolve(self, path: bytes, *, follow_last: bool = True) -> bytes:
        return paths.resolve(path, self.get, follow_last=follow_last)

    def stream(self, file: Entry) -> Iterator[bytes]:
        return self._tree.stream(file)

    def put(self, path: bytes, entry: Entry) -> None:
        """Replaces whatever is at `path`. A directory comes with the children that its digest names."""
        if entry.is_directory:
            paths.check_depth(path)
        elif path == paths.ROOT:
            raise TreeError(_ROOT_STAYS)
        if path == paths.ROOT:
            self._root = self._opened(entry)
            self._links_changed = True
            return
        directory, name = paths.split(path)
        children = self._open(directory).children
        self._note_links(children.get(name))
        self._note_links(entry)
        children[name] = entry

    def put_content(self, path: bytes, content: bytes, like: Entry | int = 0o644) -> None:
        """Puts a regular file with the metadata of `like`, or owned by root if that is a mode."""
        digest = file_digest(content)
        self.added.files[digest] = lambda: iter((content,))
        model = like if isinstance(like, Entry) else Entry(Kind.FILE, like, mtime=self.mtime)
        metadata = (model.mode, model.uid, model.gid, model.mtime)
        self.put(path, Entry(Kind.FILE, *metadata, len(content), digest, xattrs=model.xattrs))

    def graft(self, path: bytes, source: Tree, top: bytes) -> None:
        """Puts `top` of another tree at `path`, with all that is below it. Hard links become copies."""
        for below, entry in source.walk(top):
            if entry.is_file:
                self.added.files[entry.digest] = functools.partial(source.stream, entry)
            copy = entry.emptied() if entry.is_directory else entry._replace(link_group=b"")
            self.put(functools.reduce(paths.join, paths.names_in(below.removeprefix(top)), path), copy)

    def amend(self, path: bytes, entry: Entry) -> None:
        """Changes an inode in place: a directory keeps its children, and every hard link follows."""
        if entry.is_directory:
            self._open(path).entry = entry
            return
        for name in self.link_groups()[entry.link_group] if entry.link_group else [path]:
            self._set(name, entry)

    def remove(self, path: bytes) -> None:
        if path == paths.ROOT:
            raise TreeError(_ROOT_STAYS)
        if self.get(path) is not None:
            directory, name = paths.split(path)
            self._note_links(self._open(directory).children.pop(name))

    def make_directories(self, path: bytes) -> bytes:
        """Like `mkdir -p`, following links. Returns the directory's real path."""
        real = self.resolve(path)
        current = paths.ROOT
        for name in paths.names_in(real):
            current = paths.join(current, name)
            if self.get(current) is None:
                self.put(current, empty_directory(mtime=self.mtime))
        self._open(real)
        return real

    def make_way(self, path: bytes) -> bytes:
        """Makes the directories above `path`, and returns its real path. Its last name is not followed."""
        directory, name = paths.split(self.resolve(path, follow_last=False))
        return paths.join(self.make_directories(directory), name)

    def link_groups(self) -> dict[bytes, dict[bytes, Entry]]:
        """Each group keeps its old name until `finish`."""
        groups: dict[bytes, dict[bytes, Entry]] = defaultdict(dict)
        for path, entry in self._linked(paths.ROOT, self._root):
            groups[entry.link_group][path] = entry
        return groups

    def finish(self) -> Tree:
        if self._links_changed:
            self._rename_link_groups()
        return self._tree.reading_from(self.added, self._seal(self._root))

    def _opened(self, directory: Entry) -> _OpenDirectory:
        return _OpenDirectory(directory, dict(self._tree.children(directory)))

    def _open(self, path: bytes) -> _OpenDirectory:
        paths.check_depth(path)
        directory, reached = self._root, paths.ROOT
        for name in paths.names_in(path):
            child, reached = directory.children.get(name), paths.join(reached, name)
            if not isinstance(child, _OpenDirectory):
                if child is None or not child.is_directory:
                    raise TreeError(f"{paths.shown(reached)} is not a directory in the image")
                child = directory.children[name] = self._opened(child)
            directory = child
        return directory

    def _set(self, path: bytes, entry: Entry) -> None:
        directory, name = paths.split(path)
        self._open(directory).children[name] = entry

    def _note_links(self, node: Entry | _OpenDirectory | None) -> None:
        if isinstance(node, _OpenDirectory) or (node is not None and (node.links or node.link_group)):
            self._links_changed = True

    def _linked(self, path: bytes, node: Entry | _OpenDirectory) -> Iterator[tuple[bytes, Entry]]:
        if isinstance(node, _OpenDirectory):
            for name, child in node.children.items():
                if isinstance(child, _OpenDirectory) or child.links or child.link_group:
                    yield from self._linked(paths.join(path, name), child)
        elif node.links:
            yield from self._linked(path, self._opened(node))
        else:
            yield path, node

    def _rename_link_groups(self) -> None:
        """A group is named after its first path, so that equal trees have equal digests."""
        for group, members in self.link_groups().items():
            first = min(members, key=paths.names_in) if len(members) > 1 else b""
            if first != group:
                for path, entry in members.items():
                    self._set(path, entry._replace(link_group=first))

    def _seal(self, directory: _OpenDirectory) -> Entry:
        children = {
            name: self._seal(child) if isinstance(child, _OpenDirectory) else child
            for name, child in directory.children.items()
        }
        sealed, encoded = seal_directory(directory.entry, children)
        self.added.directories[sealed.digest] = encoded
        return sealed
