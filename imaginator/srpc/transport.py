"""One end of a connection, on which text lines, gob messages and raw bytes take turns."""

import socket
import ssl
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar

from imaginator.deadline import Deadline
from imaginator.srpc.errors import ConnectionCutError, ProtocolError
from imaginator.srpc.gob_decoder import MAX_VALUE_SIZE, Decoder
from imaginator.srpc.gob_encoder import Encoder
from imaginator.srpc.gob_types import Fields, Struct

TLS_PATH = "/_go_TLS_SRPC_/"
CONNECTED = "200 Connected to Go SRPC"
HANDSHAKE_SECONDS = 20
MAX_SILENCE = 300
MAX_LINE = 64 << 10
_MAX_HEAD = 8 << 10
_CHUNK = 256 << 10
_POLL_SECONDS = 0.25
_Result = TypeVar("_Result")


def read_head(plain: socket.socket) -> str:
    """The first line of an HTTP head. Byte by byte, since what follows the head belongs to TLS."""
    head, ends = b"", time.monotonic() + HANDSHAKE_SECONDS
    while not head.endswith((b"\n\n", b"\n\r\n")) and len(head) < _MAX_HEAD and (byte := plain.recv(1)):
        head += byte
        if time.monotonic() > ends:
            raise TimeoutError("timed out")
    return head.partition(b"\n")[0].decode(errors="replace").strip()


class Transport:
    """What is written is sent at the latest when an answer is waited for."""

    def __init__(self, secured: ssl.SSLSocket, deadline: Deadline, max_value: int = MAX_VALUE_SIZE) -> None:
        self.sent = self.received = 0
        self._socket, self.deadline, self._max_value = secured, deadline, max_value
        self._incoming, self._outgoing = bytearray(), bytearray()
        secured.settimeout(_POLL_SECONDS)
        secured.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.begin_call()

    def close(self) -> None:
        self._outgoing.clear()
        self._socket.close()

    def begin_call(self) -> None:
        self._encoder, self._decoder = Encoder(), Decoder(self.read, self._max_value)

    def send(self, kind: Struct, fields: Mapping[str, Any]) -> None:
        self.write(self._encoder.encode(kind, fields))

    def receive(self, kind: Struct) -> Fields:
        return self._decoder.decode(kind)

    def write_line(self, text: str = "") -> None:
        self.write(text.replace("\n", " ").encode(errors="replace") + b"\n")

    def read_line(self) -> str:
        while (end := self._incoming.find(b"\n", 0, MAX_LINE)) < 0:
            if len(self._incoming) >= MAX_LINE:
                raise ProtocolError(f"a line is longer than {MAX_LINE >> 10} KiB")
            self._fill()
        return self.read(end + 1)[:-1].decode(errors="surrogateescape")

    def write(self, data: bytes) -> None:
        self._outgoing += data
        if len(self._outgoing) >= _CHUNK:
            self.flush()

    def flush(self) -> None:
        pending, self._outgoing = memoryview(self._outgoing), bytearray()
        while pending:
            size = self._patiently(self._socket.send, pending[:_CHUNK])
            pending, self.sent = pending[size:], self.sent + size

    def read(self, size: int) -> bytes:
        while len(self._incoming) < size:
            self._fill()
        data = bytes(self._incoming[:size])
        del self._incoming[:size]
        return data

    def chunks(self, size: int) -> Iterator[bytes]:
        for start in range(0, size, _CHUNK):
            yield self.read(min(_CHUNK, size - start))

    def linger(self) -> None:
        """Waits for a moment, for one who has nothing to send yet. Raises if the other side has left."""
        self.flush()
        self._fill(patient=False)
        if len(self._incoming) > MAX_LINE:
            raise ProtocolError("it sends before its call is over")

    def _fill(self, *, patient: bool = True) -> None:
        if self._outgoing:
            self.flush()
        try:
            data = self._patiently(self._socket.recv, _CHUNK, patient=patient)
        except TimeoutError:
            return
        if not data:
            raise ConnectionCutError("it closed the connection")
        self._incoming += data
        self.received += len(data)

    def _patiently(self, use: Callable[[Any], _Result], argument: object, *, patient: bool = True) -> _Result:
        started = time.monotonic()
        while True:
            self.deadline.check()
            try:
                return use(argument)
            except TimeoutError as error:
                if not patient and error.errno is None:
                    raise
                if error.errno or time.monotonic() - started > MAX_SILENCE:
                    raise ConnectionCutError("it has stopped answering", is_silence=True) from None
            except OSError as error:
                raise ConnectionCutError(cause_of(error)) from error


def cause_of(error: OSError) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        return error.verify_message
    if isinstance(error, ssl.SSLError) and getattr(error, "reason", None):
        return error.reason.lower().replace("_", " ")
    return error.strerror or str(error)
