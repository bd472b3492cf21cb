"""Sets up, and asks about, the network namespace of the calling thread."""

import contextlib
import os
import socket
import struct
from collections.abc import Iterator
from pathlib import Path

_LOOPBACK_INDEX = 1
_LISTENING = 10
_SETTINGS = {
    # Addresses are set by hand and work at once, and no packet leaves unasked.
    "ipv6/conf/default/accept_dad": "0",
    "ipv6/conf/default/accept_ra": "0",
    "ipv4/ping_group_range": "0 65535",
    # A relayed connection that has ended must not keep the command from binding its port.
    "ipv4/tcp_max_tw_buckets": "0",
}
# From linux/netlink.h, rtnetlink.h and if_addr.h.
_HEADER = struct.Struct("IHHII")
_SOCK_DIAG, _BY_FAMILY, _REQUEST_FOR_ALL = 4, 20, 0x301
_NEW_LINK, _NEW_ADDRESS, _NEW_ROUTE = 16, 20, 24
_REQUEST_WITH_ANSWER, _CREATE_OR_REPLACE = 0x5, 0x500
_UP, _NO_DAD, _MAIN_TABLE, _STATIC, _UNICAST = 1, 2, 254, 4, 1
_LOCAL_ADDRESS, _INTERFACE, _GATEWAY = 2, 4, 5


def bring_up_loopback() -> None:
    for name, value in _SETTINGS.items():
        with contextlib.suppress(OSError):  # A kernel may lack IPv6.
            Path("/proc/sys/net", name).write_text(value)
    _configure(_NEW_LINK, struct.pack("BxHiII", 0, 0, _LOOPBACK_INDEX, _UP, _UP))


def add_ipv6_address(interface: str, address: str, prefix: int) -> None:
    header = struct.pack("BBBBI", socket.AF_INET6, prefix, _NO_DAD, 0, socket.if_nametoindex(interface))
    _configure(_NEW_ADDRESS, header + _attribute(_LOCAL_ADDRESS, socket.inet_pton(socket.AF_INET6, address)))


def add_ipv6_gateway(interface: str, address: str) -> None:
    header = struct.pack("8BI", socket.AF_INET6, 0, 0, 0, _MAIN_TABLE, _STATIC, 0, _UNICAST, 0)
    gateway = _attribute(_GATEWAY, socket.inet_pton(socket.AF_INET6, address))
    device = _attribute(_INTERFACE, struct.pack("I", socket.if_nametoindex(interface)))
    _configure(_NEW_ROUTE, header + gateway + device)


def listening_ports() -> set[int]:
    """The TCP ports of this thread's namespace."""
    with contextlib.suppress(OSError):
        return {port for family in (socket.AF_INET, socket.AF_INET6) for port in _ask_for_listeners(family)}
    # A kernel may lack sock_diag. These tables take a hundred times as long.
    ports = set()
    for name in ("tcp", "tcp6"):
        with contextlib.suppress(FileNotFoundError), open(f"/proc/thread-self/net/{name}") as table:
            rows = (line.split() for line in table)
            ports |= {int(row[1].rpartition(":")[2], 16) for row in rows if row[3] == f"{_LISTENING:02X}"}
    return ports


def _ask_for_listeners(family: int) -> Iterator[int]:
    """See sock_diag(7)."""
    request = struct.pack("BB2xI48x", family, socket.IPPROTO_TCP, 1 << _LISTENING)
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, _SOCK_DIAG) as kernel:
        kernel.send(_HEADER.pack(_HEADER.size + len(request), _BY_FAMILY, _REQUEST_FOR_ALL, 1, 0) + request)
        while answers := kernel.recv(1 << 16):
            while answers:
                length, kind, *_ = _HEADER.unpack_from(answers)
                if kind != _BY_FAMILY:
                    _raise_error_in(answers)
                    return
                yield struct.unpack_from(">4xH", answers, _HEADER.size)[0]
                answers = answers[length + -length % 4 :]


def _raise_error_in(answer: bytes) -> None:
    if error := -struct.unpack_from("i", answer, _HEADER.size)[0]:
        raise OSError(error, os.strerror(error))


def _attribute(kind: int, value: bytes) -> bytes:
    return struct.pack("HH", 4 + len(value), kind) + value


def _configure(kind: int, body: bytes) -> None:
    flags = _REQUEST_WITH_ANSWER | (0 if kind == _NEW_LINK else _CREATE_OR_REPLACE)
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE) as kernel:
        kernel.send(_HEADER.pack(_HEADER.size + len(body), kind, flags, 1, 0) + body)
        _raise_error_in(kernel.recv(4096))
