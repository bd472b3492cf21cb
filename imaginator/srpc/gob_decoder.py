"""Reads gob messages from a peer that may be faulty. Work and memory follow the bytes that have arrived."""

import re
from collections.abc import Callable
from typing import Any

from imaginator.quoting import quoted
from imaginator.srpc.errors import ProtocolError
from imaginator.srpc.gob_types import (
    BOOL,
    DECLARATION,
    INT,
    INTERFACE_ID,
    STRING,
    TIME,
    TIME_FORMAT,
    UINT,
    UNIX_EPOCH,
    Array,
    Fields,
    GobType,
    Interface,
    Map,
    Scalar,
    Slice,
    Struct,
)

MAX_VALUE_SIZE = 256 << 20
MAX_ELEMENTS = 4_000_000
"""Of all the slices and maps in one value. An image has two for each path."""
MAX_NESTING = 32
MAX_TYPES = 1000
_FIRST_DECLARED_ID = 64
_YEAR_10000 = UNIX_EPOCH + 253_402_300_800
_BUILT_IN: dict[int, GobType] = {**{it.value: it for it in Scalar}, INTERFACE_ID: Interface({})}
_UINT_ID, _FLOAT = UINT.value, Scalar.FLOAT
_HASH_SIZE = 64
_HASH = re.compile(rb"(?:[\x00-\x7f]|\xff[\x80-\xff]){%d}" % _HASH_SIZE)


