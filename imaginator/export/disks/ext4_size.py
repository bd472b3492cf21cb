"""Whether ext4 can hold a tree, and how large it must be. Every estimate errs on the large side."""

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from imaginator.deadline import Deadline
from imaginator.errors import ExportError
from imaginator.export.acls import ACCESS_ACL, DEFAULT_ACL, acl_text
from imaginator.export.disks.partition import MIB, round_up, units
from imaginator.image import paths
from imaginator.image.entry import Entry
from imaginator.image.objects import ZERO_CHUNK
from imaginator.image.tree import Tree

BLOCK = 4096
INODE_SIZE = 256
_BYTES_PER_INODE = 16384
_SPARE_INODES = 1024
_ROOM_TO_RUN = 512 * MIB
# A block of names ends in a checksum, and may have to leave just too little for the longest name.
_NAME_BYTES_PER_BLOCK = BLOCK - 12 - 264
_EXTENTS_IN_INODE = 4
_EXTENTS_PER_BLOCK = 170  # Half of what fits.
_ZEROS = bytes(BLOCK)
LOST_AND_FOUND = b"/lost+found"
MOST_LINKS = 65_000
_LONGEST_NAME = 255
_TIMES = range(-(1 << 31), (1 << 34) - (1 << 31))
_NAMESPACES = (b"user.", b"trusted.", b"security.")
_ACLS = (ACCESS_ACL, DEFAULT_ACL)


class Usage(NamedTuple):
    inodes: int
    size: int


def survey(tree: Tree, deadline: Deadline) -> Usage:
    """Also refuses what ext4 cannot hold, before anything is written."""
    inodes, blocks = 0, 0
    links: Counter[bytes] = Counter()
    for path, entry in deadline.checked(tree.walk()):
        _check(tree, path, entry)
        if entry.link_group:
            links[entry.link_group] += 1
            if links[entry.link_group] > MOST_LINKS:
                raise _refusal(path, f"it has more than {MOST_LINKS} hard links")
            if links[entry.link_group] > 1:
                continue
        inodes += 1
        blocks += _blocks_of(tree, entry, deadline) + bool(entry.xattrs)
    return Usage(inodes, blocks * BLOCK)


def directory_blocks(names: Iterable[bytes]) -> int:
    return units(sum(8 + round_up(len(name), 4) for name in (b".", b"..", *names)), _NAME_BYTES_PER_BLOCK)


def inode_count(usage: Usage, size: int) -> int:
    return max(size // _BYTES_PER_INODE, usage.inodes + usage.inodes // 4 + _SPARE_INODES)


def journal_size(size: int) -> int:
    return round_up(min(max(size // 64, 16 * MIB), 128 * MIB), MIB)


def least_size(usage: Usage) -> int:
    size = 0
    while size < (needed := usage.size + _overhead(usage, size)):
        size = round_up(needed, MIB)
    # So that a larger size fits too, though its journal has just grown by a step.
    return size + 2 * MIB


def comfortable_size(usage: Usage) -> int:
    return least_size(Usage(usage.inodes + usage.inodes // 4, usage.size + usage.size // 4 + _ROOM_TO_RUN))


def _overhead(usage: Usage, size: int) -> int:
    # Bitmaps and copies of the group table, then a last group that mke2fs finds too small to keep.
    bookkeeping = size // 100 + 16 * MIB
    return inode_count(usage, size) * INODE_SIZE + journal_size(size) + bookkeeping


def _blocks_of(tree: Tree, entry: Entry, deadline: Deadline) -> int:
    if entry.is_directory:
        blocks = directory_blocks(tree.children(entry))
    elif not entry.is_file:
        return int(len(entry.target) >= 60)  # A shorter one is in the inode.
    elif entry.size <= MIB:
        blocks = units(entry.size, BLOCK)
    else:
        blocks = _blocks_with_data(deadline.checked(tree.stream(entry)))
    return blocks + (units(blocks, _EXTENTS_PER_BLOCK) + 1 if blocks > _EXTENTS_IN_INODE else 0)


def _blocks_with_data(chunks: Iterable[bytes]) -> int:
    count, rest = 0, b""
    for chunk in chunks:
        if not rest and chunk == ZERO_CHUNK:
            continue
        data = rest + chunk
        whole = len(data) - len(data) % BLOCK
        count += sum(not data.startswith(_ZEROS, start) for start in range(0, whole, BLOCK))
        rest = data[whole:]
    return count + bool(rest)


def _refusal(path: bytes, reason: str) -> ExportError:
    return ExportError(
        f"ext4 cannot hold {paths.shown(path)}: {reason}", hint="change it, or drop it with FilterLines"
    )


def _check(tree: Tree, path: bytes, entry: Entry) -> None:
    """The tools would cut most of what ext4 cannot hold short without a word."""
    if reason := _fault_of_entry(tree, path, entry):
        raise _refusal(path, reason)
    for name, value in entry.xattrs:
        if reason := _fault_of_xattr(name, value):
            raise _refusal(path, f"its extended attribute {paths.shown(name)} {reason}")


def _fault_of_entry(tree: Tree, path: bytes, entry: Entry) -> str | None:
    if len(paths.split(path)[1]) > _LONGEST_NAME:
        return f"its name is longer than {_LONGEST_NAME} bytes"
    if entry.mtime not in _TIMES:
        return "its mtime is not between December 1901 and May 2446"
    if entry.is_symlink and (not 0 < len(entry.target) < BLOCK or b"\0" in entry.target):
        return f"a link's target must have 1 to {BLOCK - 1} bytes, none of them NUL"
    if entry.device[0] >= 1 << 12 or entry.device[1] >= 1 << 20:
        return "its device numbers are above 4095:1048575"
    if entry.is_file and entry.size >= BLOCK << 32:
        return "it has 16 TiB or more"
    if path == LOST_AND_FOUND and not entry.is_directory:
        return "e2fsck needs a directory of that name"
    if sum(child.is_directory for child in tree.children(entry).values()) + 2 > MOST_LINKS:
        return f"e2fsprogs cannot make more than {MOST_LINKS - 2} directories in one"
    return None


def _fault_of_xattr(name: bytes, value: bytes) -> str | None:
    if len(name) > _LONGEST_NAME or b"\0" in name:
        return f"has a name of more than {_LONGEST_NAME} bytes, or with a NUL"
    if name not in _ACLS and (not name.startswith(_NAMESPACES) or name in _NAMESPACES):
        return "is no ACL, and not named user.*, trusted.* or security.*"
    if len(value) > BLOCK:
        return f"has more than {BLOCK} bytes"
    if name in _ACLS and not acl_text(value):
        return "is not a valid ACL"
    return None
