"""Holds each system call that makes a network socket or names a peer until the builder has looked at it.

See seccomp_unotify(2).
"""

import contextlib
import ctypes
import errno
import fcntl
import ipaddress
import os
import struct
from typing import NamedTuple

from imaginator.sandbox.network.namespace import checked, libc

Address = ipaddress.IPv4Address | ipaddress.IPv6Address


class _Abi(NamedTuple):
    pointer: str
    """Its code for `struct`."""
    calls: dict[int, str]


_GENERIC = _Abi("Q", {198: "socket", 203: "connect", 206: "sendto", 211: "sendmsg", 269: "sendmmsg"})
_ABIS = {  # By AUDIT_ARCH: amd64, 386, arm64, riscv64 and arm.
    0xC000003E: _Abi("Q", {41: "socket", 42: "connect", 44: "sendto", 46: "sendmsg", 307: "sendmmsg"}),
    0x40000003: _Abi(
        "I",
        {359: "socket", 362: "connect", 369: "sendto", 370: "sendmsg", 345: "sendmmsg", 102: "socketcall"},
    ),
    0xC00000B7: _GENERIC,
    0xC00000F3: _GENERIC,
    0x40000028: _Abi("I", {281: "socket", 283: "connect", 290: "sendto", 296: "sendmsg", 374: "sendmmsg"}),
}
SECCOMP_CALLS = {"x86_64": 317, "aarch64": 277, "riscv64": 277}
"""The builders on which this works."""
_SOCKETCALLS = {3: ("connect", 3), 11: ("sendto", 6), 16: ("sendmsg", 3), 20: ("sendmmsg", 4)}
_IO_URING_SETUP = 425  # What goes through its rings passes no filter.
_MOST_MESSAGES = 1024
_UNIX, _INET, _INET6 = 1, 2, 10  # Importing `socket` for these would slow every build.

_LOAD, _JUMP_IF_EQUAL, _RETURN = 0x20, 0x15, 0x06
_NOTIFY, _ALLOW = (_RETURN, 0, 0, 0x7FC00000), (_RETURN, 0, 0, 0x7FFF0000)
_NUMBER, _ARCH, _FIRST_ARGUMENT, _SIXTH_ARGUMENT = 0, 4, 16, 56
# Where an argument shows that a call is of no interest. A sendto without an address is a plain send.
_HARMLESS = {"socket": (_FIRST_ARGUMENT, _UNIX), "sendto": (_SIXTH_ARGUMENT, 0)}
_SET_FILTER, _KEEP_SPECULATION, _NEW_LISTENER, _WAIT_KILLABLE = 1, 4, 8, 32
_RECEIVE, _SEND, _CONTINUE = 0xC0502100, 0xC0182101, 1
_NOTIFICATION = struct.Struct("QIIiIQ6Q")


class Call(NamedTuple):
    id: int
    thread: int
    arch: int
    number: int
    arguments: tuple[int, ...]


class Destination(NamedTuple):
    descriptor: int
    address: Address
    port: int


def install_filter() -> int:
    """On this thread and all that it starts from now on. Returns the descriptor for `receive`."""
    program = _program()
    code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *line) for line in program))
    header = struct.pack("HP", len(program), ctypes.addressof(code))
    number, flags = SECCOMP_CALLS[os.uname().machine], _KEEP_SPECULATION | _NEW_LISTENER
    # Before Linux 5.19, a signal can interrupt a call that is being looked at.
    listener = libc.syscall(number, _SET_FILTER, flags | _WAIT_KILLABLE, header)
    if listener < 0 and ctypes.get_errno() == errno.EINVAL:
        listener = libc.syscall(number, _SET_FILTER, flags, header)
    return checked(listener)


def receive(listener: int) -> Call | None:
    """None if the caller has been interrupted meanwhile."""
    notification = bytearray(_NOTIFICATION.size)
    try:
        fcntl.ioctl(listener, _RECEIVE, notification)
    except (FileNotFoundError, InterruptedError):
        return None
    call_id, thread, _, number, arch, _, *arguments = _NOTIFICATION.unpack(notification)
    return Call(call_id, thread, arch, number, tuple(arguments))


def resume(listener: int, call: Call) -> None:
    with contextlib.suppress(FileNotFoundError):
        fcntl.ioctl(listener, _SEND, struct.pack("QqiI", call.id, 0, 0, _CONTINUE))


def makes_socket(call: Call) -> bool:
    name = _ABIS[call.arch].calls.get(call.number, "io_uring_setup")
    return name in ("socket", "io_uring_setup") or (name == "socketcall" and call.arguments[0] == 1)


def peers_of(call: Call) -> list[Destination] | None:
    """Those on the internet. None if the caller can reach others unseen from now on."""
    abi = _ABIS[call.arch]
    if call.number not in abi.calls:
        return None
    if abi.calls[call.number] == "socket":
        return []
    with open(f"/proc/{call.thread}/mem", "rb", buffering=0) as memory:

        def read(layout: str, at: int) -> tuple[int, ...]:
            return struct.unpack(layout, os.pread(memory.fileno(), struct.calcsize(layout), at))

        name, arguments = abi.calls[call.number], call.arguments
        if name == "socketcall":
            if arguments[0] not in _SOCKETCALLS:
                return []
            name, count = _SOCKETCALLS[arguments[0]]
            arguments = read(abi.pointer * count, arguments[1])
        if name in ("connect", "sendto"):
            places = [arguments[1:3] if name == "connect" else arguments[4:6]]
        else:
            # A message's header starts with its address and that one's length, and takes eight words.
            count = min(arguments[2] & 0xFFFFFFFF, _MOST_MESSAGES) if name == "sendmmsg" else 1
            size = 8 * struct.calcsize(abi.pointer)
            places = [read(f"{abi.pointer}I", arguments[1] + size * index) for index in range(count)]
        named = [os.pread(memory.fileno(), min(length, 24), at) for at, length in places if at]
    return [peer for raw in named if (peer := _peer(arguments[0] & 0xFFFFFFFF, raw))]


def _peer(descriptor: int, raw: bytes) -> Destination | None:
    family, port = int.from_bytes(raw[:2], "little"), int.from_bytes(raw[2:4], "big")
    if family == _INET and len(raw) >= 8:
        return Destination(descriptor, ipaddress.IPv4Address(raw[4:8]), port)
    if family == _INET6 and len(raw) == 24:
        address = ipaddress.IPv6Address(raw[8:])
        return Destination(descriptor, address.ipv4_mapped or address, port)
    return None


def _program() -> list[tuple[int, int, int, int]]:
    """Each line is an operation, how many lines to skip if it holds and if it does not, and a value."""
    lines = [(_LOAD, 0, 0, _ARCH)]
    for arch, abi in _ABIS.items():
        block = [(_LOAD, 0, 0, _NUMBER)]
        for number in (*abi.calls, _IO_URING_SETUP):
            verdict = [_NOTIFY]
            if harmless := _HARMLESS.get(abi.calls.get(number, "")):
                verdict = [(_LOAD, 0, 0, harmless[0]), (_JUMP_IF_EQUAL, 0, 1, harmless[1]), _ALLOW, _NOTIFY]
            block += [(_JUMP_IF_EQUAL, 0, len(verdict), number), *verdict]
        lines += [(_JUMP_IF_EQUAL, 0, len(block) + 1, arch), *block, _ALLOW]
    return [*lines, _ALLOW]
