"""Has an agent run a command, with its streams led to a step's output or to the user's own."""

import contextlib
import fcntl
import os
import select
import termios
from collections.abc import Mapping, Sequence

from imaginator.sandbox.command import Output
from imaginator.sandbox.docker.agent import wire
from imaginator.sandbox.docker.channel import Channel
from imaginator.sandbox.supervisor import LineSplitter
from imaginator.sandbox.terminal import raw_terminal, write_all

_STDIN, _STDOUT, _STDERR = 0, 1, 2
_RESIZE_SECONDS = 0.2


def run_command(
    channel: Channel,
    argv: Sequence[str],
    environment: Mapping[str, str],
    output: Output,
    stdout: int | None = None,
    directory: str = "/",
    left_running: list[str] | None = None,
) -> int | None:
    """Returns the status, or None if it could not be started. `output` gets what `stdout` does not.

    With `left_running`, the processes that outlive the command get time to stop, and their names are added.
    """
    streams = wire.KEPT if left_running is not None else wire.MERGED if stdout is None else wire.APART
    _start(channel, streams, argv, environment, directory)
    lines = LineSplitter(output)
    try:
        while (message := channel.receive())[0] != wire.EXITED:
            if message[0] == wire.STDOUT and stdout is not None:
                write_all(stdout, message[1])
            elif message[0] == wire.LEFT and left_running is not None:
                left_running += [name.decode(errors="replace") for name in wire.unpack(message[1])]
            else:
                lines.feed(message[1])
    finally:
        lines.flush()
    return _status(channel, message[1])


def run_for_user(channel: Channel, argv: Sequence[str], environment: Mapping[str, str]) -> int | None:
    """The command gets a terminal of its own if both stdin and stdout are one."""
    window = _window() if os.isatty(_STDIN) and os.isatty(_STDOUT) else b""
    _start(channel, wire.TERMINAL if window else wire.PIPED, argv, environment, "/", window)
    wants_input = True
    with raw_terminal() if window else contextlib.nullcontext():
        while True:
            sources = [channel.fileno(), *([_STDIN] if wants_input else [])]
            ready = select.select(sources, [], [], 0 if channel.has_more() else _RESIZE_SECONDS)[0]
            if window and window != (window := _window()):
                channel.send(wire.RESIZE, window)
            if _STDIN in ready:
                # One piece at a time, so that input never blocks the output that the command waits to write.
                channel.send(wire.INPUT, os.read(_STDIN, wire.BLOCK_SIZE))
                wants_input = False
            if channel.fileno() not in ready and not channel.has_more():
                continue
            tag, payload = channel.receive()
            if tag == wire.EXITED:
                return _status(channel, payload)
            if tag == wire.TAKEN:
                wants_input = True
            else:
                write_all(_STDOUT if tag == wire.STDOUT else _STDERR, payload)


def _start(
    channel: Channel,
    streams: bytes,
    argv: Sequence[str],
    environment: Mapping[str, str],
    directory: str,
    window: bytes = b"",
) -> None:
    """The environment goes this way, and not into the container's settings, where others could read it."""
    variables = (f"{name}={value}" for name, value in {**environment, "PWD": directory}.items())
    lists = (wire.pack(map(os.fsencode, words)) for words in (argv, variables))
    channel.send(wire.RUN, wire.pack([streams, os.fsencode(directory), window, *lists]))


def _status(channel: Channel, payload: bytes) -> int | None:
    if payload and not payload.isdigit():
        raise channel.garbled()
    return int(payload) if payload else None


def _window() -> bytes:
    return fcntl.ioctl(_STDOUT, termios.TIOCGWINSZ, bytes(8))
