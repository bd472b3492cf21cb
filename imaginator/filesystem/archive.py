"""Reads a tar archive into a tree. Nothing is unpacked, so no name or link in it can reach the host."""

import functools
import math
import os
import posixpath
import re
import tarfile
from collections.abc import Callable, Iterable, Iterator
from typing import BinaryIO, cast

from imaginator.deadline import Deadline
from imaginator.errors import TreeError
from imaginator.image import paths
from imaginator.image.editor import TreeEditor
from imaginator.image.entry import Entry, Kind
from imaginator.image.objects import CHUNK_SIZE, ZERO_CHUNK, Digest

Keep = Callable[[Iterable[bytes]], tuple[Digest, int]]

_KINDS = {
    **dict.fromkeys(tarfile.REGULAR_TYPES, Kind.FILE),
    tarfile.DIRTYPE: Kind.DIRECTORY,
    b"D": Kind.DIRECTORY,  # In GNU tar's incremental archives.
    tarfile.SYMTYPE: Kind.SYMLINK,
    tarfile.CHRTYPE: Kind.CHARACTER_DEVICE,
    tarfile.BLKTYPE: Kind.BLOCK_DEVICE,
    tarfile.FIFOTYPE: Kind.FIFO,
}
_VOLUME_LABEL = b"V"
_XATTR = "SCHILY.xattr."
_NOT_SHIPPED = (b"trusted.overlay.", b"user.overlay.", b"security.selinux")
_WHITEOUT, _OPAQUE = b".wh.", b".wh..wh..opq"
_LARGEST_HEADER = 16 << 20
_CUT = "the archive is cut short"
_HINT = "fetch or make the archive again"


def read_archive(
    stream: BinaryIO,
    editor: TreeEditor,
    keep: Keep,
    deadline: Deadline,
    *,
    top: bytes = paths.ROOT,
    whiteouts: bool = False,
) -> None:
    """Puts the members of an uncompressed tar at `top`, and reads `stream` no further than their end.

    `keep` takes each file's content, and returns its digest and size. With `whiteouts`, the archive is an
    OCI layer, which may also remove what the editor had before.
    """
    source = _ForwardOnly(stream, deadline)
    reader = _Reader(editor, keep, deadline, top, whiteouts)
    try:
        with tarfile.TarFile(fileobj=cast(BinaryIO, source), encoding="utf-8") as archive:
            while member := archive.next():
                archive.members.clear()  # type: ignore[attr-defined]
                reader.read(archive, member)
    except (tarfile.TarError, ValueError, OverflowError, IndexError, RecursionError) as error:
        raise TreeError(f"the archive is damaged, or is not a tar archive: {error}", _HINT) from error
    # tarfile takes a header that it cannot read for the end.
    if source.last_read != bytes(tarfile.BLOCKSIZE):
        raise TreeError(f"the archive is damaged before byte {source.tell()}", _HINT)


def _expanded(archive: tarfile.TarFile, member: tarfile.TarInfo) -> Iterator[bytes]:
    """A sparse member's content. tarfile would make all its zeros anew."""
    source, position = cast(BinaryIO, archive.fileobj), 0
    source.seek(member.offset_data)
    regions = [region for region in cast(list[tuple[int, int]], member.sparse) if region[1]]
    for start, length in [*regions, (member.size, 0)]:
        if not position <= start <= start + length <= member.size:
            raise ValueError("the map of a sparse file is out of order")
        while position < start + length:
            count = min(
                CHUNK_SIZE - position % CHUNK_SIZE, (start if position < start else start + length) - position
            )
            yield ZERO_CHUNK[:count] if position < start else source.read(count)
            position += count


class _ForwardOnly:
    """tarfile's own stream mode is slow, and takes the end of its input for the end of the archive."""

    def __init__(self, stream: BinaryIO, deadline: Deadline) -> None:
        self.last_read = b""
        self._stream = stream
        self._deadline = deadline
        self._position = 0

    def tell(self) -> int:
        return self._position

    def seek(self, position: int) -> None:
        if position < self._position:
            raise ValueError("a member overlaps the one before it")
        while self._position < position:
            self.read(min(CHUNK_SIZE, position - self._position))

    def read(self, size: int) -> bytes:
        self._deadline.check()
        if not 0 <= size <= _LARGEST_HEADER:
            raise ValueError(f"a header claims {size} bytes")
        data = self._stream.read(size)
        while len(data) < size:
            if not (more := self._stream.read(size - len(data))):
                at_start = self._position == 0
                raise TreeError(f"{_CUT}, or is not a tar archive" if at_start else _CUT, _HINT)
            data += more
        self._position += size
        self.last_read = data
        return data


