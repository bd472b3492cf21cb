"""The part of gob's types that the Dominator uses, and the Python values that stand for them.

A struct is a dict, a slice a list, a map a dict, an array of bytes `bytes`, a time a Unix time, and an
interface a pair of a registered name and a dict. Bytes of a string that are not UTF-8 are surrogate escapes.
A struct, an array or a time that was left out is None, which differs from an empty one.

In a type that was received, the types within are ids, since they may be declared later.
"""

import enum
import struct
from collections.abc import Mapping
from typing import Any, NamedTuple

Fields = dict[str, Any]

TIME_FORMAT = struct.Struct(">Bqih")
"""Version, seconds since the year 1, nanoseconds, and the zone's offset in minutes."""
UNIX_EPOCH = 62_135_596_800
INTERFACE_ID = 8


class Scalar(enum.Enum):
    """The values are gob's own ids."""

    BOOL = 1
    INT = 2
    UINT = 3
    FLOAT = 4
    BYTES = 5
    STRING = 6


class Struct:
    def __init__(self, name: str, /, **fields: "GobType") -> None:
        self.name, self.fields = name, fields
        self.ordered = [*fields.items()]
        self.zero = {key: _ZEROS.get(kind, _ZEROS.get(type(kind))) for key, kind in fields.items()}


class Slice(NamedTuple):
    element: "GobType"


class Array(NamedTuple):
    element: "GobType"
    length: int


class Map(NamedTuple):
    key: "GobType"
    element: "GobType"


class Interface:
    def __init__(self, registered: Mapping[str, Struct]) -> None:
        self.registered = registered


class Time:
    """Go's `time.Time`, which encodes itself."""


GobType = Scalar | Struct | Slice | Array | Map | Interface | Time | int

BOOL, INT, UINT, BYTES, STRING = Scalar.BOOL, Scalar.INT, Scalar.UINT, Scalar.BYTES, Scalar.STRING
TIME = Time()
_ZEROS: dict[object, Any] = {BOOL: False, INT: 0, UINT: 0, BYTES: b"", STRING: "", Slice: (), Map: {}}

_COMMON = Struct("CommonType", Name=STRING, Id=INT)
_SELF_ENCODING = Struct("gobEncoderType", Common=_COMMON)
DECLARATION = Struct(
    "wireType",
    Array=Struct("arrayType", Common=_COMMON, Element=INT, Length=INT),
    Slice=Struct("sliceType", Common=_COMMON, Element=INT),
    Struct=Struct("structType", Common=_COMMON, Fields=Slice(Struct("fieldType", Name=STRING, Id=INT))),
    Map=Struct("mapType", Common=_COMMON, Key=INT, Element=INT),
    SelfEncoding=_SELF_ENCODING,
    Binary=_SELF_ENCODING,
    Text=_SELF_ENCODING,
)
"""What declares a type. Both sides know it, so it is never declared itself."""
