"""The files of the repository that a stream's scripts see, and that never ship."""

import functools
import time
from collections.abc import Sequence

from imaginator.engine.cache.keys import key_of
from imaginator.filesystem.reading import read_unchanged
from imaginator.image.editor import TreeEditor
from imaginator.image.tree import Tree
from imaginator.manifest.stream.trees import TreeFile


class BuildFiles:
    def __init__(self, files: Sequence[TreeFile]) -> None:
        self._files = files
        self.digest = key_of([(f.path, f.entry.mode, f.entry.digest, f.entry.target) for f in files])

    @functools.cached_property
    def tree(self) -> Tree:
        """All is as new as the build, so that `make` takes nothing in the cache mount for up to date."""
        editor = TreeEditor(Tree.empty(), int(time.time()))
        for path, entry, source, _ in self._files:
            if entry.is_directory:
                editor.make_directories(path)
                continue
            if entry.is_file:
                editor.added.files[entry.digest] = functools.partial(read_unchanged, source, entry.digest)
            editor.put(editor.make_way(path), entry._replace(mtime=editor.mtime))
        return editor.finish()
