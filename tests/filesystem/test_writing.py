import os
import random

import pytest

from imaginator.filesystem.writing import TreeWriter, write_sparse
from tests.store.children import needs_root
from tests.trees import directory, file, listing, random_tree, read_tree, sample_tree, symlink


@needs_root
@pytest.mark.parametrize("tree", [sample_tree(), *(random_tree(seed, 80) for seed in range(15))])
def test_a_written_tree_reads_back(tmp_path, tree):
    writer = TreeWriter(bytes(tmp_path))
    for path, entry in tree.walk():
        writer.add(path, entry, tree.stream(entry) if entry.is_file else ())
    writer.finish()
    assert listing(read_tree(tmp_path)) == listing(tree)
    assert read_tree(tmp_path).digest == tree.digest


@pytest.mark.parametrize("entry", [file(), directory(), symlink(b"t")])
def test_nothing_is_replaced_or_written_through_a_link(tmp_path, entry):
    (tmp_path / "name").symlink_to("outside")
    with pytest.raises(FileExistsError):
        TreeWriter(bytes(tmp_path)).add(b"/name", entry, [b"content"])
    assert os.listdir(tmp_path) == ["name"]


@pytest.mark.parametrize("seed", range(20))
def test_holes_never_change_the_content(tmp_path, seed):
    rng = random.Random(seed)
    sizes = [0, 1, 65535, 65536, 65537, 200_000]
    chunks = [rng.choice([bytes, bytes, rng.randbytes])(rng.choice(sizes)) for _ in range(rng.randrange(6))]
    write_sparse(bytes(tmp_path / "f"), chunks)
    assert (tmp_path / "f").read_bytes() == b"".join(chunks)


def test_long_runs_of_zeros_take_no_room(tmp_path):
    zeros = [bytes(1 << 20)] * 20
    write_sparse(bytes(tmp_path / "f"), [*zeros, b"middle", *zeros])
    status = (tmp_path / "f").stat()
    assert status.st_size == (40 << 20) + 6
    assert status.st_blocks * 512 < 1 << 20
