"""An image as a pax tar archive, in walk order. Its bytes depend on the tree alone.

Headers and small files cost mostly Python's time, which threads cannot share, so one thread prepares all.
Large files cost mostly that of zstd and BLAKE3, so the calling thread reads them meanwhile.

`tarfile` is not used: it would take longer over the headers than the whole export may, and it marks binary
xattrs with a keyword that GNU tar warns about.
"""

import contextlib
import re
import struct
import zlib
from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import ThreadPoolExecutor

from imaginator.deadline import Deadline
from imaginator.errors import ExportError
from imaginator.export.acls import ACCESS_ACL, DEFAULT_ACL, acl_text
from imaginator.export.compression import compressing
from imaginator.export.destinations import new_file
from imaginator.export.request import ExportRequest
from imaginator.image import paths
from imaginator.image.entry import Entry, Kind
from imaginator.image.objects import CHUNK_SIZE, ZERO_CHUNK, is_sparse, whole_chunks
from imaginator.image.tree import Tree

BLOCK_SIZE = 512
_RECORD_SIZE = 20 * BLOCK_SIZE
_LARGE_FILE = 256 << 10
_BATCHES_AHEAD = 12

_Batch = list[bytes | tuple[bytes, Entry]]
"""About `CHUNK_SIZE` of the archive's bytes, and between them the large files that are yet to be read."""
_TYPES = {
    Kind.FILE: b"0",
    Kind.SYMLINK: b"2",
    Kind.CHARACTER_DEVICE: b"3",
    Kind.BLOCK_DEVICE: b"4",
    Kind.DIRECTORY: b"5",
    Kind.FIFO: b"6",
}
_HARD_LINK, _EXTENDED = b"1", b"x"
_NAME_SIZE = 100
_SHORT_LIMIT, _LONG_LIMIT = 8**7, 8**11
_BEFORE_CHECKSUM = struct.Struct("100s48s")
# The type, the link, the magic and version, two empty names of owners, and the device.
_AFTER_CHECKSUM = struct.Struct("c100s8s64x16s")
_UNUSED_PREFIX = bytes(167)

_ACL_KEYWORDS = {ACCESS_ACL: b"SCHILY.acl.access", DEFAULT_ACL: b"SCHILY.acl.default"}


def export(request: ExportRequest, compression: str | None = None) -> None:
    with (
        new_file(request.destination) as write,
        compressing(compression, write) if compression else contextlib.nullcontext(write) as put,
    ):
        write_tar(request.image.tree, put, request.deadline)


def write_tar(tree: Tree, write: Callable[[bytes], object], deadline: Deadline) -> None:
    _keep_freed_memory()
    size = 0
    with contextlib.closing(_prepared_ahead(_batches(tree))) as batches:
        for batch in batches:
            for part in batch:
                for chunk in (part,) if isinstance(part, bytes) else _large_member(tree, *part):
                    deadline.check()
                    write(chunk)
                    size += len(chunk)
    end = 2 * BLOCK_SIZE
    write(bytes(end + -(size + end) % _RECORD_SIZE))


def _keep_freed_memory() -> None:
    """glibc would hand the chunks' memory back and fault it in again, at a tenth of an export's time.

    It keeps up to twice the largest block that was ever freed: see M_MMAP_THRESHOLD in mallopt(3).
    """
    bytes(16 << 20)


def _prepared_ahead(batches: Iterator[_Batch]) -> Generator[_Batch, None, None]:
    thread = ThreadPoolExecutor(1)
    try:
        coming = deque(thread.submit(next, batches, None) for _ in range(_BATCHES_AHEAD))
        while (batch := coming.popleft().result()) is not None:
            coming.append(thread.submit(next, batches, None))
            yield batch
    finally:
        thread.shutdown(cancel_futures=True)


def _batches(tree: Tree) -> Iterator[_Batch]:
    first_paths: dict[bytes, bytes] = {}
    batch: _Batch = []
    parts: list[bytes] = []
    size = 0
    for path, entry in tree.walk():
        first = first_paths.setdefault(entry.link_group, path) if entry.link_group else path
        has_content = entry.kind is Kind.FILE and first == path
        if has_content and entry.size >= _LARGE_FILE:
            batch += [b"".join(parts), (path, entry)]
            parts = []
        else:
            parts.append(header := member_header(path, entry, None if first == path else first))
            size += len(header)
            if has_content:
                parts += member_content(tree, path, entry)
                parts.append(padding(entry.size))
                size += entry.size
        if size >= CHUNK_SIZE:
            yield [*batch, b"".join(parts)]
            batch, parts, size = [], [], 0
    yield [*batch, b"".join(parts)]


