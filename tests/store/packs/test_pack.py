import random
import struct
import tracemalloc

import pytest
import zstandard
from blake3 import blake3

from imaginator.filesystem.atomic_file import AtomicFile
from imaginator.image.entry import Kind
from imaginator.image.objects import file_digest, whole_chunks
from imaginator.store.packs.pack import (
    PIECE_SIZE,
    DamagedPackError,
    PackWriter,
    encode_piece,
    read_object,
    read_table,
)


def write_pack(folder, pieces, content):
    with AtomicFile(folder) as file:
        pack = PackWriter(file)
        for piece in pieces:
            pack.add_piece(piece)
        pack.end_object(Kind.FILE, file_digest(content), len(content))
        file.publish(path := folder / pack.finish())
    return path


def read_pack(path):
    with path.open("rb") as file:
        return [
            b"".join(read_object(file.fileno(), "p", packed)) for packed in read_table(file.fileno(), "p")
        ]


@pytest.mark.parametrize("seed", range(10))
def test_pieces_do_not_depend_on_how_content_arrives(seed):
    rng = random.Random(seed)
    sizes = [0, 1, 1000, PIECE_SIZE - 1, PIECE_SIZE, 2 * PIECE_SIZE + 1]
    chunks = [rng.randbytes(rng.choice(sizes)) for _ in range(5)]
    whole = b"".join(chunks)
    assert list(whole_chunks(chunks)) == [whole[n : n + PIECE_SIZE] for n in range(0, len(whole), PIECE_SIZE)]


@pytest.mark.parametrize("size", [0, 1, PIECE_SIZE - 1, PIECE_SIZE, PIECE_SIZE + 1, 2 * PIECE_SIZE])
@pytest.mark.parametrize("make", [bytes, random.Random(0).randbytes], ids=["zeros", "noise"])
def test_sizes_around_a_piece_read_back(tmp_path, size, make):
    content = make(size)
    assert read_pack(write_pack(tmp_path, map(encode_piece, whole_chunks([content])), content)) == [content]


@pytest.mark.parametrize("states_size", [True, False])
def test_a_frame_that_holds_more_than_its_piece_is_not_unpacked(tmp_path, states_size):
    frame = zstandard.ZstdCompressor(write_content_size=states_size).compress(bytes(50 << 20))
    path = write_pack(tmp_path, [struct.pack("<I", len(frame)) + frame], bytes(100))
    tracemalloc.start()
    try:
        with pytest.raises(DamagedPackError, match="cannot be decompressed"):
            read_pack(path)
        assert tracemalloc.get_traced_memory()[1] < 5 << 20
    finally:
        tracemalloc.stop()


def test_a_pack_cut_at_any_length_is_refused(tmp_path):
    path = write_pack(tmp_path, [encode_piece(b"content")], b"content")
    whole = path.read_bytes()
    for length in range(len(whole)):
        path.write_bytes(whole[:length])
        with pytest.raises(DamagedPackError):
            read_pack(path)


@pytest.mark.parametrize(("kind", "size", "length"), [(b"?", 1, 4), (b"f", 2**63, 4), (b"f", 1, 2**60)])
def test_a_table_with_a_right_hash_and_wrong_rows_is_refused(tmp_path, kind, size, length):
    table = struct.pack("<c32sQQ", kind, bytes(32), size, length)
    (tmp_path / "p").write_bytes(b"IMGPACK1" + bytes(4) + table + b"\1\0\0\0" + blake3(table).digest())
    with pytest.raises(DamagedPackError, match="its table"):
        read_pack(tmp_path / "p")
