import io
import random
import tracemalloc

import pytest

from imaginator.errors import TreeError
from imaginator.image.objects import NoObjects
from imaginator.srpc import methods
from imaginator.srpc.errors import ConnectionCutError, ProtocolError
from imaginator.srpc.gob_decoder import MAX_ELEMENTS, Decoder
from imaginator.srpc.gob_encoder import Encoder, counted, encode_int, encode_uint
from imaginator.srpc.gob_types import BOOL, BYTES, INT, STRING, TIME, UINT, Map, Slice, Struct
from imaginator.store.remotes.dominator.inodes import file_system_of, read_file_system
from imaginator.store.remotes.dominator.metadata import foreign_record
from tests.services.imageserver import GoEncoder
from tests.trees import sample_tree

POINT = Struct("P", X=INT, Y=UINT)


def decode(data, kind):
    file = io.BytesIO(data)

    def read(size):
        if len(data) - file.tell() < size:
            raise ConnectionCutError("that is all")
        return file.read(size)

    return Decoder(read).decode(kind)


def sample_image():
    entries = {
        path: entry for path, entry in sample_tree().walk() if len(path) < 30 and not entry.target[99:]
    }
    hashes = {entry.digest: entry.digest * 2 for entry in entries.values()}
    return {
        "FileSystem": file_system_of(entries, {b"/etc/empty": "generator:6972"}, hashes),
        "Filter": {"FilterLines": ["/tmp/.*"]},
        "Triggers": {"Triggers": [{"Service": "ssh", "MatchLines": ["/etc/ssh"], "HighImpact": True}]},
        "Tags": {"a": "b"},
        "CreatedOn": 1.7e9,
        "Packages": [{"Name": "bash", "Version": "5", "Size": 7}],
    }


def test_a_struct_has_the_bytes_that_the_format_gives():
    declaration = "ff81 03 01 01 0150 01 ff82 00 01 02 01 0158 01 04 00 01 0159 01 06 00 00 00"
    value = "ff82 01 05 01 fe0100 00"
    expected = b"".join(counted(bytes.fromhex(it)) for it in (declaration, value))
    assert Encoder().encode(POINT, {"X": -3, "Y": 256}) == expected
    assert decode(expected, POINT) == {"X": -3, "Y": 256}


def test_a_hash_is_an_array_of_numbers_and_a_time_counts_from_the_year_1():
    kind = Struct("S", H=methods.HASH, T=TIME)
    fields = {"H": b"\x7f\x80\xff\xff" + bytes(60), "T": 0.5}
    encoded = Encoder().encode(kind, fields)
    assert bytes.fromhex("40 7f ff80 ffff ffff") + bytes(60) in encoded
    assert encoded.endswith(bytes.fromhex("0f 01 0000000e7791f700 1dcd6500 ffff 00"))
    assert decode(encoded, kind) == fields


def test_any_values_come_back():
    kind = Struct("S", I=INT, U=UINT, B=BOOL, S=STRING, R=BYTES, H=methods.HASH, M=Map(STRING, Slice(POINT)))
    rng = random.Random(1)
    for _ in range(300):
        fields = {
            "I": rng.choice([-(2**63), 2**63 - 1, rng.randrange(-300, 300)]),
            "U": rng.getrandbits(rng.randrange(65)),
            "B": rng.random() < 0.5,
            "S": rng.randbytes(rng.randrange(200)).decode(errors="surrogateescape"),
            "R": rng.randbytes(rng.randrange(3)),
            "H": bytes(rng.choices([0, 0x7F, 0x80, 0xFF], k=64)),
            "M": {"": [{"X": 0, "Y": 0}], "k": [{"X": rng.randrange(9), "Y": 1}]},
        }
        assert decode(Encoder().encode(kind, fields), kind) == fields


def test_an_absent_struct_differs_from_an_empty_one():
    for sent, received in [(None, None), ({}, {"FilterLines": ()})]:
        assert decode(Encoder().encode(methods.IMAGE, {"Filter": sent}), methods.IMAGE)["Filter"] == received


def test_fields_go_by_name_and_unknown_ones_are_skipped():
    newer = Struct("", Image=methods.IMAGE, Y=UINT, Z=Map(INT, Slice(methods.HASH)), X=INT)
    encoded = Encoder().encode(newer, {"Image": sample_image(), "X": 1, "Y": 2, "Z": {3: [b"\x90" * 64]}})
    assert decode(encoded, POINT) == {"X": 1, "Y": 2}


