import os

from imaginator.deadline import Deadline
from imaginator.image.objects import file_digest
from imaginator.manifest import variables
from imaginator.manifest.project.project import Project
from imaginator.manifest.stream import large_files, trees
from imaginator.memo import Memo


def test_a_large_file_is_read_again_only_if_it_may_have_changed(site, tmp_path, monkeypatch):
    first, second = (word + bytes(large_files.LARGE_BYTES) for word in (b"ONE ", b"TWO "))
    path, reads, read_chunks = (
        site.write({"app/files/big": first}).path("app/files/big"),
        [],
        trees.read_chunks,
    )
    for module in (trees, variables):
        monkeypatch.setattr(module, "read_chunks", lambda source: reads.append(source) or read_chunks(source))

    def look():
        reads.clear()
        stream = Project(site.root, memo=Memo(tmp_path / "memo")).load("app").stream
        [file] = trees.read_trees(stream, Deadline())["files"]
        return file.entry.digest, variables.mentioned(stream, ["ONE", "TWO"]), reads.count(bytes(path))

    monkeypatch.setattr(large_files, "SETTLED_SECONDS", 3600)
    assert [look(), look()] == [(file_digest(first), {"ONE"}, 2)] * 2
    monkeypatch.setattr(large_files, "SETTLED_SECONDS", -1)
    assert [look(), look()] == [(file_digest(first), {"ONE"}, count) for count in (2, 0)]
    before = path.stat()
    while path.stat().st_ctime_ns == before.st_ctime_ns:
        path.write_bytes(second)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert look() == (file_digest(second), {"TWO"}, 2)
