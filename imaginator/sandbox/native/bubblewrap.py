"""Confines one command with bubblewrap."""

import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO, NamedTuple

from imaginator.deadline import Deadline
from imaginator.errors import SandboxError
from imaginator.image.tree import Tree
from imaginator.sandbox.command import SYSTEM_PATH, Command, CommandFailedError, Output
from imaginator.sandbox.host import DOCTOR_HINT, HOSTNAME
from imaginator.sandbox.injection import CONSOLE, DEVICES, Injection
from imaginator.sandbox.processes import Leftovers
from imaginator.sandbox.snapshots.snapshots import Layer
from imaginator.sandbox.supervisor import Start, high_descriptor, supervise, supervise_interactively

# Docker's defaults. NET_RAW is added only where the network is the step's own.
CAPABILITIES = (
    *("AUDIT_WRITE", "CHOWN", "DAC_OVERRIDE", "FOWNER", "FSETID", "KILL", "MKNOD", "NET_BIND_SERVICE"),
    *("SETFCAP", "SETGID", "SETPCAP", "SETUID", "SYS_CHROOT"),
)
# These obey uid 0 without any capability. bubblewrap covers only those that pass its own test for writing.
_READ_ONLY = ("/proc/sys", "/proc/sysrq-trigger", "/proc/irq", "/proc/bus", "/proc/fs", "/proc/acpi")
_HIDDEN = ("/proc/keys", "/proc/timer_list")
# The newer mount API takes only 256 bytes for an option.
HOST_ENVIRONMENT = {"PATH": SYSTEM_PATH, "LIBMOUNT_FORCE_MOUNT2": "always"}
# The sandbox's devices are the host's own nodes. Read-only, they still work, but refuse chmod and chown.
_MOUNT = """
[ -z "$1" ] || mount -n -t overlay -o "$1" overlay "$2" || exit
shift 2
mount -n --rbind -o ro /dev /dev || exit
"""
_NEW_TERMINALS = "mount -n -t devpts -o newinstance,ptmxmode=0666,mode=620 devpts /dev/pts || exit\n"
_RUN = 'exec bwrap "$@"'
# bubblewrap ends with the command, but keeps that pipe open until the sandbox's last process has ended.
_RUN_AND_OUTLAST = 'exec 6>&1; bwrap --sync-fd 5 "$@" 5>&1 1>&6 6>&- | read -r _'


class SandboxRoot(NamedTuple):
    """A snapshot and its injected files, ready for one command."""

    directory: Path
    overlay: tuple[Path, str] | None
    """If it must be mounted first: the directory that the options' paths start from, and the options."""
    read_changes: Callable[[], tuple[Layer, Tree]]


def run(
    root: SandboxRoot,
    command: Command,
    injection: Injection,
    output: Output,
    deadline: Deadline,
    start: Start,
    stdout: int | None = None,
    *,
    is_kept: bool = False,
) -> tuple[str, ...]:
    """If its changes are kept, the processes that it leaves get time to stop. Returns their names."""
    leftovers: Leftovers | None = None

    def may_go_on() -> bool:
        nonlocal leftovers
        if leftovers is None and "exit-code" in (fields := _fields(report)):
            if fields["exit-code"] != 0:
                return False
            leftovers = Leftovers(fields["pid-namespace"])
        return leftovers is None or leftovers.press()

    with _memory_file(_options(root, command, injection)) as options, _memory_file(b"") as report:
        more = ("--new-session", "--json-status-fd", str(report.fileno()))
        script = _NEW_TERMINALS + (_RUN_AND_OUTLAST if is_kept else _RUN)
        argv, directory = _argv(root, command, options, script, *more)
        descriptors = (options.fileno(), report.fileno())
        supervise(
            argv,
            output,
            deadline,
            directory=directory,
            environment=HOST_ENVIRONMENT,
            stdout=stdout,
            descriptors=descriptors,
            start=start,
            limits=command.limits,
            may_go_on=may_go_on if is_kept else lambda: True,
        )
        fields = _fields(report)
    if "child-pid" not in fields:
        raise SandboxError("the sandbox could not be set up", DOCTOR_HINT)
    # There is an exit code only if the command was started.
    if fields.get("exit-code") != 0:
        raise CommandFailedError(fields.get("exit-code"))
    return leftovers.names if leftovers else ()


def interact(root: SandboxRoot, command: Command, injection: Injection, start: Start) -> int:
    with _memory_file(_options(root, command, injection, is_interactive=True)) as options:
        argv, directory = _argv(root, command, options, _RUN)
        return supervise_interactively(
            argv,
            directory=directory,
            environment=HOST_ENVIRONMENT,
            descriptors=[options.fileno()],
            start=start,
        )


def _argv(
    root: SandboxRoot, command: Command, options: BinaryIO, run: str, *more: str
) -> tuple[list[str], Path]:
    directory, overlay = root.overlay or (root.directory, "")
    wrapper = ["sh", "-c", _MOUNT + run, "sh", overlay, str(root.directory)]
    return [*wrapper, "--args", str(options.fileno()), *more, "--", *command.argv], directory


def _fields(report: BinaryIO) -> dict[str, int]:
    """What bubblewrap has reported so far."""
    *lines, _ = os.pread(report.fileno(), 4096, 0).split(b"\n")
    return {key: value for line in lines for key, value in json.loads(line).items()}


def _memory_file(content: bytes) -> BinaryIO:
    file = high_descriptor(os.memfd_create("imaginator"), "r+b")
    file.write(content)
    file.seek(0)
    return file


def _options(
    root: SandboxRoot, command: Command, injection: Injection, *, is_interactive: bool = False
) -> bytes:
    """In the form that `--args` reads, which keeps the environment out of the host's process list."""
    words = ["--bind", str(root.directory), "/", "--proc", "/proc"]
    if is_interactive:
        words += ["--dev", "/dev"]  # This one has a name for the user's terminal.
    else:
        for path in (*map(os.fsdecode, DEVICES), "/dev/pts"):
            words += ["--dev-bind", path, path]
        words += ["--dev-bind", "/dev/null", CONSOLE.decode()] if injection.has_console else []
    words += ["--perms", "1777", "--tmpfs", "/dev/shm"]
    for path in _READ_ONLY:
        words += ["--ro-bind-try", path, path]
    for path in filter(os.path.exists, _HIDDEN):
        words += ["--dev-bind", "/dev/null", path]
    for path in map(os.fsdecode, command.lent_trees):
        words += ["--ro-bind", f"{root.directory}{path}", path]
    for mount in injection.mounts:
        words += ["--bind" if mount.writable else "--ro-bind", str(mount.source), os.fsdecode(mount.target)]
    words += ["--unshare-pid", "--unshare-ipc", "--unshare-uts", "--unshare-cgroup-try"]
    words += ["--hostname", HOSTNAME, "--chdir", "/", "--clearenv", "--cap-drop", "ALL"]
    for capability in CAPABILITIES:
        words += ["--cap-add", f"CAP_{capability}"]
    if not command.network:
        words += ["--unshare-net", "--cap-add", "CAP_NET_RAW"]
    for name, value in command.environment.items():
        words += ["--setenv", name, value]
    return b"".join(os.fsencode(word) + b"\0" for word in words)
