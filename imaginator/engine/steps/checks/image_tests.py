"""Runs the image's tests, all at once, each in a sandbox of its own that is thrown away."""

import os
import time
from collections import deque
from typing import TYPE_CHECKING, NamedTuple

from imaginator.engine.execution.commands import Commands
from imaginator.engine.steps.step import Assembly, Result, Step
from imaginator.errors import BuildError, SandboxError, TimeLimitError
from imaginator.image import paths
from imaginator.image.editor import TreeEditor
from imaginator.image.filter import PathFilter
from imaginator.image.tree import Tree
from imaginator.parallel import map_in_threads
from imaginator.sandbox.command import CommandFailedError, Output
from imaginator.sandbox.snapshots.snapshot import Snapshot
from imaginator.units import format_duration

if TYPE_CHECKING:
    from imaginator.sandbox.sandbox import Sandbox

FOLDER = "/tests"
MAX_CONCURRENT_TESTS = 64
_KEPT_LINES = 1000


def find_tests(tree: Tree) -> list[bytes]:
    top = tree.resolve(FOLDER.encode())
    return [path for path, entry in tree.walk(top) if entry.is_file and entry.mode & 0o111 and path != top]


def _tree_to_test(unfiltered: Tree, shipped: Tree, filter_lines: tuple[str, ...]) -> Tree:
    """The image as it ships, with the tests put back. A keep-only filter seldom leaves a shell."""
    if PathFilter(filter_lines).keeps_only:
        return unfiltered
    top = unfiltered.resolve(FOLDER.encode())
    tests, kept = unfiltered.get(top), shipped.get(top)
    if tests is None or (kept and kept.content == tests.content):
        return shipped
    editor = TreeEditor(shipped)
    editor.graft(editor.make_way(FOLDER.encode()), unfiltered, top)
    return editor.finish()


class _Outcome(NamedTuple):
    path: str
    lines: deque[str]
    seconds: float
    error: BuildError | SandboxError | None

    def report(self) -> list[str]:
        verdict = self.error.message if self.error else f"passed in {format_duration(self.seconds)}"
        return [*(f"{self.path}: {line}" for line in self.lines), f"{self.path} {verdict}"]


class RunTests(Step):
    only_looks = True

    def __init__(
        self, commands: Commands, filter_lines: tuple[str, ...], timeout: float, *, network: bool
    ) -> None:
        super().__init__("test")
        self._commands = commands
        self._filter_lines = filter_lines
        self._timeout = timeout
        self._network = network

    def inputs(self) -> object:
        ports = sorted(self._commands.host_ports) if self._network else []
        return self._timeout, self._network, *ports

    def subject(self, image: Assembly, sandbox: "Sandbox") -> Snapshot | None:
        shipped, unfiltered = image.snapshot, (image.unfiltered or image.snapshot).tree
        if not find_tests(unfiltered):
            return None
        return sandbox.save(_tree_to_test(unfiltered, shipped.tree, self._filter_lines), shipped)

    def run(self, before: Snapshot, sandbox: "Sandbox", output: Output) -> Result:
        tests = find_tests(before.tree)
        outcomes = list(
            map_in_threads(lambda path: self._run_one(path, before, sandbox), tests, MAX_CONCURRENT_TESTS)
        )
        for outcome in outcomes:
            for line in outcome.report():
                output(line)
        if failed := [outcome for outcome in outcomes if outcome.error]:
            names = ", ".join(outcome.path for outcome in failed)
            hint = next(
                (outcome.error.hint for outcome in failed if outcome.error and outcome.error.hint), None
            )
            error = BuildError(f"{len(failed)} of {len(outcomes)} tests failed: {names}", hint)
            error.output = tuple(line for outcome in failed[:5] for line in outcome.report()[-10:])
            raise error
        return Result(before)

    def _run_one(self, path: bytes, snapshot: Snapshot, sandbox: "Sandbox") -> _Outcome:
        started = time.monotonic()
        error: BuildError | SandboxError | None = None
        lines: deque[str] = deque(maxlen=_KEPT_LINES)
        command = self._commands.test(snapshot.tree, os.fsdecode(path), network=self._network)
        deadline = sandbox.deadline.within(self._timeout, "", "TestTimeout in the manifest raises the limit")
        try:
            sandbox.run_and_discard(snapshot, command, lines.append, deadline)
        except (CommandFailedError, SandboxError) as failure:
            error = failure
        except TimeLimitError as failure:
            sandbox.deadline.check()
            error = TimeLimitError(failure.message.strip(), failure.hint)
        return _Outcome(paths.shown(path), lines, time.monotonic() - started, error)
