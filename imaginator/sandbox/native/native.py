"""The runtime that needs no daemon: bubblewrap in private namespaces, on overlays or else on copies."""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from imaginator.deadline import Deadline
from imaginator.errors import SandboxError
from imaginator.image.tree import Tree
from imaginator.sandbox import host, privileges
from imaginator.sandbox.command import Command, CommandFailedError, Conduct, HostCommand, Limits, Output
from imaginator.sandbox.emulation import check_emulation
from imaginator.sandbox.injection import Injection
from imaginator.sandbox.native import bubblewrap, probes, user_namespace
from imaginator.sandbox.native.copies import Copies
from imaginator.sandbox.native.overlays import Overlays
from imaginator.sandbox.network.resolver import behind_slirp, builders_resolver
from imaginator.sandbox.network.use import UNUSED, UNWATCHED
from imaginator.sandbox.snapshots.cache import Cache
from imaginator.sandbox.snapshots.scratch import Scratch
from imaginator.sandbox.snapshots.snapshot import Snapshot
from imaginator.sandbox.snapshots.snapshots import Layer
from imaginator.sandbox.supervisor import Start, start_here

if TYPE_CHECKING:
    from imaginator.sandbox.native.lookup_watcher import LookupWatcher
    from imaginator.sandbox.network.private import PrivateNetwork


class NativeFactory:
    """The process must be root already: see `privileges.become_root`."""

    def __init__(self, cache_directory: Path) -> None:
        for program, package in privileges.PROGRAMS.items():
            privileges.require_program(program, package)
        self._rootless = user_namespace.is_inside()
        self._cache_directory = cache_directory
        self._lock = threading.Lock()
        self.overlay_fault = probes.overlay_fault(cache_directory, self._rootless)
        """Why snapshots are copies. None if they are overlays."""
        self.layer_format = (
            "objects" if self.overlay_fault else "overlay-user" if self._rootless else "overlay"
        )
        self.description = "the native runtime" + (" without root" if self._rootless else "")
        if self.overlay_fault:
            self.description += f", on copies of snapshots ({self.overlay_fault})"

    def runtime(self, cache: Cache, scratch: Scratch, arch: str) -> "NativeRuntime":
        roots = (
            Copies(scratch) if self.overlay_fault else Overlays(cache, scratch, arch, rootless=self._rootless)
        )
        return NativeRuntime(roots, scratch, arch, self.network_fault, self.watch_fault)

    def network_fault(self) -> SandboxError | None:
        """Why commands share the builder's network. None if each has its own."""
        with self._lock:
            return self._network_fault

    @functools.cached_property
    def _network_fault(self) -> SandboxError | None:
        return probes.network_fault(self._cache_directory)

    def watch_fault(self) -> SandboxError | None:
        """Why it cannot be seen which files a command looks at. None if it can."""
        with self._lock:
            return self._watch_fault

    @functools.cached_property
    def _watch_fault(self) -> SandboxError | None:
        if self.overlay_fault:
            return SandboxError("snapshots are copies")
        return probes.watch_fault(self._cache_directory, self._rootless)

    def limits_fault(self, limits: Limits) -> SandboxError | None:
        from imaginator.sandbox.native.cgroups import cgroup_fault

        return cgroup_fault(limits)

    def clear_leftovers(self) -> None:
        """Its namespaces die with their builder."""

    def close(self) -> None:
        """It holds nothing."""


class NativeRuntime:
    def __init__(
        self,
        roots: Overlays | Copies,
        scratch: Scratch,
        arch: str,
        network_fault: Callable[[], SandboxError | None],
        watch_fault: Callable[[], SandboxError | None],
    ) -> None:
        self._watch_fault = watch_fault
        self._roots = roots
        self._network_fault = network_fault
        self._scratch = scratch
        check_emulation(arch)

    def write(self, base: Tree, tree: Tree, deadline: Deadline) -> Layer:
        return self._roots.write(base, tree, deadline)

    def resolver(self, deadline: Deadline) -> bytes:
        return builders_resolver() if self._network_fault() else behind_slirp(builders_resolver())

    def run(
        self, snapshot: Snapshot, command: Command, injection: Injection, output: Output, deadline: Deadline
    ) -> tuple[Layer, Tree, Conduct]:
        with self._watched_root(snapshot, command, injection, deadline) as (root, watcher):
            try:
                with (
                    self._network(command.network, command.host_ports) as (start, network),
                    watcher or contextlib.nullcontext(),
                ):
                    start = watcher.before(start) if watcher else start
                    left = bubblewrap.run(root, command, injection, output, deadline, start, is_kept=True)
                    use = network.use() if network else UNWATCHED if command.network else UNUSED
            except CommandFailedError as error:
                error.changes = root.read_changes() if command.keep_failure else None
                raise
            return *root.read_changes(), Conduct(use, left, watcher.lookups() if watcher else None)

    def is_watched(self) -> bool:
        return self._watch_fault() is None

    def run_and_discard(
        self,
        snapshot: Snapshot,
        command: Command,
        injection: Injection,
        output: Output,
        deadline: Deadline,
        stdout: int | None,
    ) -> None:
        with contextlib.ExitStack() as stack:
            with deadline.paused():  # A test's time is not for copying its root.
                root = stack.enter_context(self._roots.root(snapshot, injection, deadline))
                start, network = stack.enter_context(self._network(command.network, command.host_ports))
            try:
                bubblewrap.run(root, command, injection, output, deadline, start, stdout)
            except CommandFailedError as error:
                if network and (ports := network.refused_ports()):
                    error.hint = (
                        f"a test has a loopback of its own; if it should reach port {ports[0]} "
                        "of the builder's, list that under HostPorts"
                    )
                raise

    def interact(self, snapshot: Snapshot, command: Command, injection: Injection) -> int:
        with (
            self._roots.root(snapshot, injection, Deadline()) as root,
            self._network(command.network, command.host_ports) as (start, _),
        ):
            return bubblewrap.interact(root, command, injection, start)

    def bootstrap(self, command: HostCommand, output: Output, deadline: Deadline) -> tuple[Layer, Tree]:
        with self._network(True, None) as (start, _):
            resolver = self.resolver(deadline)
            directory = host.fill_directory(command, self._scratch, output, deadline, start, resolver)
        return self._roots.adopt(directory, deadline)

    def close(self) -> None:
        """All that it makes is in the scratch directory."""

    @contextlib.contextmanager
    def _watched_root(
        self, snapshot: Snapshot, command: Command, injection: Injection, deadline: Deadline
    ) -> Iterator[tuple[bubblewrap.SandboxRoot, "LookupWatcher | None"]]:
        if isinstance(self._roots, Copies) or self._watch_fault():
            with self._roots.root(snapshot, injection, deadline) as root:
                yield root, None
            return
        from imaginator.sandbox.native.lookup_watcher import LookupWatcher

        place, program = self._scratch.new_directory(), injection.tree.resolve(os.fsencode(command.argv[0]))
        with self._roots.root(snapshot, injection, deadline, place, one_device=command.one_device) as root:
            yield (
                root,
                LookupWatcher(
                    injection.tree, place, injection.mounts, program, rootless=self._roots.rootless
                ),
            )

    @contextlib.contextmanager
    def _network(
        self, is_wanted: bool, host_ports: Collection[int] | None
    ) -> Iterator[tuple[Start, "PrivateNetwork | None"]]:
        if not is_wanted or self._network_fault():
            yield start_here, None
            return
        from imaginator.sandbox.network.private import PrivateNetwork

        with PrivateNetwork(host_ports) as network:
            yield network.start, network
