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
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, BinaryIO, Literal

from imaginator.deadline import Deadline
from imaginator.errors import SandboxError
from imaginator.sandbox.command import NO_LIMITS, Limits, Output
from imaginator.units import format_size

Spawn = Callable[[], subprocess.Popen[Any]]
Start = Callable[[Spawn], subprocess.Popen[Any]]
"""Calls its argument where the process should begin, such as in a network namespace."""
_LONGEST_LINE = 16384
HEAD_BYTES, HEAD_LINES = 60 << 20, 1_000_000
TAIL_BYTES, TAIL_LINES = 64 << 10, 500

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
    """Turns a stream of bytes into lines of bounded length.

    Past its head, it is not even split: only its tail is kept, and handed on at the end.
    """

    def __init__(self, output: Output) -> None:
        self._output = output
        self._unfinished = b""
        self._bytes_left, self._lines_left = HEAD_BYTES, HEAD_LINES
        self._tail = bytearray()
        self._left_out = 0

    @property
    def is_past_head(self) -> bool:
        return self._bytes_left <= 0 or self._lines_left <= 0

    def feed(self, data: bytes) -> None:
        if self.is_past_head:
            self._tail += data
            excess = max(0, len(self._tail) - TAIL_BYTES)
            del self._tail[:excess]
            self._left_out += excess
            return
        *lines, self._unfinished = (self._unfinished + data).split(b"\n")
        self._bytes_left -= len(data)
        self._lines_left -= len(lines)
        for line in lines:
            self._emit(line)
        if self.is_past_head:
            self._tail, self._unfinished = bytearray(self._unfinished), b""
            self._output("[the log is full: the end of this output follows when the command ends]")
        elif len(self._unfinished) > _LONGEST_LINE:
            self.flush()

    def flush(self) -> None:
        if self._unfinished:
            self._emit(self._unfinished)
            self._unfinished = b""
        if self._tail:
            self._flush_tail()

    def _flush_tail(self) -> None:
        tail, self._tail = bytes(self._tail).removesuffix(b"\n"), bytearray()
        lines = tail.split(b"\n")
        # Of a line that has lost its start, the rest could be half a secret, which is not masked.
        is_cut = self._left_out > 0 and len(lines[0]) < TAIL_BYTES // 2
        kept = lines[is_cut:][-TAIL_LINES:]
        if left_out := self._left_out + len(tail) - len(b"\n".join(kept)):
            self._output(f"[{format_size(left_out)} of output is left out]")
        for line in kept:
            self._emit(line)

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
    limits: Limits = NO_LIMITS,
) -> int:
    """Returns the exit status. `output` gets stderr, and stdout too unless that has a descriptor.

    `may_go_on` is asked many times a second. Once it says no, all processes are killed.
    """
    deadline.check()
    watched = [*NAMESPACES, "sh", "-c", f"exec 3<&0 4</dev/null {_WATCH}", "sh", *argv]
    popen = functools.partial(
        subprocess.Popen,
        stdin=subprocess.PIPE,
        cwd=directory,
        env=environment,
        pass_fds=descriptors,
        start_new_session=True,
        umask=0o022,
    )
    if not any(limits):
        return _run(functools.partial(popen, watched), start, output, deadline, stdout, may_go_on)
    from imaginator.sandbox.native.cgroups import Cgroup

    with Cgroup(limits) as cgroup:
        limited = functools.partial(popen, cgroup.joined_by(watched))
        return _run(
            limited, start, output, deadline, stdout, lambda: may_go_on() and not cgroup.has_hit_a_limit()
        )


def _run(
    popen: Callable[..., subprocess.Popen[Any]],
    start: Start,
    output: Output,
    deadline: Deadline,
    stdout: int | None,
    may_go_on: Callable[[], bool],
) -> int:
    reader, writer = os.pipe()
    try:
        os.fchmod(writer, 0o622)  # So that /dev/stderr opens after a change of user.
        process = start(functools.partial(popen, stdout=writer if stdout is None else stdout, stderr=writer))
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
                    if lines.is_past_head and len(data) < 16384:
                        time.sleep(0.001)  # Lets the pipe fill, in place of waking for each line.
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
