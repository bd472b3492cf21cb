"""The file trees of a manifest. Loading only looks them over; a build reads them."""

import contextlib
import os
import stat
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from imaginator.deadline import Deadline
from imaginator.errors import InvalidProjectError, UsageError
from imaginator.filesystem.reading import hash_chunks, read_chunks
from imaginator.image import paths
from imaginator.image.entry import Entry, Kind, empty_directory
from imaginator.image.objects import Digest, file_digest
from imaginator.manifest.git.placeholders import POINTER_SIZES, check_not_pointer, own_names
from imaginator.manifest.model import Manifest
from imaginator.manifest.reading.reader import Reader
from imaginator.manifest.stream import large_files
from imaginator.manifest.stream.git_modes import GitModes
from imaginator.manifest.stream.layout import TREES, is_leftover, is_prose
from imaginator.manifest.stream.scripts import MAX_SCRIPT_BYTES, blemish_of, clean_form, is_program, is_script
from imaginator.memo import Memo

BUILD_FILES = "BuildFiles"
_TESTS = "tests"
_START_BYTES = 4096


class TreeFile(NamedTuple):
    path: bytes
    """Absolute, as if the top of the tree were the root."""
    entry: Entry
    source: bytes
    """Where it is on the host."""
    content: bytes | None = None
    """Stands in for the file at `source`."""


class _Found(NamedTuple):
    path: bytes
    source: bytes
    mode: int
    size: int


def read_trees(
    manifest: Manifest, deadline: Deadline, git: GitModes | None = None, build_paths: Sequence[str] = ()
) -> dict[str, tuple[TreeFile, ...]]:
    """Each tree that exists, by the name of its folder, in walk order. An `.append` tree has no links.

    What `build_paths` name is one more tree, under `BUILD_FILES`.
    """
    reader = Reader(manifest.top)
    git = git or GitModes()
    found = {
        name: list(deadline.checked(tree)) for name, tree in _walk_trees(reader, manifest.directory, git)
    }
    if build_paths:
        found[BUILD_FILES] = list(deadline.checked(_walk_build_paths(reader, build_paths, git)))
    regular = {file.source: file.mode for tree in found.values() for file in tree if stat.S_ISREG(file.mode)}
    modes = git.image_modes(regular)
    trees = {}
    for name, tree in found.items():
        files = []
        for file in deadline.checked(tree):
            try:
                mode = modes.get(file.source, file.mode)
                files.append(_read(reader, name, file, mode, manifest.memo, deadline))
            except OSError as error:
                reader.unreadable(file.source, error)
        trees[name] = tuple(file for file in files if not (file.entry.is_symlink and _appends(name)))
    if errors := [problem for problem in reader.problems if not problem.warning]:
        raise InvalidProjectError(errors)
    return trees


def check_trees(reader: Reader, directory: Path, git: GitModes) -> None:
    """Reports what a build could not copy, or would not treat as its author expects."""
    for name, tree in _walk_trees(reader, directory, git):
        tests = []
        for file in tree:
            if stat.S_ISREG(file.mode) and file.size in POINTER_SIZES:
                with contextlib.suppress(OSError):  # It is reported where the build needs the file.
                    check_not_pointer(reader, file.source, _start_of(file.source))
            if stat.S_ISLNK(file.mode) and _appends(name):
                message = "a symbolic link cannot be appended, so it is ignored"
                reader.warn(reader.location(file.source), message, "replace it with a file")
            elif name == _TESTS:
                tests.append(file)
            elif stat.S_ISLNK(file.mode):
                _check_link(reader, name, file)
        try:
            modes = git.image_modes({test.source: test.mode for test in tests if stat.S_ISREG(test.mode)})
        except UsageError as error:
            reader.error(reader.location(directory / name), error.message, error.hint)
            continue
        for test in tests:
            try:
                _check_test(reader, test, modes.get(test.source, test.mode))
            except OSError as error:
                reader.unreadable(test.source, error)


def _appends(tree_name: str) -> bool:
    return tree_name.endswith(".append")


def _walk_trees(reader: Reader, directory: Path, git: GitModes) -> Iterator[tuple[str, Iterator[_Found]]]:
    for name in TREES:
        if os.path.lexists(f"{directory}/{name}") and (top := reader.folder(directory / name)):
            yield name, _walk(reader, os.fsencode(top), git)


def _walk_build_paths(reader: Reader, names: Sequence[str], git: GitModes) -> Iterator[_Found]:
    """A link that is named is followed, as one to a tree is."""
    for name in sorted(set(names)):
        if any(name.startswith(f"{other}/") for other in names):
            continue
        if (real := reader.resolve(reader.boundary / name)) is None:
            continue
        path, source, status = b"/" + os.fsencode(name), os.fsencode(real), real.lstat()
        if stat.S_ISREG(status.st_mode) or stat.S_ISDIR(status.st_mode):
            yield _Found(path, source, status.st_mode, status.st_size)
        if not stat.S_ISREG(status.st_mode):
            yield from (file._replace(path=path + file.path) for file in _walk(reader, source, git))


