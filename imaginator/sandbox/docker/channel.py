"""The builder's end of its connection to an agent."""

import contextlib
import socket
from collections.abc import Iterable
from typing import Any

from imaginator.deadline import Deadline
from imaginator.errors import SandboxError
from imaginator.image import paths
from imaginator.sandbox.docker.agent import wire

_POLL_SECONDS = 0.05
_BATCH_SIZE = 1 << 18
_DAEMON_HEADER, _DAEMON_STDOUT = 8, 1
_KEPT_COMPLAINT = 1000


class Channel:
    """No wait outlasts `deadline`."""

    def __init__(self, stream: Any, deadline: Deadline) -> None:
        """`stream` is the SDK's: a TLS socket, or a file around a plain one."""
        self.deadline = deadline
        self._stream = stream
        self._socket: socket.socket = getattr(stream, "_sock", stream)
        self._socket.settimeout(_POLL_SECONDS)
        self._framed = bytearray()
        self._unread = bytearray()
        self._complaint = b""

    def close(self) -> None:
        with contextlib.suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)
        with contextlib.suppress(OSError):
            self._stream._response.close()
        self._socket.close()

    def fileno(self) -> int:
        return self._socket.fileno()

    def send(self, tag: bytes, payload: bytes = b"") -> None:
        self._write(wire.message(tag, payload))

    def send_all(self, messages: Iterable[bytes]) -> None:
        batch = bytearray()
        for message in self.deadline.checked(messages):
            batch += message
            if len(batch) >= _BATCH_SIZE:
                self._write(bytes(batch))
                batch.clear()
        self._write(bytes(batch))

    def ask(self, tag: bytes, payload: bytes = b"") -> bytes:
        self.send(tag, payload)
        return self.receive()[1]

    def receive(self) -> tuple[bytes, bytes]:
        self.deadline.check()
        try:
            tag, payload = wire.read_message(self._read_exactly)
        except ValueError as error:
            raise self.garbled() from error
        if tag == wire.FAILED:
            raise SandboxError(f"in the container: {paths.shown(payload)}")
        return tag, payload

    def has_more(self) -> bool:
        """Whether some of a message is here already, which `select` cannot tell."""
        return bool(self._unread)

    def garbled(self) -> SandboxError:
        return SandboxError("the container's answer makes no sense")

    def _write(self, data: bytes) -> None:
        unsent = memoryview(data)
        while unsent:
            try:
                unsent = unsent[self._socket.send(unsent) :]
            except TimeoutError:
                self.deadline.check()
            except OSError:
                while True:  # Its last words may say why.
                    self.receive()

    def _read_exactly(self, size: int) -> bytes:
        while len(self._unread) < size:
            self._read_some()
        data = bytes(self._unread[:size])
        del self._unread[:size]
        return data

    def _read_some(self) -> None:
        try:
            data = self._socket.recv(_BATCH_SIZE)
        except TimeoutError:
            self.deadline.check()
            return
        except OSError:
            data = b""
        if not data:
            last_words = self._complaint.decode(errors="replace").strip()
            raise SandboxError(
                f"the container ended unexpectedly{': ' if last_words else ''}{last_words}",
                "it may have run out of memory, or the daemon may have been stopped",
            )
        self._framed += data
        # The daemon puts a header before each piece of stdout and stderr.
        while len(self._framed) >= (end := _DAEMON_HEADER + int.from_bytes(self._framed[4:8], "big")):
            if self._framed[0] == _DAEMON_STDOUT:
                self._unread += self._framed[_DAEMON_HEADER:end]
            else:
                self._complaint = (self._complaint + self._framed[_DAEMON_HEADER:end])[-_KEPT_COMPLAINT:]
            del self._framed[:end]
