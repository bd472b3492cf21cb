"""Drops what does not ship: /tmp, `FilterLines` and the content of computed files."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from imaginator.engine.repositories.finder import RepositoryFinder
from imaginator.engine.steps.step import Assembly, Result, Step
from imaginator.errors import BuildError
from imaginator.image.editor import TreeEditor
from imaginator.image.filter import PathFilter
from imaginator.image.patching import ComputedFile
from imaginator.image.tree import Tree
from imaginator.sandbox.command import Output
from imaginator.sandbox.snapshots.snapshot import Snapshot

if TYPE_CHECKING:
    from imaginator.sandbox.sandbox import Sandbox


class Strip(Step):
    runs_commands = False

    def __init__(
        self,
        filter_lines: Sequence[str],
        computed_files: Sequence[ComputedFile],
        repositories: RepositoryFinder,
    ) -> None:
        super().__init__("filter")
        self._repositories = repositories
        self._filter = PathFilter(filter_lines)
        self._computed = [file.filename for file in computed_files]

    def inputs(self) -> object:
        return self._filter.lines, self._computed

    def run(self, before: Snapshot, sandbox: "Sandbox", output: Output) -> Result:
        leftovers = ["/tmp/.*"]
        tree = before.tree
        if repositories := self._repositories.find(before, sandbox, output):
            kind = repositories.kind
            tree = kind.settled(tree, sandbox.scratch.new_directory())
            leftovers += [
                f"{folder.decode()}/.*" for folder in (kind.index_directory, kind.download_directory)
            ]
        tree = self._filter.apply(PathFilter(leftovers).apply(tree))
        return Result(sandbox.save(self._empty_computed_files(tree), before))

    def advanced(self, image: Assembly, result: Result) -> Assembly:
        return image._replace(snapshot=result.snapshot, unfiltered=image.snapshot)

    def _empty_computed_files(self, tree: Tree) -> Tree:
        editor, faults = TreeEditor(tree), []
        for filename in self._computed:
            path = tree.resolve(filename.encode(), follow_last=False)
            entry = tree.get(path)
            if entry and entry.is_file:
                editor.put_content(path, b"", entry)
            else:
                faults.append(f"{filename} is {'not a regular file' if entry else 'not in the image'}")
        if faults:
            raise BuildError(
                "computed file " + "; ".join(faults),
                hint="a computed file takes its mode and owner from a regular file that the image ships",
            )
        return editor.finish()
