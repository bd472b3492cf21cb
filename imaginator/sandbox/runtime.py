"""What a runtime must do. It decides how layers are kept and how a command is confined."""

from typing import Protocol

from imaginator.deadline import Deadline
from imaginator.errors import SandboxError
from imaginator.image.tree import Tree
from imaginator.sandbox.command import Command, Conduct, HostCommand, Limits, Output
from imaginator.sandbox.injection import Injection
from imaginator.sandbox.snapshots.cache import Cache
from imaginator.sandbox.snapshots.scratch import Scratch
from imaginator.sandbox.snapshots.snapshot import Snapshot
from imaginator.sandbox.snapshots.snapshots import Layer


class Runtime(Protocol):
    """Serves one build. A command that fails raises `CommandFailedError`."""

    def write(self, base: Tree, tree: Tree, deadline: Deadline) -> Layer:
        """The layer that turns `base` into `tree`."""

    def is_watched(self) -> bool:
        """Whether `run` tells where a command looked."""

    def resolver(self, deadline: Deadline) -> bytes:
        """A resolv.conf that works in its commands."""

    def run(
        self, snapshot: Snapshot, command: Command, injection: Injection, output: Output, deadline: Deadline
    ) -> tuple[Layer, Tree, Conduct]:
        """The command's changes, applied to the snapshot's tree without the injected files."""

    def run_and_discard(
        self,
        snapshot: Snapshot,
        command: Command,
        injection: Injection,
        output: Output,
        deadline: Deadline,
        stdout: int | None,
    ) -> None:
        """Runs the command and drops its changes. Several may run at once."""

    def interact(self, snapshot: Snapshot, command: Command, injection: Injection) -> int:
        """Runs the command on our own stdin and stdout, drops its changes and returns its status."""

    def bootstrap(self, command: HostCommand, output: Output, deadline: Deadline) -> tuple[Layer, Tree]: ...

    def close(self) -> None:
        """Removes whatever it has made outside the scratch directory."""


class RuntimeFactory(Protocol):
    """Where a run's commands run. Threads share it."""

    description: str
    """For people: what it is, and why it was chosen if that was not the first choice."""
    layer_format: str
    """Names its folder of the cache."""

    def runtime(self, cache: Cache, scratch: Scratch, arch: str) -> Runtime: ...

    def limits_fault(self, limits: Limits) -> SandboxError | None:
        """Why commands cannot be held to these. None if they can."""

    def clear_leftovers(self) -> None:
        """Removes what killed builds have left outside the scratch space."""

    def close(self) -> None: ...
