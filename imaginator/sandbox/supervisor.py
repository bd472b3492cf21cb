"""Runs a program so that neither its processes nor its mounts can outlive it, or the builder.

The program runs in new mount and PID namespaces, under a shell that is their first process. That shell
watches a pipe whose other end only the builder holds. However the builder ends, SIGKILL included, the
pipe closes, the shell exits, and the kernel ends every process of the namespace and drops its mounts.
"""

import contextlib
import fcntl
import functools
import os
import select
import subprocess
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, BinaryIO, Literal

from imaginator.deadline import Deadline
from imaginator.errors import SandboxError
from imaginator.sandbox.command import Output

Spawn = Callable[[], subprocess.Popen[Any]]
Start = Callable[[Spawn], subprocess.Popen[Any]]
"""Calls its argument where the process should begin, such as in a network namespace."""
_LONGEST_LINE = 16384

NAMESPACES = ("unshare", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc")
# The pipe is 3 and the program's stdin is 4. A shell's background job ignores SIGINT and
# SIGQUIT, which env undoes. The limits are those of a systemd service, as far as the hard ones allow.
_WATCH = """
{ ulimit -n 524288; ulimit -Sn 1024; ulimit -Ss 8192; ulimit -Sc 0; } 2>/dev/null
env --default-signal "$@" <&4 3<&- 4<&- &
job=$!
{ read -r _ <&3; kill -KILL "$job"; } >/dev/null 2>&1 &
wait "$job" 2>/dev/null
"""


class LineSplitter:
    """Turns a stream of bytes into lines of bounded length."""

    def __init__(self, output: Output) -> None:
        self._output = output
        self._unfinished = b""

    def feed(self, data: bytes) -> None:
        *lines, self._unfinished = (self._unfinished + data).split(b"\n")
        for line in lines:
            self._emit(line)
        if len(self._unfinished) > _LONGEST_LINE:
            self.flush()

    def flush(self) -> None:
        if self._unfinished:
            self._emit(self._unfinished)
            self._unfinished = b""

    def _emit(self, line: bytes) -> None:
        # Of a progress display that redraws itself, only the last state is of use.
        self._output(line.rstrip(b"\r").rpartition(b"\r")[2].decode(errors="replace"))


def start_here(spawn: Spawn) -> subprocess.Popen[Any]:
    return spawn()


def supervise(
    argv: Sequence[str],
    output: Output,
    deadline: Deadline,
    *,
    directory: Path,
    environment: Mapping[str, str],
    stdout: int | None = None,
    descriptors: Sequence[int] = (),
    start: Start = start_here,
    may_go_on: Callable[[], bool] = lambda: True,
) -> int:
    """Returns the exit status. `output` gets stderr, and stdout too unless that has a descriptor.

    `may_go_on` is asked many times a second. Once it says no, all processes are killed.
    """
    deadline.check()
    reader, writer = os.pipe()
    try:
        os.fchmod(writer, 0o622)  # So that /dev/stderr opens after a change of user.
        spawn = functools.partial(
            subprocess.Popen,
            [*NAMESPACES, "sh", "-c", f"exec 3<&0 4</dev/null {_WATCH}", "sh", *argv],
            stdin=subprocess.PIPE,
            stdout=writer if stdout is None else stdout,
            stderr=writer,
            cwd=directory,
            env=environment,
            pass_fds=descriptors,
            start_new_session=True,
            umask=0o022,
        )
        process = start(spawn)
    except OSError as error:
        os.close(reader)
        raise SandboxError(f"cannot run {NAMESPACES[0]}: {error.strerror}", "install util-linux") from error
    finally:
        os.close(writer)
    # Leaving the block closes the pipe and waits until the last process is gone.
    with process, open(reader, "rb", buffering=0) as pipe:
        lines, poller = LineSplitter(output), select.poll()
        poller.register(pipe)
        try:
            while True:
                deadline.check()
                if process.stdin and not may_go_on():
                    process.stdin.close()
                if poller.poll(50):
                    if not (data := pipe.read(65536)):
                        return process.wait()
                    lines.feed(data)
        finally:
            lines.flush()


def supervise_interactively(
    argv: Sequence[str],
    *,
    directory: Path,
    environment: Mapping[str, str],
    descriptors: Sequence[int],
    start: Start,
) -> int:
    """On the builder's own stdin, stdout and stderr, or on a new terminal if the first two are one."""
    with contextlib.ExitStack() as stack:
        reader, writer = (stack.enter_context(high_descriptor(end, "rb")) for end in os.pipe())
        watched = [
            *NAMESPACES,
            "sh",
            "-c",
            f"exec 3</proc/self/fd/{reader.fileno()} 4<&0 {_WATCH}",
            "sh",
            *argv,
        ]
        master, side = os.openpty() if os.isatty(0) and os.isatty(1) else (None, None)
        spawn = functools.partial(
            subprocess.Popen,
            ["setsid", *([] if side is None else ["--ctty"]), *watched],
            stdin=side,
            stdout=side,
            stderr=side,
            cwd=directory,
            env=environment,
            pass_fds=(*descriptors, reader.fileno()),
            umask=0o022,
        )
        process = start(spawn)
        stack.callback(process.wait)
        stack.callback(writer.close)
        if master is not None and side is not None:
            from imaginator.sandbox.terminal import relay

            os.close(side)
            stack.callback(os.close, master)
            relay(master)
        return process.wait()


def high_descriptor(descriptor: int, mode: Literal["rb", "r+b"]) -> BinaryIO:
    """Moves it above the single digits, which belong to the shells on the way."""
    try:
        return open(fcntl.fcntl(descriptor, fcntl.F_DUPFD_CLOEXEC, 10), mode)
    finally:
        os.close(descriptor)
