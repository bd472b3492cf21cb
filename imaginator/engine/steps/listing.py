"""Asks the packager which packages the image has."""

from typing import TYPE_CHECKING

from imaginator.engine.cache.keys import key_of
from imaginator.engine.execution.commands import Commands
from imaginator.engine.repositories.listing import list_packages
from imaginator.engine.steps.step import Assembly, Result, Step
from imaginator.image.record import Package
from imaginator.image.tree import Tree
from imaginator.sandbox.command import Output
from imaginator.sandbox.snapshots.snapshot import Snapshot

if TYPE_CHECKING:
    from imaginator.sandbox.sandbox import Sandbox


class ListPackages(Step):
    """Its note is the list."""

    only_looks = True

    def __init__(self, commands: Commands) -> None:
        super().__init__("list packages")
        self._commands, self._packager = commands, commands.packager

    def inputs(self) -> object:
        return self._packager.list, self._packager.size_multiplier

    def reads(self, tree: Tree) -> str:
        if not self._packager.list_reads or not self._commands.has_stock_packager(tree):
            return super().reads(tree)
        entries = (tree.find(path.encode()) for path in self._packager.list_reads)
        return key_of([entry and (entry.mode, entry.content or entry.digest) for entry in entries])

    def run(self, before: Snapshot, sandbox: "Sandbox", output: Output) -> Result:
        return Result(before, list_packages(before, self._commands, sandbox, output))

    def advanced(self, image: Assembly, result: Result) -> Assembly:
        return image._replace(packages=tuple(Package(*fields) for fields in result.note))
