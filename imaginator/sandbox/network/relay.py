"""Joins a connection that a command makes on its own loopback to one on the builder's."""

import contextlib
import socket
import struct
import threading

_RESET_ON_CLOSE = struct.pack("ii", 1, 0)


class Relays:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._open: set[socket.socket] = set()

    def start(self, inner: socket.socket, outer: socket.socket) -> None:
        """Takes both sockets over."""
        for end in (inner, outer):
            end.settimeout(None)
            end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with self._lock:
            self._open |= {inner, outer}
        threading.Thread(target=self._relay, args=(inner, outer), daemon=True).start()

    def close(self) -> None:
        with self._lock:
            for end in self._open:
                with contextlib.suppress(OSError):
                    end.shutdown(socket.SHUT_RDWR)

    def _relay(self, inner: socket.socket, outer: socket.socket) -> None:
        answers = threading.Thread(target=_copy, args=(outer, inner), daemon=True)
        answers.start()
        _copy(inner, outer)
        answers.join()
        with self._lock, inner, outer:
            self._open -= {inner, outer}


def _copy(source: socket.socket, sink: socket.socket) -> None:
    with contextlib.suppress(OSError):  # The sink is gone, which the other direction will find.
        while True:
            try:
                data = source.recv(1 << 18)
            except OSError:
                # A download that broke off must not look whole. This also ends the other direction.
                sink.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _RESET_ON_CLOSE)
                sink.shutdown(socket.SHUT_RD)
                return
            if not data:
                sink.shutdown(socket.SHUT_WR)
                return
            sink.sendall(data)
