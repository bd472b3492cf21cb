"""The ways to get from one snapshot to the next, whatever the runtime."""

import contextlib
import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

from imaginator.deadline import Deadline
from imaginator.errors import BuildError
from imaginator.image.objects import Digest
from imaginator.image.tree import Tree
from imaginator.sandbox.command import (
    NO_LIMITS,
    Command,
    CommandFailedError,
    HostCommand,
    Limits,
    NoReplayError,
    Output,
)
from imaginator.sandbox.injection import Injection
from imaginator.sandbox.leaks import refuse_leaks
from imaginator.sandbox.network.resolver import with_resolver
from imaginator.sandbox.network.use import NetworkUse
from imaginator.sandbox.runtime import Runtime
from imaginator.sandbox.snapshots.hard_links import rejoin
from imaginator.sandbox.snapshots.scratch import Scratch
from imaginator.sandbox.snapshots.snapshot import Snapshot
from imaginator.sandbox.snapshots.snapshots import Layer, Snapshots

if TYPE_CHECKING:
    from imaginator.image.trace import Lookups
    from imaginator.sandbox.recordings import Recording

MAX_LAYERS = 200  # Their names must fit into one page of mount options.
_MAX_ANSWER = 32 << 20


class FailurePoint(NamedTuple):
    snapshot: Snapshot
    command: Command


class CommandResult(NamedTuple):
    snapshot: Snapshot
    network: NetworkUse
    left_running: tuple[str, ...]
    """The names of the processes that had to be stopped."""
    lookups: "Lookups | None" = None
    recording: str | None = None
    """With this, it can be replayed."""


