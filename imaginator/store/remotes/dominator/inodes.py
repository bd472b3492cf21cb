"""A tree as an imageserver has it, a table of inodes, and back."""

import os
import stat
from collections.abc import Collection, Mapping
from typing import NamedTuple

from imaginator.errors import TreeError
from imaginator.image import paths
from imaginator.image.editor import TreeEditor
from imaginator.image.entry import Entry, Kind
from imaginator.image.objects import EMPTY_FILE, Digest, ObjectSource
from imaginator.image.patching import ComputedFile
from imaginator.image.tree import Tree
from imaginator.srpc.gob_types import Fields
from imaginator.srpc.methods import COMPUTED, DIRECTORY, REGULAR, SPECIAL, SYMLINK
from imaginator.store.remotes.dominator.imageserver import Sha512
from imaginator.store.remotes.pull.record_checks import MAX_IMAGE_SIZE

Entries = dict[bytes, Entry]
"""Every path of a tree, in walk order."""

MAX_PATHS_SIZE = 256 << 20
"""Of all paths together: a few long names, deeply nested, would otherwise unfold into gigabytes."""
_MAX_ID = 2**32 - 1
_LINK_MODE = 0o777
_TYPES = {
    Kind.FILE: stat.S_IFREG,
    Kind.DIRECTORY: stat.S_IFDIR,
    Kind.CHARACTER_DEVICE: stat.S_IFCHR,
    Kind.BLOCK_DEVICE: stat.S_IFBLK,
    Kind.FIFO: stat.S_IFIFO,
}
_KINDS = {
    (name, _TYPES[kind]): kind
    for name, kinds in {
        DIRECTORY: [Kind.DIRECTORY],
        REGULAR: [Kind.FILE],
        COMPUTED: [Kind.FILE],
        SPECIAL: [Kind.CHARACTER_DEVICE, Kind.BLOCK_DEVICE, Kind.FIFO],
    }.items()
    for kind in kinds
}


class ReceivedFiles(NamedTuple):
    entries: Entries
    """A file that has content has its SHA-512 for a digest."""
    sizes: dict[Sha512, int]
    computed_files: list[ComputedFile]

    def tree(self, digests: Mapping[Sha512, Digest], objects: ObjectSource) -> Tree:
        editor = TreeEditor(Tree(Tree.empty().root, objects))
        for path, entry in self.entries.items():
            editor.put(path, entry._replace(digest=digests[entry.digest]) if entry.size else entry)
        return editor.finish()


def computed_sources(tree: Tree, files: Collection[ComputedFile]) -> dict[bytes, str]:
    """By real path."""
    sources = {}
    for file in files:
        entry = tree.get(path := tree.resolve(os.fsencode(file.filename), follow_last=False))
        if entry is None or entry.digest != EMPTY_FILE or entry.link_group:
            raise TreeError(f"its computed file {paths.shown(path)} is not an empty file with one name")
        sources[path] = file.source
    return sources


def loses_attributes(entry: Entry, is_computed: bool) -> bool:
    """Whether its inode lacks any of its mode, mtime and xattrs."""
    return bool(entry.xattrs) or is_computed or entry.is_directory or entry.is_symlink


def file_system_of(
    entries: Entries, computed: Mapping[bytes, str], hashes: Mapping[Digest, Sha512]
) -> Fields:
    table: dict[int, tuple[str, Fields]] = {}
    directories: dict[bytes, Fields] = {}
    linked: dict[bytes, int] = {}
    for path, entry in entries.items():
        number = len(table) + 1
        if entry.link_group:
            number = linked.setdefault(entry.link_group, number)
        if number not in table:
            inode = _inode_of(entry, computed.get(path), hashes)
            if entry.is_directory:
                directories[path] = inode[1]
            if path == paths.ROOT:
                continue
            table[number] = inode
        directory, name = paths.split(path)
        directories[directory]["EntryList"].append({"Name": _text(name), "InodeNumber": number})
    sizes = [fields["Size"] for kind, fields in table.values() if kind == REGULAR]
    return {
        "InodeTable": table,
        "NumRegularInodes": len(sizes),
        "TotalDataBytes": sum(sizes),
        "DirectoryCount": len(directories),
        "DirectoryInode": directories[paths.ROOT],
    }


def _inode_of(entry: Entry, source: str | None, hashes: Mapping[Digest, Sha512]) -> tuple[str, Fields]:
    if entry.is_symlink:
        return SYMLINK, {"Uid": entry.uid, "Gid": entry.gid, "Symlink": _text(entry.target)}
    fields: Fields = {"Mode": _TYPES[entry.kind] | entry.mode, "Uid": entry.uid, "Gid": entry.gid}
    if entry.is_directory:
        return DIRECTORY, fields | {"EntryList": []}
    if source is not None:
        return COMPUTED, fields | {"Source": source}
    fields["MtimeSeconds"] = entry.mtime
    if entry.is_file:
        return REGULAR, fields | {"Size": entry.size, "Hash": hashes[entry.digest] if entry.size else None}
    return SPECIAL, fields | {"Rdev": os.makedev(*entry.device)}