def _walk(reader: Reader, top: bytes, git: GitModes) -> Iterator[_Found]:
    pending = [b""]
    while pending:
        path = pending.pop()
        source = top + path
        try:
            status = os.lstat(source)
            mode = status.st_mode
            names = own_names(reader, git, source, os.listdir(source)) if stat.S_ISDIR(mode) else []
        except OSError as error:
            reader.unreadable(source, error)
            continue
        if path.count(b"/") > paths.MAX_DEPTH:
            reader.error(
                reader.location(top), f"it is more than {paths.MAX_DEPTH} folders deep", "flatten it"
            )
            return
        if stat.S_IFMT(mode) not in (stat.S_IFREG, stat.S_IFDIR, stat.S_IFLNK):
            message = "a FIFO, a socket or a device cannot be copied"
            reader.error(reader.location(source), message, "remove it; a script can make a FIFO with mkfifo")
        elif path:
            yield _Found(path, source, mode, status.st_size)
        pending += [path + b"/" + name for name in sorted(names, reverse=True)]


def _read(
    reader: Reader, tree_name: str, file: _Found, mode: int, memo: Memo | None, deadline: Deadline
) -> TreeFile:
    if stat.S_ISDIR(mode):
        return TreeFile(file.path, empty_directory(), file.source)
    if stat.S_ISLNK(mode):
        return TreeFile(file.path, Entry(Kind.SYMLINK, 0o777, target=_target_of(file)), file.source)
    if tree_name == BUILD_FILES and file.size in POINTER_SIZES:
        check_not_pointer(reader, file.source, _start_of(file.source))
    content = _clean_test(reader, file.source, _start_of(file.source)) if tree_name == _TESTS else None
    if content is None:
        digest, size = _hash(file.source, memo if file.size >= large_files.LARGE_BYTES else None, deadline)
    else:
        digest, size = file_digest(content), len(content)
    return TreeFile(
        file.path, Entry(Kind.FILE, stat.S_IMODE(mode), size=size, digest=digest), file.source, content
    )


def _hash(source: bytes, memo: Memo | None, deadline: Deadline) -> tuple[Digest, int]:
    def read() -> tuple[str, int]:
        digest, size = hash_chunks(deadline.checked(read_chunks(source)))
        return digest.hex(), size

    digest, size = large_files.recall(memo, "digest", source, read)
    return bytes.fromhex(digest), size


def _target_of(link: _Found) -> bytes:
    return (
        os.readlink(link.source)
        if stat.S_ISLNK(link.mode)
        else _start_of(link.source)[: paths.MAX_PATH_BYTES]
    )


def _check_link(reader: Reader, tree_name: str, link: _Found) -> None:
    target = _target_of(link)
    in_tree = os.path.normpath(os.path.join(os.path.dirname(link.path[1:]), target))
    if not in_tree.startswith((b"/", b"../")):
        return
    on_host = os.path.normpath(os.path.join(os.path.dirname(link.source), target))
    if on_host.startswith(os.fsencode(reader.boundary) + b"/") and os.path.exists(on_host):
        shown = reader.location(on_host).path
        message = f"this link is copied as a link, so in the image it does not lead to {shown}"
        hint = f"put the file itself into {tree_name}/, or list it under BuildFiles and copy it in a script"
        reader.warn(reader.location(link.source), message, hint)


def _check_test(reader: Reader, test: _Found, mode: int) -> None:
    location = reader.location(test.source)
    if stat.S_ISLNK(mode):
        target = os.path.join(os.path.dirname(test.path[1:]), _target_of(test))
        if os.path.normpath(target).startswith(b"../"):
            message = "this link is copied as a link, and its target is not in tests/"
            reader.warn(location, message, "copy the test, or make the whole of tests/ a link")
    elif stat.S_ISREG(mode):
        start = _start_of(test.source)
        _clean_test(reader, test.source, start)
        names = [os.fsdecode(name) for name in paths.names_in(test.path)]
        if mode & 0o111 and any(map(is_leftover, names)):
            reader.warn(location, "it looks like a leftover copy, but runs as a test", "remove or rename it")
        elif mode & 0o111 and any(name.startswith(".") for name in names):
            reader.warn(location, "it is hidden, but runs as a test", "rename it, or run chmod -x on it")
        elif mode & 0o111 and is_prose(names[-1]) and not is_program(start):
            reader.warn(location, "it looks like a document, but runs as a test", "run chmod -x on it")
        elif not mode & 0o111 and is_script(start):
            hint = "run chmod +x on it, or git update-index --chmod=+x where git ignores modes"
            reader.warn(location, "it is not executable, so it never runs as a test", hint)


def _clean_test(reader: Reader, source: bytes, start: bytes) -> bytes | None:
    """None where the file is to be copied as it is."""
    if not (is_script(start) and blemish_of(start)):
        return None
    path = Path(os.fsdecode(source))
    content = reader.read(path, MAX_SCRIPT_BYTES)
    return clean_form(reader, path, content.data) if content else None


def _start_of(source: bytes) -> bytes:
    return next(read_chunks(source), b"")[:_START_BYTES]