class _Reader:
    def __init__(self, editor: TreeEditor, keep: Keep, deadline: Deadline, top: bytes, whiteouts: bool):
        self._editor = editor
        self._keep = keep
        self._deadline = deadline
        self._lower = editor.finish() if whiteouts else None
        self._top = editor.make_directories(top)
        self._written: set[bytes] = set()

    def read(self, archive: tarfile.TarFile, member: tarfile.TarInfo) -> None:
        if member.type == _VOLUME_LABEL:
            return
        path = self._placed(member.name)
        if self._lower and b"/" + _WHITEOUT in path:
            self._read_whiteout(path)
            return
        entry = self._linked(path, member) if member.islnk() else self._entry(path, archive, member)
        if path != self._top:
            path = self._editor.make_way(path)
        old = self._editor.get(path)
        if entry.is_directory and old and old.is_directory:
            self._editor.amend(path, entry)
        else:
            self._editor.put(path, entry)
        while self._lower and path not in self._written:
            self._written.add(path)
            path = paths.split(path)[0]

    def _placed(self, name: str) -> bytes:
        names = paths.names_in(posixpath.normpath(b"/" + _raw(name)))
        if any(len(part) > paths.MAX_NAME_BYTES or b"\0" in part for part in names):
            raise TreeError(f"the archive holds {paths.shown(_raw(name)[:300])}, which no file can be called")
        return functools.reduce(paths.join, names, self._top)

    def _entry(self, path: bytes, archive: tarfile.TarFile, member: tarfile.TarInfo) -> Entry:
        kind = _KINDS.get(member.type)
        if kind is None:
            raise TreeError(f"{paths.shown(path)} has the unknown type {member.type!r} in the archive", _HINT)
        mode, mtime = member.mode & 0o7777, _whole_seconds(member)
        entry = Entry(kind, mode, member.uid, member.gid, mtime, xattrs=_xattrs(member))
        if kind is Kind.SYMLINK:
            entry = entry._replace(mode=0o777, target=_raw(member.linkname))
        elif kind in (Kind.CHARACTER_DEVICE, Kind.BLOCK_DEVICE):
            entry = entry._replace(device=(member.devmajor, member.devminor))
        if member.size < 0 or not _is_possible(entry):
            raise TreeError(f"{paths.shown(path)} has a header that no file can have in the archive", _HINT)
        if kind is Kind.FILE and (content := archive.extractfile(member)):
            chunks = iter(lambda: content.read(CHUNK_SIZE), b"")
            digest, size = self._keep(
                self._deadline.checked(_expanded(archive, member) if member.issparse() else chunks)
            )
            return entry._replace(digest=digest, size=size)
        return entry.emptied() if entry.is_directory else entry

    def _linked(self, path: bytes, member: tarfile.TarInfo) -> Entry:
        first = self._editor.resolve(self._placed(member.linkname), follow_last=False)
        entry = self._editor.get(first)
        if entry is None or entry.is_directory:
            raise TreeError(
                f"{paths.shown(path)} is a hard link to {paths.shown(first)}, "
                "which is not a file that comes before it in the archive"
            )
        if not entry.link_group:
            # The editor gives the group its lasting name. Until then, no other archive may choose this one.
            entry = entry._replace(link_group=os.urandom(16))
            self._editor.put(first, entry)
        return entry

    def _read_whiteout(self, path: bytes) -> None:
        directory, name = paths.split(path)
        if b"/" + _WHITEOUT in directory:
            return  # The bookkeeping of aufs.
        directory = self._editor.resolve(directory)
        if name == _OPAQUE:
            self._hide_children(directory)
        elif (hidden := name.removeprefix(_WHITEOUT)) not in (b"", b".", b".."):
            self._hide(paths.join(directory, hidden))

    def _hide(self, path: bytes) -> None:
        """A whiteout applies to the layers below, wherever it stands in its own."""
        if path in self._written:
            self._hide_children(path)
        else:
            self._editor.remove(path)

    def _hide_children(self, directory: bytes) -> None:
        for name in self._lower.children(self._lower.get(directory)) if self._lower else ():
            self._hide(paths.join(directory, name))


def _raw(text: str) -> bytes:
    return text.encode(errors="surrogateescape")


def _whole_seconds(member: tarfile.TarInfo) -> int:
    """As a float, the last nanoseconds of a second round up to the next."""
    whole = re.fullmatch(r"(\d+)\.\d*", member.pax_headers.get("mtime", ""))
    return int(whole[1]) if whole else math.floor(member.mtime)


def _xattrs(member: tarfile.TarInfo) -> tuple[tuple[bytes, bytes], ...]:
    found = {
        _raw(key.removeprefix(_XATTR)).replace(b"%3D", b"=").replace(b"%25", b"%"): _raw(value)
        for key, value in member.pax_headers.items()
        if key.startswith(_XATTR)
    }
    return tuple(sorted(item for item in found.items() if not item[0].startswith(_NOT_SHIPPED)))


def _is_possible(entry: Entry) -> bool:
    return (
        all(0 <= number < 1 << 32 for number in (entry.uid, entry.gid, *entry.device))
        and abs(entry.mtime) < 1 << 63
        and (
            not entry.is_symlink
            or (0 < len(entry.target) <= paths.MAX_PATH_BYTES and b"\0" not in entry.target)
        )
        and len(entry.xattrs) < 1 << 16
        and all(0 < len(name) <= paths.MAX_NAME_BYTES and b"\0" not in name for name, _ in entry.xattrs)
    )
