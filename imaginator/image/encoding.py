"""The bytes of a directory object. One directory has exactly one encoding, so its digest is stable.

The object is its entries in byte order of their names. Numbers are little-endian. Each entry is:

    kind (1 byte), mode (u16), uid (u32), gid (u32), mtime (i64), size (u64),
    then four u16: the lengths of the name, the payload and the link group, and the number of xattrs
    name, payload, link group
    each xattr: name length (u16), value length (u32), name, value

The payload is a file's digest, a link's target, a device's major and minor (u32 each), nothing for a
FIFO, or a directory's digest, content digest, path count (u64) and link count (u64).
"""

import struct
from collections.abc import Mapping

from imaginator.errors import TreeError
from imaginator.image.entry import Entry, Kind
from imaginator.image.objects import DIGEST_SIZE, Digest, directory_digest

_HEAD = struct.Struct("<cHIIqQHHHH")
_MTIME_AT, _NO_MTIME = struct.calcsize("<cHII"), bytes(8)
_XATTR = struct.Struct("<HI")
_DEVICE = struct.Struct("<II")
_DIRECTORY = struct.Struct("<32s32sQQ")
_KINDS = {kind.value: kind for kind in Kind}


def seal_directory(directory: Entry, children: Mapping[bytes, Entry]) -> tuple[Entry, bytes]:
    """Returns `directory` with its digests and totals set to those of `children`, and its object."""
    ordered = sorted(children.items())
    parts = [encode_entry(name, entry) for name, entry in ordered]
    encoded = b"".join(parts)
    timeless = b"".join(
        [
            encode_entry(name, entry, mtimes=False)
            if entry.kind is Kind.DIRECTORY
            else part[:_MTIME_AT] + _NO_MTIME + part[_MTIME_AT + len(_NO_MTIME) :]
            for part, (name, entry) in zip(parts, ordered, strict=True)
        ]
    )
    entries = children.values()
    sealed = directory._replace(
        digest=directory_digest(encoded),
        content=directory_digest(timeless),
        size=sum(entry.size for entry in entries),
        paths=sum(1 + entry.paths for entry in entries),
        links=sum(bool(entry.link_group) + entry.links for entry in entries),
    )
    return sealed, encoded


def root_digest(root: Entry, *, mtimes: bool = True) -> Digest:
    """Covers the entry's own mode, owner and xattrs as well as all that is below it."""
    return directory_digest(encode_entry(b"", root, mtimes=mtimes))


def encode_entry(name: bytes, entry: Entry, *, mtimes: bool = True) -> bytes:
    kind = entry.kind
    if kind is Kind.FILE:
        payload = entry.digest
    elif kind is Kind.DIRECTORY:
        payload = _DIRECTORY.pack(entry.digest if mtimes else b"", entry.content, entry.paths, entry.links)
    elif kind is Kind.SYMLINK:
        payload = entry.target
    else:
        payload = b"" if kind is Kind.FIFO else _DEVICE.pack(*entry.device)
    numbers = (entry.mode, entry.uid, entry.gid, entry.mtime if mtimes else 0, entry.size)
    lengths = (len(name), len(payload), len(entry.link_group), len(entry.xattrs))
    encoded = _HEAD.pack(kind._value_, *numbers, *lengths) + name + payload + entry.link_group
    for key, value in entry.xattrs:
        encoded += _XATTR.pack(len(key), len(value)) + key + value
    return encoded


def decode_directory(encoded: bytes) -> dict[bytes, Entry]:
    """Refuses a name that could lead anywhere but into this directory."""
    children: dict[bytes, Entry] = {}
    offset, previous = 0, b""
    while offset < len(encoded):
        name, entry, offset = _decode_at(encoded, offset)
        if name <= previous or name in (b".", b"..") or b"/" in name or b"\0" in name:
            raise TreeError(f"a directory object holds the invalid or repeated name {name!r}")
        children[name] = entry
        previous = name
    return children


def decode_root(encoded: bytes) -> Entry:
    """The inverse of `encode_entry(b"", root)`."""
    name, root, end = _decode_at(encoded, 0)
    if name or end != len(encoded) or not root.is_directory:
        raise TreeError("the root of a tree is malformed")
    return root


def _decode_at(encoded: bytes, offset: int) -> tuple[bytes, Entry, int]:
    try:
        letter, mode, uid, gid, mtime, size, name_size, payload_size, group_size, xattr_count = (
            _HEAD.unpack_from(encoded, offset)
        )
        kind = _KINDS[letter]
        name_at = offset + _HEAD.size
        payload_at = name_at + name_size
        group_at = payload_at + payload_size
        end = group_at + group_size
        payload, group = encoded[payload_at:group_at], encoded[group_at:end]
        xattrs = []
        for _ in range(xattr_count):
            key_size, value_size = _XATTR.unpack_from(encoded, end)
            value_at = end + _XATTR.size + key_size
            xattrs.append((encoded[end + _XATTR.size : value_at], encoded[value_at : value_at + value_size]))
            end = value_at + value_size
        digest = target = content = b""
        device, paths, links = (0, 0), 0, 0
        if kind is Kind.FILE:
            digest = payload
        elif kind is Kind.DIRECTORY:
            digest, content, paths, links = _DIRECTORY.unpack(payload)
        elif kind is Kind.SYMLINK:
            target = payload
        elif kind is not Kind.FIFO:
            device = _DEVICE.unpack(payload)
    except (struct.error, KeyError) as error:
        raise TreeError("a directory object is malformed") from error
    wrong_payload = len(payload) != DIGEST_SIZE if kind is Kind.FILE else kind is Kind.FIFO and payload
    if end > len(encoded) or wrong_payload:
        raise TreeError("a directory object is malformed")
    entry = Entry(
        kind, mode, uid, gid, mtime, size, digest, target, device, tuple(xattrs), group, content, paths, links
    )
    return encoded[name_at:payload_at], entry, end
