"""Holds a command to limits, in a cgroup below the builder's own. Either version of cgroups will do."""

import contextlib
import errno
import os
import re
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple, Self

from imaginator.errors import BuildError, SandboxError
from imaginator.sandbox.command import Limits
from imaginator.units import format_size

_HINT = "run it as `systemd-run --scope -p Delegate=yes imaginator ...`, or give its service Delegate=yes"
_LEAF = "imaginator-builder"
_JOIN = 'while [ "$1" != -- ]; do echo 0 >"$1/cgroup.procs" || exit; shift; done; shift; exec "$@"'
_SECONDS_BETWEEN_LOOKS = 0.1
OWN_PROCESS = Path("/proc/self")


class _Home(NamedTuple):
    """Where cgroups with one controller are made."""

    folder: Path
    is_unified: bool


class Cgroup:
    """A context manager. Leaving it raises if a limit was hit, even if the command took no notice.

    Otherwise an image would depend on its builder's limits.
    """

    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self._name = f"imaginator-{os.getpid()}-{os.urandom(4).hex()}"
        self._folders: dict[str, Path] = {}
        self._looked = 0.0

    def __enter__(self) -> Self:
        try:
            for controller, limit in zip(("memory", "pids"), self._limits, strict=True):
                if limit:
                    self._limit(controller, limit)
        except OSError as error:
            self._remove()
            raise SandboxError(f"cannot make a cgroup: {SandboxError.from_os_error(error)}", _HINT) from error
        except SandboxError:
            self._remove()
            raise
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        reached = self._reached()
        self._remove()
        if reached and kind is None:
            raise BuildError(f"reached its limit of {reached}", "StepLimits in the settings raises it")

    def joined_by(self, argv: Sequence[str]) -> list[str]:
        return ["sh", "-c", _JOIN, "sh", *map(str, set(self._folders.values())), "--", *argv]

    def has_hit_a_limit(self) -> bool:
        """It is cheap to ask often."""
        if time.monotonic() - self._looked < _SECONDS_BETWEEN_LOOKS:
            return False
        self._looked = time.monotonic()
        return self._reached() is not None

    def _limit(self, controller: str, limit: int) -> None:
        home = _home_of(controller)
        folder = self._folders[controller] = home.folder / self._name
        folder.mkdir(exist_ok=True)
        if controller == "pids" or home.is_unified:
            (folder / f"{controller}.max").write_text(str(limit))
        else:
            (folder / "memory.limit_in_bytes").write_text(str(limit))
        # The kernel has these only if it counts swap.
        for name, value in (("memory.swap.max", 0), ("memory.memsw.limit_in_bytes", limit)):
            if controller == "memory" and (folder / name).exists():
                (folder / name).write_text(str(value))

    def _reached(self) -> str | None:
        memory, processes = self._folders.get("memory"), self._folders.get("pids")
        if memory and any(_count(memory / it, "oom_kill") for it in ("memory.events", "memory.oom_control")):
            return f"{format_size(self._limits.memory)} of memory"
        if processes and _count(processes / "pids.events", "max"):
            return f"{self._limits.processes} processes"
        return None

    def _remove(self) -> None:
        for folder in set(self._folders.values()):
            for _ in range(100):  # The kernel may still be ending its last processes.
                try:
                    folder.rmdir()
                except OSError as error:
                    if error.errno == errno.EBUSY:
                        time.sleep(0.01)
                        continue
                break


def cgroup_fault(limits: Limits) -> SandboxError | None:
    """Why no cgroup with these limits can be made. Also removes those that killed builders have left."""
    try:
        with Cgroup(limits):
            pass
    except SandboxError as error:
        return error
    for controller in ("memory", "pids"):
        with contextlib.suppress(SandboxError, OSError):
            for folder in _own_cgroup(controller).folder.glob("imaginator-[0-9]*-*"):
                if not Path("/proc", folder.name.split("-")[1]).exists():
                    folder.rmdir()
    return None


def _count(path: Path, event: str) -> int:
    with contextlib.suppress(FileNotFoundError):
        if match := re.search(rf"(?m)^{event} (\d+)$", path.read_text()):
            return int(match[1])
    return 0


def _home_of(controller: str) -> _Home:
    home = _own_cgroup(controller)
    folder, control = home.folder, home.folder / "cgroup.subtree_control"
    if not home.is_unified or controller in control.read_text().split():
        return home
    if controller not in (folder / "cgroup.controllers").read_text().split():
        raise SandboxError(f"the cgroup {folder} has no {controller} controller", _HINT)
    if not _is_delegated(folder):
        raise SandboxError(f"the cgroup {folder} is not delegated to this process", _HINT)
    # In version 2, a cgroup hands a controller down only if it has no processes of its own.
    (folder / _LEAF).mkdir(exist_ok=True)
    for process in (folder / "cgroup.procs").read_text().split():
        with contextlib.suppress(ProcessLookupError):
            (folder / _LEAF / "cgroup.procs").write_text(process)
    control.write_text(f"+{controller}")
    return home


def _is_delegated(folder: Path) -> bool:
    """systemd marks such a cgroup. A container's own is the top of its mount, and yet has a type."""
    for name in ("user.delegate", "trusted.delegate"):
        with contextlib.suppress(OSError):
            return os.getxattr(folder, name) == b"1"
    return os.path.ismount(folder) and (folder / "cgroup.type").exists()


def _own_cgroup(controller: str) -> _Home:
    lines = (line.split(":", 2) for line in (OWN_PROCESS / "cgroup").read_text().splitlines())
    paths = {name: Path(path) for _, names, path in lines for name in names.split(",")}
    is_unified = controller not in paths
    own = paths.get("" if is_unified else controller)
    for line in (OWN_PROCESS / "mountinfo").read_text(errors="surrogateescape").splitlines():
        place, _, source = line.partition(" - ")
        (root, point), (kind, *_, options) = place.split(" ")[3:5], source.split(" ")
        fits = kind == "cgroup2" if is_unified else kind == "cgroup" and controller in options.split(",")
        if fits and own and own.is_relative_to(root):
            folder = point / own.relative_to(root)
            return _Home(folder.parent if folder.name == _LEAF else folder, is_unified)
    raise SandboxError(f"no cgroup file system with a {controller} controller is mounted", _HINT)