class Sandbox:
    def __init__(
        self,
        runtime: Runtime,
        snapshots: Snapshots,
        scratch: Scratch,
        deadline: Deadline,
        limits: Limits = NO_LIMITS,
    ) -> None:
        self._limits = limits
        self.cache = snapshots.cache
        self.scratch = scratch
        self.deadline = deadline
        self.keeps_failures = False
        """Whether `failure_point` should hold what the command had done by then."""
        self.failure_point: FailurePoint | None = None
        """Where to look into a failure: at the last command that failed, unless the owner has moved on."""
        self._runtime = runtime
        self._snapshots = snapshots

    def find(self, digest: Digest) -> Snapshot | None:
        return self._snapshots.find(digest)

    def save(self, tree: Tree, base: Snapshot | None = None) -> Snapshot:
        """Makes a snapshot of the tree, writing only what differs from `base`."""
        if base and base.tree.root == tree.root:
            return base
        if known := self.find(tree.digest):
            return known
        if base is None:
            return self._flat(tree)
        return self._add(base, self._runtime.write(base.tree, tree, self.deadline), tree)

    def run(self, snapshot: Snapshot, command: Command, output: Output) -> CommandResult:
        ready, injection = self._prepare(snapshot, command._replace(keep_failure=self.keeps_failures))
        try:
            layer, tree, conduct = self._runtime.run(snapshot, ready, injection, output, self.deadline)
        except CommandFailedError as error:
            self.failure_point = FailurePoint(snapshot, command)
            with contextlib.suppress(BuildError):  # With a secret in them, its changes are not kept.
                if error.changes:
                    self.failure_point = FailurePoint(
                        self._keep(snapshot, command, injection, *error.changes), command
                    )
            raise
        if conduct.lookups is None or layer.changeset is None:
            return CommandResult(self._keep(snapshot, command, injection, layer, tree), *conduct)
        from imaginator.sandbox.recordings import record

        refuse_leaks(command.forbidden, snapshot.tree, tree, layer, self.deadline)
        recording = record(
            self.cache, snapshot.tree, command, injection, conduct.lookups, layer, layer.changeset
        )
        return CommandResult(self._stack(snapshot, recording, injection), *conduct, recording.key)

    def replay(self, snapshot: Snapshot, command: Command, keys: Sequence[str]) -> tuple[str, Snapshot]:
        """The first of these recordings that holds here, and what the command would give."""
        from imaginator.sandbox.recordings import find_recording

        if not self._runtime.is_watched():
            raise NoReplayError("the snapshot before it changed")
        recording = find_recording(self.cache, keys, snapshot, command)
        return recording.key, self._stack(snapshot, recording, self._prepare(snapshot, command)[1])

    def interact(self, snapshot: Snapshot, command: Command) -> int:
        """Runs a command for the user, and drops its changes."""
        return self._runtime.interact(snapshot, *self._prepare(snapshot, command))

    def run_and_discard(
        self, snapshot: Snapshot, command: Command, output: Output, deadline: Deadline
    ) -> None:
        """Runs a command whose changes are dropped."""
        try:
            with deadline.paused():
                ready, injection = self._prepare(snapshot, command)
            self._runtime.run_and_discard(snapshot, ready, injection, output, deadline, None)
        except BuildError:
            self.failure_point = FailurePoint(snapshot, command)
            raise

    def capture_output(self, snapshot: Snapshot, command: Command, output: Output) -> str:
        """Returns the stdout of a command whose changes are dropped."""
        command, injection = self._prepare(snapshot, command)
        with open(self.scratch.new_directory() / "stdout", "w+b") as answer:
            self._runtime.run_and_discard(
                snapshot, command, injection, output, self.deadline, answer.fileno()
            )
            answer.seek(0)
            text = answer.read(_MAX_ANSWER + 1)
        if len(text) > _MAX_ANSWER:
            raise BuildError(f"printed more than {_MAX_ANSWER >> 20} MiB")
        return text.decode(errors="replace")

    def bootstrap(self, command: HostCommand, output: Output) -> Snapshot:
        command = command._replace(environment=_in_utf_8(command.environment), limits=self._limits)
        layer, tree = self._runtime.bootstrap(command, output, self.deadline)
        return self.find(tree.digest) or self._snapshots.add(None, layer, tree)

    def _prepare(self, snapshot: Snapshot, command: Command) -> tuple[Command, Injection]:
        command = command._replace(environment=_in_utf_8(command.environment), limits=self._limits)
        if command.resolver:
            command = with_resolver(command, snapshot.tree, self._runtime.resolver(self.deadline))
        return command, Injection(snapshot.tree, command)

    def _keep(
        self, snapshot: Snapshot, command: Command, injection: Injection, layer: Layer, tree: Tree
    ) -> Snapshot:
        if tree.root == snapshot.tree.root:
            return snapshot
        refuse_leaks(command.forbidden, snapshot.tree, tree, layer, self.deadline)
        changed = self.find(tree.digest) or self._add(snapshot, layer, tree)
        return self.save(
            injection.take_back(rejoin(snapshot.tree, layer.changeset, layer.copies, changed.tree)), changed
        )

    def _stack(self, base: Snapshot, recording: "Recording", injection: Injection) -> Snapshot:
        """The recording's layer, and on that one with what the builder makes of the command's changes."""
        changeset = recording.changeset
        applied = changeset.apply(base.tree)
        tree = changeset.with_mtimes_of(
            base.tree, rejoin(base.tree, changeset, recording.link_copies, applied)
        )
        tree = injection.take_back(tree, recording.stand_ins)
        if tree.root == base.tree.root:
            return base
        if known := self.find(tree.digest):
            return known
        layer = self._runtime.write(applied, tree, self.deadline)
        layer.add_directories(base.tree, tree)
        return self._add(Snapshot(applied, (recording.layer, *base.layers)), layer, tree)

    def _add(self, base: Snapshot, layer: Layer, tree: Tree) -> Snapshot:
        snapshot = self._snapshots.add(base, layer, tree)
        return snapshot if len(snapshot.layers) < MAX_LAYERS else self._flat(snapshot.tree)

    def _flat(self, tree: Tree) -> Snapshot:
        return self._snapshots.add(None, self._runtime.write(Tree.empty(), tree, self.deadline), tree)


def _in_utf_8(environment: Mapping[str, str]) -> dict[str, str]:
    """So that `os.fsencode` gives UTF-8, also in a program that uses the library in another locale."""
    return {name: os.fsdecode(value.encode(errors="surrogateescape")) for name, value in environment.items()}
