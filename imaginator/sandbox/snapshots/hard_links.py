"""Keeps the names of a hard-linked file together, which overlayfs does not.

To change a file, overlayfs copies it into the writable layer under the one name that was used, and leaves no
sign of where it came from. So such files carry a mark in the layers, which that copy inherits and a file that
merely replaces it lacks. Afterwards the other names are joined to the copy.
"""

import contextlib
import fcntl
import os
import struct
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from imaginator.image import paths
from imaginator.image.diff import Change, changes
from imaginator.image.editor import TreeEditor
from imaginator.image.entry import Entry
from imaginator.image.objects import DIGEST_SIZE, Digest, file_digest
from imaginator.image.tree import Tree

if TYPE_CHECKING:
    from imaginator.image.changeset import Changeset

# Commands cannot see the first. Without root there is only the second, which `cp -a` copies too, so it
# counts only beside the inode flag of `chattr +A`: overlayfs copies that, and cp does not.
LINK_MARKS = _TRUSTED_MARK, _USER_MARK = b"trusted.imaginator.link", b"user.imaginator.link"
_GET_FLAGS, _SET_FLAGS, _NO_ATIME = 0x80086601, 0x40086602, 0x80
_FIELDS = (("mode",), ("uid",), ("gid",), ("xattrs",), ("digest", "size"))
LinkCopies = list[tuple[bytes, list[bytes]]]
"""The mark and the names of each file that overlayfs has copied from a hard link."""


class _PartedFile(NamedTuple):
    original: Entry
    names: tuple[bytes, ...]
    """All that it has after the command, changed or not."""


def changes_of_inodes(old: Tree, new: Tree, *, all_links: bool = False) -> list[Change]:
    """As `changes`, but with all the names of a file or none, since links cannot lead from layer to layer."""
    found = {change.path: change for change in changes(old, new)}
    changed = {change.new.link_group for change in found.values() if change.new} - {b""}
    if not changed and not all_links:
        return list(found.values())
    for group, members in TreeEditor(new).link_groups().items():
        for path in members if all_links or group in changed else ():
            while path not in found:
                found[path] = Change(path, old.get(path), new.get(path))
                path = paths.split(path)[0]
    return [found[path] for path in sorted(found, key=paths.names_in)]


def mark_linked(host_path: bytes, digest: Digest, path: bytes) -> None:
    mark = digest + file_digest(path)
    try:
        os.setxattr(host_path, _TRUSTED_MARK, mark)
    except OSError:
        with contextlib.suppress(OSError), open(host_path, "rb") as file:  # The file system may lack either.
            fcntl.ioctl(file, _SET_FLAGS, struct.pack("i4x", _flags(file.fileno()) | _NO_ATIME))
            os.setxattr(host_path, _USER_MARK, mark)


def take_mark(host_path: bytes, xattrs: Mapping[bytes, bytes]) -> bytes | None:
    """Removes it. Returns it if overlayfs made this file from a linked one."""
    for mark in xattrs.keys() & LINK_MARKS:
        os.removexattr(host_path, mark)
    if _USER_MARK in xattrs:
        with contextlib.suppress(OSError), open(host_path, "rb") as file:
            return xattrs[_USER_MARK] if _flags(file.fileno()) & _NO_ATIME else None
    return xattrs.get(_TRUSTED_MARK)


def _parted_files(
    before: Tree, untouched: Mapping[bytes, Iterable[bytes]], copies: LinkCopies
) -> list[_PartedFile]:
    """`untouched` has the names that are left of each link group, and `copies` each copy's mark and names."""
    groups = TreeEditor(before).link_groups()
    originals = {group: next(iter(members.values())) for group, members in groups.items()}
    names = {group: list(untouched.get(group, ())) for group in groups}
    shrunk: dict[Digest, list[bytes]] = {}
    for group, members in groups.items():
        if len(names[group]) < len(members):
            shrunk.setdefault(originals[group].digest, []).append(group)
    parted = set()
    for mark, own in copies:
        # Of equal files, the one with the name in the mark. That may have gone in an earlier step.
        likeness = {
            group: (mark[DIGEST_SIZE:] in map(file_digest, groups[group]), bool(groups[group].keys() & own))
            for group in shrunk.get(mark[:DIGEST_SIZE], ())
        }
        if likeness:
            group = max(likeness, key=likeness.__getitem__)
            names[group] += own
            parted.add(group)
    return [_PartedFile(originals[group], tuple(names[group])) for group in sorted(parted)]


def rejoin(before: Tree, changeset: "Changeset | None", copies: LinkCopies, tree: Tree) -> Tree:
    """Names that were changed in conflicting ways stay apart: the order of those changes is not known."""
    if changeset is None or not copies:
        return tree
    editor = TreeEditor(tree)
    for original, names in _parted_files(before, changeset.edit(before).link_groups(), copies):
        entries = [entry for entry in map(tree.get, names) if entry]
        if joined := _merged(original, entries):
            for name in names:
                editor.put(name, joined._replace(link_group=b"joined " + original.link_group))
    return editor.finish()


def _merged(original: Entry, entries: list[Entry]) -> Entry | None:
    new: dict[str, Any] = {
        "mtime": max({entry.mtime for entry in entries} - {original.mtime} or {original.mtime})
    }
    for fields in _FIELDS:
        old, *now = (tuple(getattr(entry, field) for field in fields) for entry in (original, *entries))
        changed = set(now) - {old}
        if len(changed) > 1:
            return None
        new.update(zip(fields, changed.pop() if changed else old, strict=True))
    return original._replace(**new)


def _flags(descriptor: int) -> int:
    return int(struct.unpack_from("i", fcntl.ioctl(descriptor, _GET_FLAGS, bytes(8)))[0])
