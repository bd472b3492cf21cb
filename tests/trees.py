"""Builds trees for tests, and reads them back from directories."""

import os
import random
import struct
from collections.abc import Iterator, Mapping
from pathlib import Path

from imaginator.filesystem.reading import entry_of, hash_chunks, read_chunks, read_xattrs
from imaginator.image import paths
from imaginator.image.editor import TreeEditor
from imaginator.image.entry import Entry, Kind, empty_directory
from imaginator.image.objects import CHUNK_SIZE, Digest, ObjectSource
from imaginator.image.record import Record
from imaginator.image.tree import Tree

MTIME = 1_700_000_000
# cap_net_raw, effective and permitted.
CAPABILITY = struct.pack("<5I", 0x02000001, 1 << 13, 0, 0, 0)
# user::rwx user:1234:r-x group::r-x mask::r-x other::---, which goes with the mode 0750.
ACL = struct.pack("<I", 2) + b"".join(
    struct.pack("<HHi", *entry) for entry in [(1, 7, -1), (2, 5, 1234), (4, 5, -1), (16, 5, -1), (32, 0, -1)]
)


def file(mode: int = 0o644, **fields) -> Entry:
    """The metadata of a regular file, for `put_content`."""
    return Entry(Kind.FILE, mode, **{"mtime": MTIME, **fields}).emptied()


def directory(mode: int = 0o755, **fields) -> Entry:
    return empty_directory(mode, MTIME)._replace(**fields)


def symlink(target: bytes, **fields) -> Entry:
    return Entry(Kind.SYMLINK, 0o777, target=target, **{"mtime": MTIME, **fields})


def tree_of(
    items: Mapping[str | bytes, bytes | Entry | tuple[bytes, Entry]], base: Tree | None = None
) -> Tree:
    """Each path is a file's content, an entry, or both. Missing directories are made."""
    editor = TreeEditor(base or Tree.empty(), MTIME)
    for name, item in items.items():
        path = editor.make_way(os.fsencode(name))
        if isinstance(item, Entry):
            editor.put(path, item)
        else:
            editor.put_content(path, *(item if isinstance(item, tuple) else (item,)))
    return editor.finish()


def with_hard_links(tree: Tree, existing: bytes, *names: bytes) -> Tree:
    editor = TreeEditor(tree, MTIME)
    entry = tree.get(existing)
    for path in (existing, *names):
        editor.put(editor.make_way(path), entry._replace(link_group=entry.link_group or existing))
    return editor.finish()


def with_streamed_file(tree: Tree, path: bytes, opener) -> Tree:
    """Adds a file too large to hold in memory. `opener()` gives its chunks."""
    editor = TreeEditor(tree, MTIME)
    digest, size = hash_chunks(opener())
    editor.added.files[digest] = opener
    editor.put(editor.make_way(path), file()._replace(digest=digest, size=size))
    return editor.finish()


def sample_tree() -> Tree:
    """One of everything that an image can hold and ext4 can too. Writing it to a directory needs root."""
    noise = random.Random(0).randbytes
    tree = tree_of(
        {
            "/bin": symlink(b"usr/bin"),
            "/dev/null": Entry(Kind.CHARACTER_DEVICE, 0o666, mtime=MTIME, device=(1, 3)),
            "/dev/disk": Entry(Kind.BLOCK_DEVICE, 0o660, gid=6, mtime=MTIME, device=(4095, 1048575)),
            "/run/fifo": Entry(Kind.FIFO, 0o600, mtime=MTIME),
            "/etc/empty": b"",
            "/etc/hostname": b"sample\n",
            "/etc/same-content": b"sample\n",
            "/etc/shadow": (b"root:*:1::::::\n", file(0o640, gid=42)),
            "/etc/no-access": (b"x", file(0)),
            "/etc/owned-link": symlink(b"/etc/hostname", uid=7, gid=8),
            "/home/large-ids": (b"ids", file(uid=4_000_000_000, gid=2_097_152)),
            "/old": (b"before 1970", file(mtime=-86400)),
            "/new": (b"after 2242", file(mtime=8**11 + 5)),
            "/tmp": directory(0o1777),
            "/usr/bin/su": (b"setuid", file(0o4755)),
            "/usr/bin/ping": (b"capable", file(0o755, uid=5, xattrs=((b"security.capability", CAPABILITY),))),
            "/srv/shared": directory(
                0o2750, gid=50, xattrs=((b"system.posix_acl_access", ACL), (b"system.posix_acl_default", ACL))
            ),
            "/srv/shared/without-acl": b"inherits nothing",
            "/srv/with-acl": (b"acl", file(0o750, xattrs=((b"system.posix_acl_access", ACL),))),
            "/srv/xattrs": (
                b"xattrs",
                file(
                    xattrs=(
                        (b"user.a=b%25%c", b"escaped"),
                        (b"user.binary", bytes(range(256))),
                        (b"user.empty", b""),
                    )
                ),
            ),
            "/var/noise": noise(2 * CHUNK_SIZE + 17),
            "/var/sparse": b"start" + bytes(3 * CHUNK_SIZE) + b"middle" + bytes(2 * CHUNK_SIZE),
            "/names/caf\u00e9 \n-*": b"unicode, space and newline",
            b"/names/latin-\xe9\xff": b"not UTF-8",
            b"/names/" + b"long" * 60 + b"/" + b"\xfe" * 255: b"long and not UTF-8",
            "/names/long-link": symlink(b"far/" * 200 + b"\xff"),
            "/order/a/z": b"1",
            "/order/a-b": b"2",
            "/order/a.b": b"3",
        }
    )
    tree = with_hard_links(tree, b"/usr/bin/su", b"/usr/bin/sudo", b"/etc/su")
    tree = with_hard_links(tree, b"/names/" + b"long" * 60 + b"/" + b"\xfe" * 255, b"/var/link-to-long")
    return with_hard_links(tree, b"/run/fifo", b"/run/same-fifo")