class Decoder:
    """One direction of one call. `read` returns just as many bytes as it is asked for, or raises.

    Fields are matched by name. Where a method takes `wanted`, None means that the value is only skipped.
    """

    def __init__(self, read: Callable[[int], bytes], max_size: int = MAX_VALUE_SIZE) -> None:
        self._read, self._max_size = read, max_size
        self._types = dict(_BUILT_IN)
        self._message, self._at = b"", 0
        self._size = self._elements = 0

    def decode(self, wanted: Struct) -> Fields:
        """Every field of `wanted` is in the result, with a value of its type."""
        self._size = self._elements = 0
        try:
            fields: Fields = self._value(self._next_type(), wanted, 0)
        except IndexError:
            raise ProtocolError("a value runs past the end of its message") from None
        if self._at != len(self._message):
            raise ProtocolError("a message goes on after its value")
        return fields

    def _next_type(self, *, within_value: bool = False) -> int:
        """Takes the declarations that come first. Go sends those of an interface in the middle of a value."""
        while True:
            if self._at == len(self._message):
                self._next_message()
            if (number := self._int()) >= 0:
                return number
            self._declare(-number, self._struct(DECLARATION, DECLARATION, 0))
            if self._at < len(self._message):
                if not within_value:
                    raise ProtocolError("a message goes on after its declaration")
                self._uint()

    def _next_message(self) -> None:
        size = self._read(1)[0]
        if size >= 0x80:
            size = int.from_bytes(self._read(_width(size)))
        self._size += size
        if self._size > self._max_size:
            raise ProtocolError(f"a value is larger than {self._max_size >> 20} MiB")
        self._message, self._at = self._read(size), 0

    def _declare(self, number: int, declaration: Fields) -> None:
        if number < _FIRST_DECLARED_ID or number in self._types:
            raise ProtocolError(f"the type {number} is declared twice")
        if len(self._types) >= MAX_TYPES:
            raise ProtocolError(f"more than {MAX_TYPES:,} types are declared")
        match [(kind, fields) for kind, fields in declaration.items() if fields is not None]:
            case [("Array", fields)]:
                self._types[number] = Array(fields["Element"], fields["Length"])
            case [("Slice", fields)]:
                self._types[number] = Slice(fields["Element"])
            case [("Map", fields)]:
                self._types[number] = Map(fields["Key"], fields["Element"])
            case [("Struct", fields)]:
                named = {field["Name"]: field["Id"] for field in fields["Fields"]}
                if len(named) != len(fields["Fields"]):
                    raise ProtocolError(f"the type {number} has two fields of one name")
                self._types[number] = Struct("", **named)
            case [_]:
                self._types[number] = TIME
            case _:
                raise ProtocolError(f"the type {number} is not of one kind")

    def _value(self, sent: GobType, wanted: Any, depth: int) -> Any:
        if isinstance(sent, int):
            if sent not in self._types:
                raise ProtocolError(f"the type {sent} was never declared")
            sent = self._types[sent]
        if isinstance(sent, Scalar):
            if wanted is not sent and wanted is not None:
                raise _wrong_type()
            if sent is UINT or sent is _FLOAT:
                return self._uint()
            if sent is INT:
                return self._int()
            if sent is BOOL:
                return bool(self._uint())
            return self._counted().decode(errors="surrogateescape") if sent is STRING else self._counted()
        if wanted is not None and not isinstance(sent, type(wanted)):
            raise _wrong_type()
        if (depth := depth + 1) > MAX_NESTING:
            raise ProtocolError(f"a value is nested more than {MAX_NESTING} deep")
        if isinstance(sent, Struct):
            return self._struct(sent, wanted, depth)
        if isinstance(sent, Interface):
            return self._interface(wanted, depth)
        if isinstance(sent, Array):
            return self._array(sent, wanted, depth)
        if isinstance(sent, Slice):
            element = wanted and wanted.element
            return [self._value(sent.element, element, depth) for _ in self._count()]
        if isinstance(sent, Map):
            key, element = (wanted and wanted.key), (wanted and wanted.element)
            pairs = [
                (self._value(sent.key, key, depth), self._value(sent.element, element, depth))
                for _ in self._count()
            ]
            if wanted and len(mapping := dict(pairs)) != len(pairs):
                raise ProtocolError("a map has one key twice")
            return wanted and mapping
        content = self._counted()
        return wanted and _time_of(content)

    def _struct(self, sent: Struct, wanted: Struct | None, depth: int) -> Fields:
        fields, kinds = (dict(wanted.zero), wanted.fields) if wanted else ({}, {})
        index = -1
        while step := self._uint():
            if (index := index + step) >= len(sent.ordered):
                raise ProtocolError("a struct has a field that its type lacks")
            name, kind = sent.ordered[index]
            expected = kinds.get(name)
            if (
                expected is UINT and kind == _UINT_ID
            ):  # Most of an image, and a call costs more than the work.
                fields[name] = self._uint()
            elif expected is None:
                self._value(kind, None, depth)
            else:
                fields[name] = self._value(kind, expected, depth)
        return fields

    def _interface(self, wanted: Interface | None, depth: int) -> tuple[str, Fields] | None:
        name = self._counted().decode(errors="replace")
        if wanted and name not in wanted.registered:
            raise ProtocolError(f"a value is of the unknown type {quoted(name)}")
        if not name:
            return None
        sent = self._next_type(within_value=True)
        size = self._uint()
        if not wanted:
            self._bytes(size)
            return None
        return name, self._value(sent, wanted.registered[name], depth)

    def _array(self, sent: Array, wanted: Array | None, depth: int) -> bytes | None:
        if not wanted:
            for _ in self._count():
                self._value(sent.element, None, depth)
            return None
        is_hash = sent == (_UINT_ID, _HASH_SIZE) and self._uint() == wanted.length
        if not is_hash or not (match := _HASH.match(self._message, self._at)):
            raise ProtocolError(f"a hash is not {_HASH_SIZE} bytes")
        self._at = match.end()
        # Each byte from 0x80 up has 0xff before it, and so has 0xff itself.
        return b"\xff".join([part.replace(b"\xff", b"") for part in match[0].split(b"\xff\xff")])

    def _count(self) -> range:
        """It may well exceed what is left of this message, which a declaration can end."""
        count = self._uint()
        self._elements += count
        if self._elements > MAX_ELEMENTS:
            raise ProtocolError(f"a value has more than {MAX_ELEMENTS:,} elements")
        return range(count)

    def _uint(self) -> int:
        first = self._message[self._at]
        self._at += 1
        return first if first < 0x80 else int.from_bytes(self._bytes(_width(first)))

    def _int(self) -> int:
        number = self._uint()
        return ~(number >> 1) if number & 1 else number >> 1

    def _counted(self) -> bytes:
        return self._bytes(self._uint())

    def _bytes(self, size: int) -> bytes:
        start, self._at = self._at, self._at + size
        if self._at > len(self._message):
            raise IndexError
        return self._message[start : self._at]


def _width(first: int) -> int:
    if first < 256 - 8:
        raise ProtocolError("a number is longer than 8 bytes")
    return 256 - first


def _time_of(content: bytes) -> float | None:
    if (content[:1], len(content) - TIME_FORMAT.size) in ((b"\1", 0), (b"\2", 1)):
        _, seconds, nanoseconds, _ = TIME_FORMAT.unpack_from(content)
        if 0 <= seconds < _YEAR_10000 and 0 <= nanoseconds < 10**9:
            return float(seconds - UNIX_EPOCH + nanoseconds / 1e9) if seconds or nanoseconds else None
    raise ProtocolError("a time is malformed")


def _wrong_type() -> ProtocolError:
    return ProtocolError("a field has the wrong type")
