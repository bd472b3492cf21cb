"""Runs the command, passes its streams on, and ends whatever it leaves running."""

import _signal  # type: ignore[import-not-found]  # `signal` would bring `enum` and all that it imports.
import errno
import fcntl
import os
import resource
import select
import termios
import time

from imaginator.sandbox.docker.agent import wire
from imaginator.sandbox.docker.agent.line import Line

# Some daemons allow a billion, and rpm and apt close each one in turn.
_OPEN_FILES = (1024, 524288)
_LIMITS = {resource.RLIMIT_STACK: 8 << 20, resource.RLIMIT_CORE: 0}
_FOREIGN = b"; a program of another architecture needs qemu-user-static on the daemon's machine"


class RunningCommand:
    def __init__(self, line: Line, payload: bytes) -> None:
        self._line = line
        self._streams, self._directory, window, argv, environment = wire.unpack(payload)
        self._argv = wire.unpack(argv)
        self._environment = dict(item.split(b"=", 1) for item in wire.unpack(environment))
        self._outputs: dict[int, bytes] = {}
        self._input = -1
        self._unwritten = b""
        self._theirs = self._open_streams(window)

    def run(self) -> None:
        wakeup, alarm = os.pipe2(os.O_NONBLOCK | os.O_CLOEXEC)
        _signal.signal(_signal.SIGCHLD, lambda number, frame: None)
        _signal.set_wakeup_fd(alarm, warn_on_full_buffer=False)
        refusal, refuse = os.pipe()
        if (child := os.fork()) == 0:
            try:
                self._become_command()
            finally:
                os.write(refuse, b"!")
                os._exit(127)
        for descriptor in {refuse, *self._theirs}:
            os.close(descriptor)
        started = not os.read(refusal, 1)
        while (status := _reap(child)) is None:
            self._pass_on(wakeup)
        if self._streams == wire.KEPT and status == 0:
            self._stop_leftovers(wakeup)
        _end_all_others()
        while self._outputs:
            self._forward(next(iter(self._outputs)))
        self._line.send(wire.EXITED, b"%d" % status if started else b"")

    def _stop_leftovers(self, wakeup: int) -> None:
        if not self._outlast_others(wakeup, wire.LINGER_SECONDS):
            self._line.send(wire.LEFT, wire.pack(_names_of_children()))
            os.kill(-1, _signal.SIGTERM)
            os.kill(-1, _signal.SIGCONT)
            self._outlast_others(wakeup, wire.STOP_SECONDS)

    def _outlast_others(self, wakeup: int, seconds: float) -> bool:
        end = time.monotonic() + seconds
        try:
            while True:
                _reap(0)
                if (left := end - time.monotonic()) <= 0:
                    return False
                self._pass_on(wakeup, left)
        except ChildProcessError:
            return True

    def _open_streams(self, window: bytes) -> tuple[int, int, int]:
        if self._streams == wire.TERMINAL:
            self._input, terminal = os.openpty()
            fcntl.ioctl(terminal, termios.TIOCSWINSZ, window)
            self._outputs[self._input] = wire.STDOUT
            os.set_blocking(self._input, False)
            return terminal, terminal, terminal
        if self._streams == wire.PIPED:
            stdin, self._input = os.pipe()
            os.set_blocking(self._input, False)
        else:
            stdin = os.open(os.devnull, os.O_RDONLY)
        stderr = self._open_output(wire.STDERR)
        is_merged = self._streams in (wire.MERGED, wire.KEPT)
        return stdin, stderr if is_merged else self._open_output(wire.STDOUT), stderr

    def _open_output(self, tag: bytes) -> int:
        ours, theirs = os.pipe()
        os.fchmod(theirs, 0o622)  # So that /dev/stderr opens after a change of user.
        self._outputs[ours] = tag
        return theirs

    def _become_command(self) -> None:
        os.setsid()
        for number, descriptor in enumerate(self._theirs):
            os.dup2(descriptor, number)
        if self._streams == wire.TERMINAL:
            fcntl.ioctl(0, termios.TIOCSCTTY, 0)
        for number in (_signal.SIGPIPE, _signal.SIGXFSZ):  # Python ignores these.
            _signal.signal(number, _signal.SIG_DFL)
        most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (min(_OPEN_FILES[0], most), min(_OPEN_FILES[1], most)))
        for limit, value in _LIMITS.items():
            most = resource.getrlimit(limit)[1]
            resource.setrlimit(limit, (value if most == resource.RLIM_INFINITY else min(value, most), most))
        os.makedirs(self._directory, exist_ok=True)
        os.chdir(self._directory)
        program, cause = self._argv[0], errno.ENOENT
        folders = [b""] if b"/" in program else self._environment.get(b"PATH", b"/bin:/usr/bin").split(b":")
        for folder in folders:
            try:
                os.execve(os.path.join(folder, program), self._argv, self._environment)
            except OSError as error:
                cause = cause if error.errno in (None, errno.ENOENT) else error.errno or cause
        advice = _FOREIGN if cause == errno.ENOEXEC else b""
        os.write(2, b"cannot run %b: %b%b\n" % (program, os.strerror(cause).encode(), advice))

    def _pass_on(self, wakeup: int, seconds: float | None = None) -> None:
        sources = [wakeup, self._line.descriptor, *self._outputs]
        readable, writable, _ = select.select(sources, [self._input] if self._unwritten else [], [], seconds)
        if writable:
            self._write_input()
        for descriptor in readable:
            if descriptor == wakeup:
                os.read(wakeup, 4096)
            elif descriptor == self._line.descriptor:
                self._obey(*self._line.receive())
            else:
                self._forward(descriptor)

    def _obey(self, tag: bytes, payload: bytes) -> None:
        if tag == wire.RESIZE:
            fcntl.ioctl(self._input, termios.TIOCSWINSZ, payload)
        elif payload:
            self._unwritten = payload
        elif self._streams == wire.PIPED:
            os.close(self._input)

    def _write_input(self) -> None:
        try:
            self._unwritten = self._unwritten[os.write(self._input, self._unwritten) :]
        except BlockingIOError:
            return
        except OSError:  # Nothing reads it any more.
            self._unwritten = b""
            return
        if not self._unwritten:
            self._line.send(wire.TAKEN)

    def _forward(self, descriptor: int) -> None:
        try:
            data = os.read(descriptor, wire.BLOCK_SIZE)
        except BlockingIOError:
            return
        except OSError:  # How a terminal ends.
            data = b""
        if data:
            self._line.send(self._outputs[descriptor], data)
        else:
            del self._outputs[descriptor]


def _reap(child: int) -> int | None:
    """Orphans too, as the first process must. Returns the child's status as a shell gives it."""
    while (ended := os.waitpid(-1, os.WNOHANG))[0]:
        if ended[0] == child:
            code = os.waitstatus_to_exitcode(ended[1])
            return code if code >= 0 else 128 - code
    return None


def _names_of_children() -> list[bytes]:
    names = set()
    for process in filter(str.isdecimal, os.listdir("/proc")):
        try:
            with open(f"/proc/{process}/stat", "rb") as file:
                head, _, tail = file.read().rpartition(b") ")
        except OSError:
            continue
        if tail.split()[1] == b"1":
            names.add(head.partition(b"(")[2])
    return sorted(names)


def _end_all_others() -> None:
    try:
        while True:
            os.kill(-1, _signal.SIGKILL)
            os.wait()
    except (ProcessLookupError, ChildProcessError):
        return