def random_tree(seed: int, size: int = 40, base: Tree | None = None) -> Tree:
    """Makes `size` random edits. Names come from a small set, so that trees on one `base` overlap."""
    rng = random.Random(seed)
    editor = TreeEditor(base or Tree.empty(), MTIME)
    for step in range(size):
        path = paths.ROOT
        while (entry := editor.get(path)) and entry.is_directory and (path == b"/" or rng.random() < 0.85):
            path = paths.join(path, rng.choice([b"a", b"a-b", b"a.b", b"b", b"c c", b"\xff\xfe", b"n" * 120]))
        metadata = {
            "uid": rng.choice([0, 33, 3_000_000]),
            "gid": rng.choice([0, 4]),
            "mtime": rng.randrange(MTIME),
        }
        xattrs = ((b"user.x", rng.randbytes(rng.randrange(20))),) if rng.random() < 0.2 else ()
        match rng.choice("dddddffffflphr"):
            case "d" if not (entry and entry.is_directory):
                editor.put(path, directory(rng.choice([0o755, 0o700, 0o1777]), xattrs=xattrs, **metadata))
            case "f" if not (entry and entry.is_directory):
                content = rng.choice([b"", b"common", rng.randbytes(rng.choice([1, 511, 512, 513, 9000]))])
                editor.put_content(
                    path, content, file(rng.choice([0o644, 0o4755]), xattrs=xattrs, **metadata)
                )
            case "l" if not entry:
                editor.put(path, symlink(rng.choice([b"a", b"../b", b"/", b"t" * 150]), **metadata))
            case "p" if not entry:
                editor.put(path, Entry(Kind.FIFO, 0o640, **metadata))
            case "h" if entry and not entry.is_directory:
                linked = entry._replace(link_group=entry.link_group or b"new %d" % step)
                editor.put(path, linked)
                editor.put(b"/link-%d" % rng.randrange(6), linked)
            case "r" if rng.random() < 0.4:
                editor.remove(path)
    return editor.finish()


def draft_of(tree: Tree, stream: str = "app", **fields) -> Record:
    return Record(stream, tree.root, "amd64", **fields)


def listing(tree: Tree) -> dict[bytes, Entry]:
    """Every path's entry, without a directory's digests and totals, which would hide where trees differ."""
    return {path: entry.emptied() if entry.is_directory else entry for path, entry in tree.walk()}


def contents(tree: Tree) -> dict[bytes, bytes]:
    return {path: b"".join(tree.stream(entry)) for path, entry in tree.walk() if entry.is_file}


def read_tree(top: Path) -> Tree:
    """The tree that a real directory holds."""
    editor = TreeEditor(Tree.empty())
    pending = [paths.ROOT]
    while pending:
        path = pending.pop()
        real = os.fsencode(top) + path
        status = os.lstat(real)
        entry = entry_of(real, status)._replace(xattrs=tuple(sorted(read_xattrs(real).items())))
        if entry.is_directory:
            editor.put(path, entry.emptied())
            pending += [paths.join(path, name) for name in os.listdir(real)]
            continue
        if entry.is_file:
            digest, size = hash_chunks(read_chunks(real))
            editor.added.files[digest] = lambda real=real: read_chunks(real)
            entry = entry._replace(digest=digest, size=size)
        editor.put(path, entry._replace(link_group=b"%d" % status.st_ino if status.st_nlink > 1 else b""))
    return editor.finish()


class CountingObjects:
    """An object source that notes what is asked of it."""

    def __init__(self, objects: ObjectSource) -> None:
        self.directories: list[Digest] = []
        self.files: list[Digest] = []
        self._objects = objects

    def read_directory(self, digest: Digest) -> bytes:
        self.directories.append(digest)
        return self._objects.read_directory(digest)

    def read_file(self, digest: Digest) -> Iterator[bytes]:
        self.files.append(digest)
        return self._objects.read_file(digest)


def counted(tree: Tree) -> tuple[Tree, CountingObjects]:
    objects = CountingObjects(tree.objects)
    return Tree(tree.root, objects), objects
