"""Runs a program of this machine, and kills it when its time is up."""

import contextlib
import math
import os
import signal
import subprocess
import time
from collections.abc import Sequence
from typing import IO, Any

from imaginator.deadline import Deadline


def run_program(
    argv: Sequence[str | bytes],
    deadline: Deadline | None = None,
    *,
    timeout: float = math.inf,
    silence: float = math.inf,
    given: bytes = b"",
    max_output: int = -1,
    **options: Any,
) -> "subprocess.CompletedProcess[bytes]":
    """Raises `TimeoutError` after `timeout` seconds in all, or `silence` seconds without output.

    `given` is its input, and `options` are those of `Popen`. With `start_new_session`, its children are
    killed with it.
    """
    deadline = deadline or Deadline()
    deadline.check()
    # Not pipes, which a daemon that the program starts would keep open, nor files on a disk that may be full.
    with _memory_file() as stdin, _memory_file() as stdout, _memory_file() as stderr:
        stdin.write(given)
        stdin.seek(0)
        options.setdefault("stderr", stderr)
        process = subprocess.Popen(argv, stdin=stdin, stdout=stdout, **options)
        started = heard = time.monotonic()
        written = 0
        try:
            while not _ends_soon(process):
                deadline.check()
                now, size = time.monotonic(), sum(os.fstat(f.fileno()).st_size for f in (stdout, stderr))
                if size != written:
                    heard, written = now, size
                if now - started > timeout or now - heard > silence:
                    raise TimeoutError("timed out")
        finally:
            if process.returncode is None:
                with contextlib.suppress(ProcessLookupError):
                    (os.killpg if options.get("start_new_session") else os.kill)(process.pid, signal.SIGKILL)
                process.wait()
        stdout.seek(0)
        stderr.seek(0)
        return subprocess.CompletedProcess(argv, process.returncode, stdout.read(max_output), stderr.read())


def _ends_soon(process: "subprocess.Popen[bytes]") -> bool:
    with contextlib.suppress(subprocess.TimeoutExpired):
        process.wait(0.02)
    return process.returncode is not None


def _memory_file() -> IO[bytes]:
    return open(os.memfd_create("imaginator"), "w+b")