def read_file_system(file_system: Fields | None) -> ReceivedFiles:
    """The server checks none of this."""
    if file_system is None or file_system["DirectoryInode"] is None:
        raise TreeError("it has no files")
    files, table = ReceivedFiles({}, {}, []), file_system["InodeTable"]
    first_paths: dict[int | None, bytes] = {}
    pending: list[tuple[bytes, int | None]] = [(paths.ROOT, None)]
    paths_size = 0
    while pending:
        path, number = pending.pop()
        if number is not None and number not in table:
            raise _fault(path, "has no inode")
        kind, inode = (DIRECTORY, file_system["DirectoryInode"]) if number is None else table[number]
        entry, first = _entry_of(path, kind, inode), first_paths.setdefault(number, path)
        if first != path:
            if kind in (DIRECTORY, COMPUTED):
                raise _fault(path, f"is {paths.shown(first)} again, which can have only one name")
            entry = files.entries[first] = entry._replace(link_group=first)
        files.entries[path] = entry
        if entry.size and files.sizes.setdefault(entry.digest, entry.size) != entry.size:
            raise _fault(path, "has the hash of a file of another size")
        if kind == COMPUTED:
            files.computed_files.append(_computed_file(path, inode["Source"]))
        if kind == DIRECTORY:
            paths.check_depth(path)
            children = _children_of(path, inode)
            if (paths_size := paths_size + sum(len(path) + len(name) for name in children)) > MAX_PATHS_SIZE:
                raise TreeError(f"its paths take more than {MAX_PATHS_SIZE >> 20} MiB")
            pending += [(paths.join(path, name), children[name]) for name in sorted(children, reverse=True)]
    if sum(entry.size for entry in files.entries.values()) > MAX_IMAGE_SIZE:
        raise TreeError(f"its files take more than {MAX_IMAGE_SIZE >> 40} TiB")
    return files


def _children_of(path: bytes, inode: Fields) -> dict[bytes, int]:
    children: dict[bytes, int] = {}
    for child in inode["EntryList"]:
        name = _bytes(child["Name"])
        is_odd = name in (b"", b".", b"..") or b"/" in name or b"\0" in name
        if is_odd or name in children or len(name) > paths.MAX_NAME_BYTES:
            raise _fault(path, f'holds the invalid or repeated name "{paths.shown(name[:80])}"')
        children[name] = child["InodeNumber"]
    return children


def _entry_of(path: bytes, name: str, inode: Fields) -> Entry:
    uid, gid = inode["Uid"], inode["Gid"]
    if max(uid, gid) > _MAX_ID:
        raise _fault(path, "has an invalid owner")
    if name == SYMLINK:
        target = _bytes(inode["Symlink"])
        if not 0 < len(target) <= paths.MAX_PATH_BYTES or b"\0" in target:
            raise _fault(path, "has an invalid link target")
        return Entry(Kind.SYMLINK, _LINK_MODE, uid, gid, target=target)
    mode = inode["Mode"]
    if (kind := _KINDS.get((name, mode & ~0o7777))) is None:
        raise _fault(path, f"has the invalid mode {mode:o}")
    entry = Entry(kind, stat.S_IMODE(mode), uid, gid, inode.get("MtimeSeconds", 0))
    if name == SPECIAL:
        return entry if kind is Kind.FIFO else entry._replace(device=_device_of(inode["Rdev"]))
    if not inode.get("Size"):
        return entry.emptied()
    if inode["Hash"] is None:
        raise _fault(path, "has no hash")
    return entry._replace(size=inode["Size"], digest=inode["Hash"])


def _device_of(number: int) -> tuple[int, int]:
    """As glibc has it. `os.major` refuses some numbers."""
    return (number >> 8 & 0xFFF) | (number >> 32 & ~0xFFF), (number & 0xFF) | (number >> 12 & 0xFFFFFF00)


def _computed_file(path: bytes, source: str) -> ComputedFile:
    if not (filename := _text(path)).isprintable() or not source.isprintable():
        raise _fault(path, "is computed, and its name or its source is not text")
    return ComputedFile(filename, source)


def _text(name: bytes) -> str:
    return name.decode(errors="surrogateescape")


def _bytes(text: str) -> bytes:
    return text.encode(errors="surrogateescape")


def _fault(path: bytes, fault: str) -> TreeError:
    return TreeError(f"{paths.shown(path[:300])} {fault}")
