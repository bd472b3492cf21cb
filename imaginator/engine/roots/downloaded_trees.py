"""Makes a tree of a downloaded file. An archive gets a tree of its own, which no name or link can leave."""

import functools
import os
import stat
import zipfile
import zlib
from calendar import timegm
from pathlib import Path

from imaginator.deadline import Deadline
from imaginator.engine.roots.tarballs import Unpacker, file_chunks
from imaginator.errors import TreeError
from imaginator.filesystem.reading import hash_chunks
from imaginator.image import paths
from imaginator.image.editor import TreeEditor
from imaginator.image.entry import Entry, Kind
from imaginator.image.objects import CHUNK_SIZE
from imaginator.image.tree import Tree
from imaginator.sandbox.snapshots.object_layers import add_file
from imaginator.sandbox.snapshots.snapshots import Layer

_ZIP_STARTS = (b"PK\x03\x04", b"PK\x05\x06")
_UNIX = 3


def file_tree(file: Path, path: bytes, mode: int, mtime: int) -> Tree:
    editor, (digest, size) = TreeEditor(Tree.empty()), hash_chunks(file_chunks(file))
    editor.added.files[digest] = functools.partial(file_chunks, file)
    editor.put(path, Entry(Kind.FILE, mode, mtime=mtime, size=size, digest=digest))
    return editor.finish()


def unpacked_tree(archive: Path, directory: Path, deadline: Deadline) -> Tree:
    """The tree lasts as long as `directory`."""
    if not next(file_chunks(archive), b"").startswith(_ZIP_STARTS):
        unpacker = Unpacker(directory, deadline)
        unpacker.add(file_chunks(archive))
        return unpacker.finish()
    editor, layer = TreeEditor(Tree.empty()), Layer(directory)
    try:
        with zipfile.ZipFile(archive) as members:
            for member in deadline.checked(members.infolist()):
                _add_member(editor, layer, members, member, deadline)
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ValueError) as error:
        raise TreeError(f"the zip archive cannot be read: {error}", "unpack it in a script") from error
    return editor.finish()


def _add_member(
    editor: TreeEditor, layer: Layer, members: zipfile.ZipFile, member: zipfile.ZipInfo, deadline: Deadline
) -> None:
    # Python reads a name that is not marked as UTF-8 in an old code page, but on Unix it is plain bytes.
    is_raw = member.create_system == _UNIX and not member.flag_bits & 0x800
    path = b"/" + member.filename.encode("cp437" if is_raw else "utf-8")
    if any(len(name) > paths.MAX_NAME_BYTES for name in paths.names_in(path)):
        raise ValueError(f"no file can be called {paths.shown(path[:300])}")
    if member.is_dir():
        editor.make_directories(path)
        return
    path, mode = editor.make_way(path), member.external_attr >> 16 if member.create_system == _UNIX else 0
    with members.open(member) as content:
        if stat.S_ISLNK(mode):
            entry = Entry(Kind.SYMLINK, 0o777, target=content.read(paths.MAX_PATH_BYTES))
            if not entry.target or b"\0" in entry.target:
                raise ValueError(f"{paths.shown(path)} has a target that no link can have")
        else:
            digest, size = add_file(layer, deadline.checked(iter(lambda: content.read(CHUNK_SIZE), b"")))
            kept = Path(os.fsdecode(bytes(layer.directory) + layer.objects[digest]))
            editor.added.files[digest] = functools.partial(file_chunks, kept)
            entry = Entry(Kind.FILE, mode & 0o755 or 0o644, size=size, digest=digest)
    year, month, day, *time = member.date_time
    editor.put(path, entry._replace(mtime=timegm((year, month or 1, day or 1, *time))))
