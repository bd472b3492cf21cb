"""A sandbox's processes, as the builder's /proc shows them."""

import contextlib
import os
import signal
import time
from pathlib import Path

from imaginator.sandbox.docker.agent.wire import LINGER_SECONDS, STOP_SECONDS
from imaginator.sandbox.network.use import Program


def status_of(process: int | str) -> dict[str, str]:
    lines = Path(f"/proc/{process}/status").read_bytes().decode(errors="replace").split("\n")
    return {name: value.strip() for name, _, value in (line.partition(":") for line in lines)}


def lineage(process: int) -> tuple[Program, ...]:
    """Its program, then those of its ancestors below the first process of their PID namespace."""
    programs = []
    while not _is_first(status := status_of(process)):
        programs.append(_program(process))
        process = int(status["PPid"])
    return tuple(programs)


class Leftovers:
    """Stops what a command leaves running as a shutdown does, so that a daemon can close its files."""

    def __init__(self, namespace: int) -> None:
        """Make it when the command has ended, with the inode number of its PID namespace."""
        self.names: tuple[str, ...] = ()
        """Of those that did not end by themselves, less their children."""
        self._namespace = f"pid:[{namespace}]"
        self._since = time.monotonic()
        self._asked = False

    def press(self) -> bool:
        """Call it often, for as long as any process is left. False once their time is up."""
        waited = time.monotonic() - self._since
        if waited > LINGER_SECONDS and not self._asked:
            self._asked = True
            left = self._processes()
            self.names = tuple(sorted({s["Name"] for s in left.values() if int(s["PPid"]) not in left}))
            for process in left:
                with contextlib.suppress(ProcessLookupError):
                    os.kill(process, signal.SIGTERM)
                    os.kill(process, signal.SIGCONT)
        return waited < LINGER_SECONDS + STOP_SECONDS

    def _processes(self) -> dict[int, dict[str, str]]:
        statuses = {}
        for name in filter(str.isdecimal, os.listdir("/proc")):
            with contextlib.suppress(OSError):
                if os.readlink(f"/proc/{name}/ns/pid") == self._namespace:
                    statuses[int(name)] = status_of(name)
        return {process: status for process, status in statuses.items() if not _is_first(status)}


def _is_first(status: dict[str, str]) -> bool:
    return status["NStgid"].split()[-1] == "1"


def _program(process: int) -> Program:
    executable = os.readlink(f"/proc/{process}/exe").removesuffix(" (deleted)")
    argv = tuple(os.fsdecode(Path(f"/proc/{process}/cmdline").read_bytes()).removesuffix("\0").split("\0"))
    # The kernel starts an emulator with the program's path, and then the program's own arguments.
    if argv[0].endswith("-binfmt-P") and len(argv) > 2:
        return Program(argv[1], argv[2:])
    return Program(executable, argv)
