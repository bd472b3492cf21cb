"""Images whose hashes are all right, and which no store should take."""

import gzip
import io
import json

import zstandard
from blake3 import blake3

from imaginator.image.encoding import encode_entry, seal_directory
from imaginator.image.entry import Kind
from imaginator.image.objects import directory_digest, file_digest
from imaginator.image.record import Record
from imaginator.store.names import key_and_stamp
from imaginator.store.packs.pack import PackWriter, encode_piece
from imaginator.store.remotes.listing import record_file
from tests.trees import directory, file, symlink, tree_of

NAME = "app/2025-01-01:00:00:00"


class Forge:
    """Writes to a remote without any of a push's checks."""

    def __init__(self, remote):
        remote.create()
        self._files = remote.files
        self._objects = {}

    def file(self, content=b"content", piece=None, **fields):
        self._objects[file_digest(content)] = (Kind.FILE, len(content), piece or encode_piece(content))
        return file()._replace(digest=file_digest(content), size=len(content))._replace(**fields)

    def directory(self, children, **fields):
        entry, encoded = seal_directory(directory(), children)
        self._objects[entry.digest] = (Kind.DIRECTORY, len(encoded), encode_piece(encoded))
        return entry._replace(**fields)

    def nest(self, entry, levels, names=(b"d",)):
        for _ in range(levels):
            entry = self.directory(dict.fromkeys(names, entry))
        return entry

    def image(self, top, place=NAME, **fields):
        pack = PackWriter(content := io.BytesIO())
        for digest, (kind, size, piece) in self._objects.items():
            pack.add_piece(piece)
            pack.end_object(kind, digest, size)
        self._files.write(f"packs/{pack.finish()}-{'0' * 16}.pack", content)
        record = Record(place.rpartition("/")[0], top, "amd64", name=place)
        body = gzip.compress(json.dumps(record.to_json() | fields).encode())
        self._files.write(record_file(*key_and_stamp(place)), encoded := blake3(body).digest() + body)
        return encoded


def frame_of(content):
    frame = zstandard.compress(content)
    return len(frame).to_bytes(4, "little") + frame


def shared_at_two_depths(forge):
    deep = forge.nest(directory(), 150)
    return {b"a": deep, b"b": forge.nest(deep, 60)}


TREES = {
    "parent name": (lambda f: {b"..": f.file()}, "invalid or repeated name"),
    "slash": (lambda f: {b"a/b": f.file()}, "invalid or repeated name"),
    "deep": (lambda f: {b"a": f.nest(directory(), 200)}, "200 directories deep"),
    "deep by sharing": (shared_at_two_depths, "200 directories deep"),
    "explosion": (lambda f: {b"a": f.nest(f.file(), 40, (b"a", b"b"))}, "more than 10,000,000 paths"),
    "hidden explosion": (
        lambda f: {b"a": f.nest(f.file(), 40, (b"a", b"b"))._replace(paths=2, size=7)},
        "totals",
    ),
    "second use lies": (lambda f: {b"a": (d := f.nest(f.file(), 2)), b"b": d._replace(paths=0)}, "totals"),
    "content digest": (lambda f: {b"a": f.directory({b"b": f.file()}, content=bytes(32))}, "totals"),
    "empty with totals": (lambda f: {b"a": directory(paths=3)}, "totals"),
    "huge": (lambda f: {b"a": f.file(size=1 << 41)}, "more than 1 TiB"),
    "small size": (lambda f: {b"a": f.file(size=1)}, "not a file of the size"),
    "two sizes": (lambda f: {b"a": f.file(), b"b": f.file(size=1)}, "wrong size"),
    "empty with size": (lambda f: {b"a": file()._replace(size=1)}, "wrong size"),
    "size of a stored file": (lambda f: {b"a": f.file(b"stored", size=1)}, "not a file of the size"),
    "stored directory": (lambda f: {b"a": tree_of({"/x": b"stored"}).root._replace(size=0)}, "totals"),
    "file as directory": (lambda f: {b"a": directory(digest=f.file().digest)}, "not a valid directory"),
    "directory as file": (lambda f: {b"a": file()._replace(digest=f.nest(f.file(), 1).digest)}, "not a file"),
    "absent": (lambda f: {b"a": directory(digest=directory_digest(b"?"))}, "is missing"),
    "other content": (lambda f: {b"a": f.file(piece=encode_piece(b"another"))}, "does not match its hash"),
    "bomb": (lambda f: {b"a": f.file(piece=frame_of(bytes(20 << 20)))}, "cannot be decompressed"),
    "mode": (lambda f: {b"a": f.file(mode=0o120777)}, "invalid mode"),
    "target": (lambda f: {b"a": symlink(b"a\0b")}, "invalid link target"),
    "xattr": (lambda f: {b"a": f.file(xattrs=((b"user.\0", b""),))}, "invalid xattr"),
    "link outside": (lambda f: {b"a": f.file(link_group=b"/../etc/passwd")}, "hard link /a"),
    "link to a link": (
        lambda f: {b"a": symlink(b"/etc", link_group=b"/a"), b"b": f.file(link_group=b"/a")},
        "hard link /b",
    ),
}
RECORDS = {
    "misplaced": ({"name": "other/2025-01-01:00:00:00"}, "it is the record of"),
    "stream": ({"place": "../up/2025-01-01:00:00:00"}, "invalid name"),
    "escape": ({"place": "a\x1b[2J/2025-01-01:00:00:00"}, "invalid name"),
    "future": ({"place": "app/9999-01-01:00:00:00"}, "ahead of this machine's clock"),
    "no date": ({"place": "app/2025-13-41:00:00:00"}, "not a time"),
    "confirmed": ({"confirmed": "9999-01-01T00:00:00Z"}, "ahead of this machine's clock"),
    "source": ({"source_image": "base"}, "source image has an invalid name"),
    "own source": ({"source_image": NAME}, "source image has an invalid name"),
    "tags": ({"tags": {"a": 1}}, "wrong type"),
    "variant": ({"variant": None}, "wrong type"),
    "package": ({"packages": [{"name": "a", "version": [], "size": 0}]}, "wrong type"),
    "nesting": ({"extra": {"a": json.loads("[" * 200 + "]" * 200)}}, "wrong type"),
    "log": ({"log": "00"}, "wrong type"),
    "root": ({"root": encode_entry(b"", file()).hex()}, "malformed"),
    "bomb": ({"arch": " " * (17 << 20)}, "malformed"),
}
