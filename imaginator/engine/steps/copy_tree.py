"""Copies or appends a manifest's file tree into the image."""

import functools
import itertools
import os
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from imaginator.deadline import Deadline
from imaginator.engine.steps.step import EditStep
from imaginator.errors import TreeError
from imaginator.filesystem.reading import hash_chunks, read_unchanged
from imaginator.image import paths
from imaginator.image.editor import TreeEditor
from imaginator.manifest.stream.trees import TreeFile

if TYPE_CHECKING:
    pass


class CopyTree(EditStep):
    def __init__(
        self, folder: str, files: Sequence[TreeFile], destination: str = "", verb: str = "copy"
    ) -> None:
        super().__init__(f"{verb} {folder}/")
        self._files = files
        self._destination = os.fsencode(destination)

    def inputs(self) -> object:
        files = [
            (f.path, f.entry.kind.name, f.entry.mode, f.entry.digest, f.entry.target) for f in self._files
        ]
        return self._destination, files

    def edit(self, editor: TreeEditor, deadline: Deadline) -> None:
        for file in deadline.checked(self._files):
            if file.entry.is_directory:
                editor.make_directories(self._destination + file.path)
            else:
                self._place(editor, self._destination + file.path, file)

    def _place(self, editor: TreeEditor, path: bytes, file: TreeFile) -> None:
        path = editor.make_way(path)
        _refuse_directory(editor, path)
        if file.entry.is_file:
            editor.added.files[file.entry.digest] = functools.partial(_content, file)
        editor.put(path, file.entry._replace(mtime=editor.mtime))


class AppendTree(CopyTree):
    """Like the shell's `>>`: a link in the image is followed, and an existing file keeps its metadata."""

    def __init__(self, folder: str, files: Sequence[TreeFile]) -> None:
        super().__init__(folder, [file for file in files if not file.entry.is_symlink], verb="append")

    def _place(self, editor: TreeEditor, path: bytes, file: TreeFile) -> None:
        path = editor.make_way(editor.resolve(path))
        existing = editor.get(path)
        if existing is None:
            super()._place(editor, path, file)
            return
        if not existing.is_file:
            raise TreeError(f"cannot append to {paths.shown(path)}: it is not a regular file in the image")

        def joined() -> Iterator[bytes]:
            return itertools.chain(editor.stream(existing), _content(file))

        if file.entry.size:
            digest, size = hash_chunks(joined())
            editor.added.files[digest] = joined
            editor.amend(path, existing._replace(digest=digest, size=size, mtime=editor.mtime))


def _content(file: TreeFile) -> Iterator[bytes]:
    return read_unchanged(file.source, file.entry.digest) if file.content is None else iter((file.content,))


def _refuse_directory(editor: TreeEditor, path: bytes) -> None:
    existing = editor.get(path)
    if existing and existing.is_directory:
        raise TreeError(
            f"cannot copy a file or link to {paths.shown(path)}: it is a directory in the image",
            hint="remove the directory in a script, and copy with a later tree",
        )
