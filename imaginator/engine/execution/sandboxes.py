"""Gives each stream's build a sandbox. The runtime and the cache are opened when the first one is needed."""

import contextlib
import errno
import functools
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Self

from imaginator.deadline import Deadline
from imaginator.engine.progress.events import Listener, ProblemFound
from imaginator.engine.secrets.secret_files import clear_leftover_secrets
from imaginator.errors import BuildError, ImaginatorError, Problem, SandboxError, StoreError
from imaginator.filesystem.atomic_file import lack_of_room
from imaginator.sandbox.command import NO_LIMITS, Limits
from imaginator.sandbox.runtimes import LAYER_FORMATS, gain_privileges, open_runtime_factory
from imaginator.sandbox.snapshots.scratch import ScratchSpace, leases_in

if TYPE_CHECKING:
    from imaginator.sandbox.runtime import RuntimeFactory
    from imaginator.sandbox.sandbox import Sandbox
    from imaginator.sandbox.snapshots.cache import Cache


class Sandboxes:
    """Threads share it."""

    def __init__(
        self,
        runtime: str | None,
        cache_directory: Path,
        size_limit: int,
        emit: Listener,
        step_limits: tuple[int, int] = NO_LIMITS,
    ) -> None:
        self._step_limits = Limits(*step_limits)
        self.cache_directory = cache_directory.absolute()
        self._runtime = runtime
        self._size_limit = size_limit
        self._emit = emit
        self._opening = threading.Lock()
        self._opened: tuple[RuntimeFactory, Cache] | None = None
        self._fault: SandboxError | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for part in self._opened or ():
            part.close()

    @contextlib.contextmanager
    def open(self, arch: str, deadline: Deadline, made_since: float = 0) -> Iterator["Sandbox"]:
        """What it uses stays in the cache until it ends. It finds no snapshot from before `made_since`."""
        from imaginator.sandbox.sandbox import Sandbox
        from imaginator.sandbox.snapshots.snapshots import Snapshots

        factory, cache = self._open()
        try:
            with (
                cache.scratch.lease() as scratch,
                contextlib.closing(factory.runtime(cache, scratch, arch)) as runtime,
            ):
                yield Sandbox(runtime, Snapshots(cache, made_since), scratch, deadline, self._step_limits)
        finally:
            cache.trim()

    def clear_leftovers(self) -> None:
        """Removes what killed runs have left. Call it before any thread starts."""
        _ = self._privilege_fault
        spaces = (self.cache_directory / name / "scratch" for name in LAYER_FORMATS)
        for space in filter(leases_in, spaces):
            with contextlib.suppress(SandboxError):
                self._open()  # Which clears what is left in Docker's daemon.
            ScratchSpace(space).clear_leftovers()
        clear_leftover_secrets()

    def explained(self, error: ImaginatorError | OSError) -> ImaginatorError:
        """The store raises errors of its own, so a full disk is that of the cache."""
        if isinstance(error, StoreError):
            return error
        cause = error if isinstance(error, OSError) else error.__cause__
        hint = "free some space, lower BuildCacheSizeLimit, or choose another disk with --cache-dir"
        if isinstance(cause, OSError) and cause.errno in (errno.ENOSPC, errno.EDQUOT):
            return BuildError(f"cannot write to the cache {self.cache_directory}: {cause.strerror}", hint)
        own = error if isinstance(error, ImaginatorError) else BuildError.from_os_error(error)
        # A command, or a mount, does not say why it failed.
        if own.hint != hint and (full := lack_of_room(self.cache_directory)):
            own.message += f"; the cache {self.cache_directory} is full: {full.strerror}"
            own.hint = hint
        return own

    @functools.cached_property
    def _privilege_fault(self) -> SandboxError | None:
        """Left until the project is loaded: inside a user namespace, ssh would look for root's keys."""
        return gain_privileges()

    def _open(self) -> tuple["RuntimeFactory", "Cache"]:
        from imaginator.sandbox.snapshots.cache import Cache

        with self._opening:
            if self._fault:
                raise self._fault
            if self._opened is None:
                try:
                    factory, remark = open_runtime_factory(
                        self._runtime, self.cache_directory, self._privilege_fault
                    )
                except SandboxError as error:
                    self._fault = error
                    raise
                if remark:
                    self._emit(ProblemFound(Problem(None, remark, warning=True)))
                if any(self._step_limits) and (fault := factory.limits_fault(self._step_limits)):
                    message = f"StepLimits do not apply: {fault.message}"
                    self._emit(ProblemFound(Problem(None, message, fault.hint, warning=True)))
                    self._step_limits = NO_LIMITS
                factory.clear_leftovers()
                self._opened = factory, Cache(self.cache_directory / factory.layer_format, self._size_limit)
            return self._opened
