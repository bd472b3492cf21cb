import os

import pytest

from imaginator.filesystem.atomic_file import replacing


@pytest.mark.parametrize("has_nameless_files", [True, False])
def test_a_file_is_replaced_only_if_the_block_ends_well(tmp_path, monkeypatch, has_nameless_files):
    if not has_nameless_files:
        monkeypatch.setattr(os, "O_TMPFILE", os.O_DIRECTORY)
    path = tmp_path / "file"
    path.write_bytes(b"old")
    with replacing(path, sync=True) as file:
        file.write(b"new")
        file.flush()
        assert path.read_bytes() == b"old"
    with pytest.raises(TypeError), replacing(path) as file:
        file.writelines([b"half", None])
    assert (list(tmp_path.iterdir()), path.read_bytes()) == ([path], b"new")