def test_types_may_be_declared_in_the_middle_of_a_value():
    ours, theirs = (encoder().encode(methods.IMAGE, sample_image()) for encoder in (Encoder, GoEncoder))
    assert ours.index(b"SpecialInode") < ours.index(b"*filesystem")
    assert theirs.index(b"SpecialInode") > theirs.index(b"*filesystem")
    assert decode(theirs, methods.IMAGE) == decode(ours, methods.IMAGE)
    assert decode(theirs, Struct("", Tags=Map(STRING, STRING))) == {"Tags": {"a": "b"}}


def declared(kind):
    encoder = Encoder()
    first = encoder.encode(kind, {})
    return first.removesuffix(encoder.encode(kind, {}))


def value(content):
    return counted(encode_int(65) + content)


def endless():
    """The field of its type is of that type."""
    chain = Struct("Chain", Next=INT)
    chain.ordered = [("Next", chain)]
    return declared(chain) + value(b"\1" * 5000 + bytes(5001))


LIST = Struct("L", Items=Slice(POINT))


@pytest.mark.parametrize(
    ("data", "fault"),
    [
        (encode_uint(2**40), "larger than 256 MiB"),
        (b"\xf0" + bytes(16), "longer than 8 bytes"),
        (declared(LIST) + value(b"\1" + encode_uint(MAX_ELEMENTS + 1)), "more than 4,000,000 elements"),
        (declared(LIST) + value(b"\1\x7f\0"), "past the end"),
        (endless(), "nested more than 32 deep"),
        (declared(POINT) * 2, "declared twice"),
        (value(b"\0"), "never declared"),
        (declared(POINT) + value(b"\3\1\0"), "a field that its type lacks"),
        (declared(POINT) + value(b"\0\0"), "goes on after its value"),
        (Encoder().encode(Struct("", X=UINT), {"X": 1}), "wrong type"),
        (Encoder().encode(Struct("", Y=Slice(UINT)), {"Y": [1]}), "wrong type"),
    ],
    ids=lambda it: it if isinstance(it, str) else "",
)
def test_what_is_malformed_or_past_a_limit_is_refused(data, fault):
    with pytest.raises(ProtocolError, match=fault):
        decode(data, POINT)


def mutated(data, rng):
    data = bytearray(data)
    for _ in range(rng.choice([1, 1, 1, 2, 5])):
        at = rng.randrange(len(data))
        match rng.randrange(6):
            case 0:
                del data[at : at + rng.randrange(1, 9)]
            case 1:
                data[at:at] = data[(start := rng.randrange(len(data))) : start + rng.randrange(40)]
            case 2:  # Of the same length, so that the messages around it stay whole.
                huge = encode_uint(rng.choice([MAX_ELEMENTS - 99, 2**28 - 9999, 2**32, 2**64 - 1]))
                data[at : at + len(huge)] = huge
            case 3:
                data[at] = rng.choice([0, 1, 0x7F, 0x80, 0xF8, 0xFE, 0xFF])
            case _:
                data[at] ^= 1 << rng.randrange(8)
    return bytes(data)


@pytest.mark.parametrize("rounds", [300, pytest.param(2000, marks=pytest.mark.extended)])
def test_mutations_end_in_an_image_or_an_error_and_take_little_memory(rounds):
    rng, outcomes = random.Random(rounds), set()
    originals = [encoder().encode(methods.IMAGE, sample_image()) for encoder in (Encoder, GoEncoder)]
    tracemalloc.start()
    try:
        for _ in range(rounds):
            try:
                image = decode(mutated(rng.choice(originals), rng), methods.IMAGE)
                foreign_record("app/one", image)
                files = read_file_system(image["FileSystem"])
                files.tree({it: it[:32] for it in files.sizes}, NoObjects())
                outcomes.add(None)
            except (ProtocolError, ConnectionCutError, TreeError) as error:
                outcomes.add(type(error))
        assert tracemalloc.get_traced_memory()[1] < 5e6
    finally:
        tracemalloc.stop()
    assert outcomes == {None, ProtocolError, ConnectionCutError, TreeError}
