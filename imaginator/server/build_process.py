"""Both ends of a build's own process, as the server and a worker start it.

Such a process can enter a user namespace, which takes one without threads, and its parent outlives whatever
happens to it. It reads one line, and answers in lines. Its input closes however the parent ends, and it must
then stop.
"""

import contextlib
import fcntl
import os
import select
import signal
import subprocess
import sys
import threading
from collections.abc import Iterator, Mapping
from types import FrameType
from typing import IO, BinaryIO

_SECONDS_TO_STOP = 30


class BuildProcess:
    def __init__(self, module: str, environment: Mapping[str, str] | None = None) -> None:
        # In a session of its own, a Ctrl-C reaches it only through its parent. With -P, no module of the
        # current folder, which may be the project, is imported.
        command, pipe = [sys.executable, "-P", "-m", module], subprocess.PIPE
        self._process = subprocess.Popen(
            command, stdin=pipe, stdout=pipe, env=environment, start_new_session=True
        )
        assert self._process.stdin
        assert self._process.stdout
        self._input, self._output = self._process.stdin, self._process.stdout

    def ask(self, line: bytes) -> IO[bytes]:
        """Returns the pipe that the answers come through."""
        with contextlib.suppress(BrokenPipeError):
            self._input.write(line)
            self._input.flush()
        return self._output

    def stop(self) -> None:
        """From any thread, and without waiting."""
        self._process.terminate()
        killer = threading.Timer(_SECONDS_TO_STOP, self._process.kill)
        killer.daemon = True
        killer.start()

    def wait(self) -> None:
        self._process.wait()

    def close(self) -> int:
        """Its exit status, or a signal's number below zero."""
        with contextlib.suppress(BrokenPipeError):
            self._input.close()
        self._output.close()
        try:
            return self._process.wait(_SECONDS_TO_STOP)
        except subprocess.TimeoutExpired:
            self._process.kill()
            return self._process.wait()


@contextlib.contextmanager
def pipes_to_parent() -> Iterator[tuple[BinaryIO, BinaryIO]]:
    """The child's input and output, moved to where nothing that the build starts can read or write them."""
    with open(os.dup(0), "rb") as given, open(os.dup(1), "wb") as output:
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        os.dup2(2, 1)
        yield given, output


def _interrupt(number: int, frame: FrameType | None) -> None:
    for each in (signal.SIGTERM, signal.SIGIO):
        signal.signal(each, lambda number, frame: None)
    raise KeyboardInterrupt


def end_with_parent(pipe: int) -> None:
    """However the parent ends, the pipe closes. A watching thread would rule out a user namespace."""
    for number in (signal.SIGTERM, signal.SIGIO):
        signal.signal(number, _interrupt)
    fcntl.fcntl(pipe, fcntl.F_SETOWN, os.getpid())
    fcntl.fcntl(pipe, fcntl.F_SETFL, os.O_ASYNC)
    if select.select([pipe], [], [], 0)[0]:
        raise KeyboardInterrupt
