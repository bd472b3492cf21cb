"""Checks all that a build needs of this machine."""

import enum
import functools
import importlib
import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from imaginator.errors import ImaginatorError, SandboxError
from imaginator.manifest.names import host_arch
from imaginator.sandbox import privileges
from imaginator.sandbox.emulation import check_emulation
from imaginator.sandbox.native import user_namespace
from imaginator.sandbox.native.native import NativeFactory
from imaginator.sandbox.runtimes import RUNTIMES
from imaginator.store.store import Store
from imaginator.units import format_size

_LITTLE_SPACE = 2_000_000_000  # A Debian chain takes about one.
_SHARED_NETWORK = "commands share this machine's ports, and always count as having used the network"
_NO_REPLAY = "any edit reruns all the steps after it"
_OPTIONAL_PROGRAMS = {"git": "manifests in git", "mmdebstrap": "the Debian and Ubuntu definitions"}


class CheckState(enum.StrEnum):
    OK = "ok"
    NOTE = "note"
    """Builds work, but not all, or not as well as they could."""
    FAULT = "fault"


class Check(NamedTuple):
    subject: str
    state: CheckState
    finding: str
    remedy: str | None = None


def examine(
    store_directory: Path, cache_directory: Path, runtime: str | None, arch: str | None
) -> list[Check]:
    """A runtime that does not work is a fault only if it was asked for, or if no other works."""
    directories = [
        _check("store", lambda: _store(store_directory), CheckState.FAULT),
        _check("cache", lambda: _directory("cache", cache_directory), CheckState.FAULT),
    ]
    found = {name: list(_runtime(name, cache_directory)) for name in ([runtime] if runtime else RUNTIMES)}
    runtimes = [check for checks in found.values() for check in checks]
    if any(all(check.state is not CheckState.FAULT for check in checks) for checks in found.values()):
        runtimes = [
            check._replace(state=CheckState.NOTE) if check.state is CheckState.FAULT else check
            for check in runtimes
        ]
    foreign = arch or ("amd64" if host_arch() == "arm64" else "arm64")
    emulation = _check(
        foreign,
        lambda: _emulation(foreign),
        CheckState.FAULT if arch and "native" in found else CheckState.NOTE,
    )
    return [*runtimes, *_optional_programs(), emulation, *directories]


def _check(subject: str, look: Callable[[], Check | str], on_error: CheckState) -> Check:
    try:
        found = look()
    except ImaginatorError as error:
        return Check(subject, on_error, error.message, error.hint)
    except OSError as error:
        remedy = "check its permissions, or choose another with --store or --cache-dir"
        return Check(subject, on_error, ImaginatorError.from_os_error(error).message, remedy)
    return found if isinstance(found, Check) else Check(subject, CheckState.OK, found)


def _runtime(name: str, cache_directory: Path) -> Iterator[Check]:
    """Opening a runtime is its check. The native one needs several things, and each gets a line."""
    if name != "native":
        yield (opened := _check(name, lambda: _opened(name, cache_directory), CheckState.FAULT))
        if opened.state is CheckState.OK:
            yield Check(
                f"{name} replay",
                CheckState.NOTE,
                f"{_NO_REPLAY}, and every script expires with the source age: {name} cannot be watched",
                "use the native runtime to reuse more",
            )
        return
    basics = [
        _check(name, functools.partial(_program, name), CheckState.FAULT) for name in privileges.PROGRAMS
    ]
    basics.append(_check("root", _root, CheckState.FAULT))
    yield from basics
    if all(check.state is CheckState.OK for check in basics):
        yield (sandbox := _check("sandbox", lambda: _sandbox(cache_directory), CheckState.FAULT))
        if sandbox.state is not CheckState.FAULT:
            yield _check("network", lambda: _network(cache_directory), CheckState.NOTE)
            yield _check("replay", lambda: _replay(cache_directory), CheckState.NOTE)


def _program(name: str) -> str:
    privileges.require_program(name, privileges.PROGRAMS[name])
    return "installed"


def _root() -> str:
    privileges.become_root()
    return "in a user namespace, with subordinate ids" if user_namespace.is_inside() else "running as root"


def _sandbox(cache_directory: Path) -> Check:
    factory = NativeFactory(cache_directory)
    if factory.overlay_fault is None:
        return Check("sandbox", CheckState.OK, "bubblewrap and overlayfs work")
    remedy = "for faster builds, put --cache-dir on ext4, xfs or btrfs (in a container, on a volume)"
    return Check("sandbox", CheckState.NOTE, f"snapshots are copies: {factory.overlay_fault}", remedy)


def _network(cache_directory: Path) -> str:
    if fault := NativeFactory(cache_directory).network_fault():
        raise SandboxError(f"{_SHARED_NETWORK}: {fault.message}", fault.hint)
    return "each command has its own, through slirp4netns"


def _replay(cache_directory: Path) -> str:
    if fault := NativeFactory(cache_directory).watch_fault():
        raise SandboxError(f"{_NO_REPLAY}: {fault.message}", fault.hint)
    return "FUSE shows which files a step looks at, so other edits do not rerun it"


def _opened(runtime: str, cache_directory: Path) -> str:
    factory, _ = importlib.import_module(RUNTIMES[runtime]).open_factory(cache_directory, None)
    factory.close()
    return str(factory.description)


def _optional_programs() -> Iterator[Check]:
    for name, purpose in _OPTIONAL_PROGRAMS.items():
        if shutil.which(name):
            yield Check(name, CheckState.OK, "installed")
        else:
            yield Check(
                name, CheckState.NOTE, f"not installed; {purpose} need it", f"sudo apt-get install {name}"
            )


def _emulation(arch: str) -> str:
    check_emulation(arch)
    return "its programs run here"


def _store(path: Path) -> Check:
    Store(path, create=False).close()
    return _directory("store", path)


def _directory(subject: str, path: Path) -> Check:
    existing = next(place for place in (path.absolute(), *path.absolute().parents) if os.path.lexists(place))
    try:
        tempfile.TemporaryFile(dir=existing).close()
    except OSError as error:
        option = "--store" if subject == "store" else "--cache-dir"
        raise SandboxError(
            f"cannot write in {existing}: {error.strerror}", f"choose another with {option}"
        ) from error
    free = shutil.disk_usage(existing).free
    finding = f"{path}, {format_size(free)} free"
    return (
        Check(subject, CheckState.OK, finding)
        if free > _LITTLE_SPACE
        else Check(subject, CheckState.NOTE, finding, "free some")
    )
