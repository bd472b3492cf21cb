"""Runs the packager's clean command, and removes what its `CleanPatterns` match."""

from typing import TYPE_CHECKING

from imaginator.engine.execution.commands import PACKAGER, Commands
from imaginator.engine.steps.step import RecordedStep, Result
from imaginator.image.filter import PathFilter
from imaginator.sandbox.command import Command, Output
from imaginator.sandbox.snapshots.snapshot import Snapshot

if TYPE_CHECKING:
    from imaginator.sandbox.sandbox import Sandbox


class Clean(RecordedStep):
    def __init__(self, commands: Commands) -> None:
        super().__init__("clean")
        self._commands, self._packager = commands, commands.packager

    def inputs(self) -> object:
        return self._packager.clean, self._packager.clean_patterns

    def command(self, before: Snapshot, sandbox: "Sandbox", output: Output) -> Command | None:
        has_work = self._packager.clean and not self._packager.patterns_cover_clean
        if has_work or not self._commands.has_stock_packager(before.tree):
            return self._commands.plain(before.tree, PACKAGER, "clean")
        return None

    def after_command(self, snapshot: Snapshot, sandbox: "Sandbox") -> Snapshot:
        return sandbox.save(PathFilter(self._packager.clean_patterns).apply(snapshot.tree), snapshot)

    def run(self, before: Snapshot, sandbox: "Sandbox", output: Output) -> Result:
        if (command := self.command(before, sandbox, output)) is None:
            return Result(self.after_command(before, sandbox))
        done = sandbox.run(before, command, output)
        return Result(self.after_command(done.snapshot, sandbox), recording=done.recording)
