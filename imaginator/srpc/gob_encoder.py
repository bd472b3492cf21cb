"""Writes values as gob messages."""

import functools
import operator
from collections.abc import Callable, Mapping
from typing import Any

from imaginator.srpc.gob_types import (
    BOOL,
    DECLARATION,
    INT,
    INTERFACE_ID,
    STRING,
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
    Time,
)

_FIRST_ID = 65
_UTC = -1
_BYTES_AS_UINTS = [bytes([byte] if byte < 0x80 else [0xFF, byte]) for byte in range(256)]


def encode_uint(number: int) -> bytes:
    if number < 256:
        return _BYTES_AS_UINTS[number]
    size = (number.bit_length() + 7) // 8
    return ((256 - size) << 8 * size | number).to_bytes(size + 1)


def encode_int(number: int) -> bytes:
    return encode_uint(number << 1 if number >= 0 else (~number << 1) | 1)


def counted(content: bytes | bytearray) -> bytes:
    return encode_uint(len(content)) + content


class Encoder:
    """One direction of one call: each type is declared once, before the first value that may hold it."""

    def __init__(self) -> None:
        self._ids: dict[GobType, int] = {}
        self._declarations: list[bytes] = []
        self._heads: dict[str, bytes] = {}

    def encode(self, kind: Struct, fields: Mapping[str, Any]) -> bytes:
        message = bytearray(encode_int(self._id_of(kind)))
        self._add(message, kind, fields)
        declarations, self._declarations = self._declarations, []
        return b"".join([*map(counted, declarations), encode_uint(len(message)), message])

    def _id_of(self, kind: GobType) -> int:
        if isinstance(kind, Scalar):
            return kind.value
        if isinstance(kind, Interface):
            return INTERFACE_ID
        if kind not in self._ids:
            number = self._ids[kind] = _FIRST_ID + len(self._ids)
            declaration = bytearray(encode_int(-number))
            self._add(declaration, DECLARATION, self._described(kind, number))
            self._declarations.append(bytes(declaration))
        return self._ids[kind]

    def _described(self, kind: GobType, number: int) -> Fields:
        common = {"Common": {"Name": kind.name if isinstance(kind, Struct) else "", "Id": number}}
        match kind:
            case Struct():
                fields = [{"Name": name, "Id": self._id_of(field)} for name, field in kind.ordered]
                return {"Struct": common | {"Fields": fields}}
            case Slice(element):
                return {"Slice": common | {"Element": self._id_of(element)}}
            case Array(element, length):
                return {"Array": common | {"Element": self._id_of(element), "Length": length}}
            case Map(key, element):
                return {"Map": common | {"Key": self._id_of(key), "Element": self._id_of(element)}}
        return {"SelfEncoding": common}

    def _add(self, out: bytearray, kind: GobType, value: Any) -> None:
        if isinstance(kind, Struct):
            step = 0
            for name, field, encode, is_pointer in _layout_of(kind):
                step += 1
                if (item := value.get(name)) or (is_pointer and item is not None):
                    out.append(step)  # No struct here has 128 fields.
                    step = 0
                    if encode:
                        out += encode(item)
                    else:
                        self._add(out, field, item)
            out.append(0)
        elif encode := _plain_encoding(kind):
            out += encode(value)
        elif isinstance(kind, Slice):
            out += encode_uint(len(value))
            if encode := _plain_encoding(kind.element):
                out += b"".join(map(encode, value))
            else:
                for item in value:
                    self._add(out, kind.element, item)
        elif isinstance(kind, Map):
            out += encode_uint(len(value))
            for key, item in value.items():
                self._add(out, kind.key, key)
                self._add(out, kind.element, item)
        elif isinstance(kind, Interface):
            self._add_concrete(out, value[0], kind.registered[value[0]], value[1])
        elif isinstance(kind, Time):
            seconds, micros = divmod(round(value * 1e6), 1_000_000)
            out += counted(TIME_FORMAT.pack(1, seconds + UNIX_EPOCH, micros * 1000, _UTC))

    def _add_concrete(self, out: bytearray, name: str, kind: Struct, fields: Fields) -> None:
        inner = bytearray()
        self._add(inner, kind, fields)
        if name not in self._heads:
            self._heads[name] = counted(name.encode()) + encode_int(self._id_of(kind))
        out += self._heads[name] + counted(inner)


@functools.cache
def _layout_of(kind: Struct) -> list[tuple[str, GobType, Callable[[Any], bytes] | None, bool]]:
    """Worked out once, since an image has some 100,000 plain fields."""
    return [(name, field, _plain_encoding(field), kind.zero[name] is None) for name, field in kind.ordered]


def _plain_encoding(kind: GobType) -> Callable[[Any], bytes] | None:
    if kind is UINT or kind is BOOL:
        return encode_uint
    if kind is INT:
        return encode_int
    if isinstance(kind, Scalar):
        return _encode_text if kind is STRING else counted
    return _encode_array if isinstance(kind, Array) else None


def _encode_array(content: bytes) -> bytes:
    return encode_uint(len(content)) + b"".join(operator.itemgetter(*content)(_BYTES_AS_UINTS))


def _encode_text(text: str) -> bytes:
    try:
        return counted(text.encode(errors="surrogateescape"))
    except UnicodeEncodeError:  # JSON can hold half of a surrogate pair.
        return counted(text.encode(errors="replace"))
