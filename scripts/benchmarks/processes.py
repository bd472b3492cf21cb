"""Runs and times commands, all in one plain environment, and leaves none of them running."""

import contextlib
import os
import shlex
import signal
import subprocess
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, NamedTuple

from scripts.benchmarks.checks import BenchmarkError

Word = str | Path
# Without /usr/local, where another Docker client or runc would come before Debian's.
SYSTEM_PATH = "/usr/sbin:/usr/bin:/sbin:/bin"
_PROXIES = ("http_proxy", "https_proxy", "no_proxy", "HTTP_PROXY", "HTTPS_PROXY", "NO_PROXY")


class Run(NamedTuple):
    seconds: float
    stdout: str
    stderr: str

    @property
    def output(self) -> str:
        return self.stdout + self.stderr


def proxy_variables() -> dict[str, str]:
    return {name: os.environ[name] for name in _PROXIES if name in os.environ}


def plain_environment(home: Path) -> dict[str, str]:
    """The user's DOCKER_HOST, IMAGINATOR_STORE, git settings and the like reach no contestant."""
    fixed = {"PATH": SYSTEM_PATH, "LANG": "C.UTF-8", "HOME": str(home), "TMPDIR": str(home)}
    fixed["IMAGINATOR_OSV_ARCHIVE"] = str(home / "no-advisories")  # Or a server would fetch the public ones.
    kept = {name: os.environ[name] for name in ("PYTHONDONTWRITEBYTECODE",) if name in os.environ}
    return fixed | kept | proxy_variables()


def run(*command: Word, expected: int = 0) -> Run:
    """Times a command from its start to its exit. It must end with the `expected` status."""
    # With files and not pipes, nothing of ours runs while the command does.
    with _text_file() as stdout, _text_file() as stderr:
        started = time.perf_counter()
        with running(command, stdout, stderr) as process:
            status = process.wait()
            seconds = time.perf_counter() - started
        stdout.seek(0)
        stderr.seek(0)
        result = Run(seconds, stdout.read(), stderr.read())
    if status != expected:
        raise BenchmarkError(f"`{shlex.join(map(str, command))}` exited with {status}{tail(result.output)}")
    return result


@contextlib.contextmanager
def running(
    command: Sequence[Word],
    stdout: IO[str] | None = None,
    stderr: IO[str] | None = None,
    *,
    environment: Mapping[str, str] | None = None,
    grace: float = 10,
) -> Iterator[subprocess.Popen[bytes]]:
    """If the command still runs at the end, it has `grace` seconds to stop before it is killed."""
    try:
        # In a session of its own, Ctrl-C reaches it only through us, and so in the right order.
        process = subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=stdout,
            stderr=stderr,
            env=environment,
            start_new_session=True,
        )
    except FileNotFoundError:
        raise BenchmarkError(f"{command[0]} is not installed", "`make bench` installs it") from None
    try:
        yield process
    finally:
        for how, patience in ((signal.SIGTERM, grace), (signal.SIGKILL, None)):
            if process.poll() is None:
                os.killpg(process.pid, how)
                with contextlib.suppress(subprocess.TimeoutExpired):
                    process.wait(patience)


def interrupt_once() -> None:
    """The first signal raises KeyboardInterrupt. Later ones would only cut the clean-up short."""
    signals = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)

    def interrupt(*_: object) -> None:
        for number in signals:
            signal.signal(number, signal.SIG_IGN)
        raise KeyboardInterrupt

    for number in signals:
        signal.signal(number, interrupt)


def tail(output: str) -> str:
    return "".join(f"\n  | {line}" for line in output.splitlines()[-20:])


def _text_file() -> IO[str]:
    return tempfile.TemporaryFile("w+", encoding="utf-8", errors="replace")
