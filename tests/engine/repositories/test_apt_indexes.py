import gzip

import pytest

from imaginator.engine.repositories.deb import apt_indexes

INDEX = b"""\
Package: tool
Version: 1
SHA256: AA

Package: tool-doc
Description: no
 Package: tool
Version: 9

Version: 2
Package: tool
SHA256: bb"""


@pytest.mark.parametrize("piece", [1, 7, 40, 1000])
def test_stanzas_are_found_wherever_a_read_ends(tmp_path, monkeypatch, piece):
    monkeypatch.setattr(apt_indexes, "_PIECE", piece)
    for name, content in {"a_Packages": INDEX, "a_Packages.gz": gzip.compress(INDEX)}.items():
        (tmp_path / name).write_bytes(content)
        found = apt_indexes.published({name: tmp_path / name}, ["tool:i386"])
        assert found == {("tool", "1"): {"aa"}, ("tool", "2"): {"bb"}}


def test_an_index_that_cannot_be_read_is_not_taken_for_empty(tmp_path):
    (tmp_path / "file").write_bytes(INDEX)
    (tmp_path / "link").symlink_to("file")
    for name, file in [("a_Packages", "link"), ("a_Packages.gz", "file"), ("a_Packages.zst", "file")]:
        assert apt_indexes.published({name: tmp_path / file}, ["tool"]) is None