def _large_member(tree: Tree, path: bytes, entry: Entry) -> Iterator[bytes]:
    if not is_sparse(entry.digest):
        yield member_header(path, entry)
        yield from member_content(tree, path, entry)
        yield padding(entry.size)
        return
    regions: list[tuple[int, int]] = []
    for number, chunk in enumerate(whole_chunks(member_content(tree, path, entry))):
        if chunk != ZERO_CHUNK:
            regions.append((number * CHUNK_SIZE, len(chunk)))
    # An empty region at the end gives the file its size.
    table = b"%d\n" % (len(regions) + 1) + b"".join(b"%d\n%d\n" % row for row in (*regions, (entry.size, 0)))
    table += padding(len(table))
    size = sum(length for _, length in regions)
    yield member_header(path, entry, sparse_size=len(table) + size) + table
    yield from (chunk for chunk in whole_chunks(tree.stream(entry)) if chunk != ZERO_CHUNK)
    yield padding(size)


def member_content(tree: Tree, path: bytes, entry: Entry) -> Iterator[bytes]:
    left = entry.size
    for chunk in tree.stream(entry):
        left -= len(chunk)
        if left < 0:
            break
        yield chunk
    if left:
        raise ExportError(f"{paths.shown(path)} does not have the size that the image gives for it")


def member_header(
    path: bytes, entry: Entry, linked_to: bytes | None = None, sparse_size: int | None = None
) -> bytes:
    """With `linked_to`, the member is a hard link to that earlier path, and no content follows.

    With `sparse_size`, that many bytes follow in GNU's sparse format 1.0.
    """
    kind = entry.kind
    name = b"." + path + b"/" if kind is Kind.DIRECTORY and path != paths.ROOT else b"." + path
    if linked_to is None:
        flag, link, size = _TYPES[kind], entry.target, entry.size if kind is Kind.FILE else 0
    else:
        flag, link, size = _HARD_LINK, b"." + linked_to, 0
    uid, gid, mtime = entry.uid, entry.gid, entry.mtime
    if max(entry.device) >= _SHORT_LIMIT:
        raise ExportError(f"tar cannot hold the device numbers of {paths.shown(path)}")

    extended = b""
    if sparse_size is not None:
        extended += _record(b"GNU.sparse.major", b"1") + _record(b"GNU.sparse.minor", b"0")
        extended += _record(b"GNU.sparse.name", name) + _record(b"GNU.sparse.realsize", b"%d" % size)
        # A reader that does not know the format unpacks it under this name, where it does no harm.
        name, size = b"./GNUSparseFile.0/" + paths.split(path)[1][:80], sparse_size
    if len(name) > _NAME_SIZE:
        extended += _record(b"path", name)
    if len(link) > _NAME_SIZE:
        extended += _record(b"linkpath", link)
    if uid >= _SHORT_LIMIT:
        extended, uid = extended + _record(b"uid", b"%d" % uid), _SHORT_LIMIT - 1
    if gid >= _SHORT_LIMIT:
        extended, gid = extended + _record(b"gid", b"%d" % gid), _SHORT_LIMIT - 1
    if size >= _LONG_LIMIT:
        extended, size = extended + _record(b"size", b"%d" % size), 0
    if not 0 <= mtime < _LONG_LIMIT:
        extended, mtime = extended + _record(b"mtime", b"%d" % mtime), 0
    for key, value in entry.xattrs:
        extended += _xattr_records(key, value)

    header = _block(name, (entry.mode, uid, gid, size, mtime), flag, link, entry.device)
    if not extended:
        return header
    announcement = _block(b"./PaxHeader", (0o644, 0, 0, len(extended), 0), _EXTENDED, b"", (0, 0))
    return announcement + extended + padding(len(extended)) + header


def padding(size: int) -> bytes:
    return bytes(-size % BLOCK_SIZE)


def _block(name: bytes, numbers: tuple[int, ...], flag: bytes, link: bytes, device: tuple[int, int]) -> bytes:
    before = _BEFORE_CHECKSUM.pack(name, b"%07o\0%07o\0%07o\0%011o\0%011o\0" % numbers)
    after = _AFTER_CHECKSUM.pack(flag, link, b"ustar\x0000", b"%07o\0%07o\0" % device)
    # The sum of all bytes, with spaces in its own place. Adler-32 holds 1 + the sum of so few, and is quick.
    checksum = zlib.adler32(after, zlib.adler32(before, 8 * ord(" "))) & 0xFFFF
    return b"%s%06o\0 %s%s" % (before, checksum, after, _UNUSED_PREFIX)


def _record(keyword: bytes, value: bytes) -> bytes:
    """`<length> <keyword>=<value>\\n`, where the length counts its own digits."""
    rest = b" %s=%s\n" % (keyword, value)
    length = len(rest) + len(str(len(rest) + len(str(len(rest)))))
    return b"%d%s" % (length, rest)


def _xattr_records(key: bytes, value: bytes) -> bytes:
    # GNU tar reads %3D as = and %25 as %. Other readers do not, so nothing more than needed is escaped.
    escaped = re.sub(rb"%(?=25|3D)", b"%25", key).replace(b"=", b"%3D")
    records = _record(b"SCHILY.xattr." + escaped, value)
    # `tar --acls` reads only the text form, and container runtimes only the xattr.
    if key in _ACL_KEYWORDS and (text := acl_text(value)):
        records += _record(_ACL_KEYWORDS[key], text)
    return records
