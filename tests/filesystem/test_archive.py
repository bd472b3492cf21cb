import io
import subprocess
import tarfile

import pytest

from imaginator.deadline import Deadline
from imaginator.errors import TreeError
from imaginator.export.tar import write_tar
from imaginator.filesystem.archive import read_archive
from imaginator.filesystem.reading import hash_chunks
from imaginator.image.editor import TreeEditor
from imaginator.image.objects import file_digest
from imaginator.image.tree import Tree
from tests.trees import listing, random_tree, sample_tree, symlink, tree_of


def read(data, base=None, **options):
    editor = TreeEditor(base or Tree.empty())
    read_archive(io.BytesIO(data), editor, lambda chunks: hash_chunks(iter(chunks)), Deadline(), **options)
    return editor.finish()


def archive_of(*members):
    """Each is the name of an empty file, or the fields of a header."""
    data = b""
    for fields in members:
        member = tarfile.TarInfo()
        for name, value in (fields if isinstance(fields, dict) else {"name": fields}).items():
            setattr(member, name, value)
        data += member.tobuf()
    return data + bytes(1024)


@pytest.mark.parametrize("seed", [None, *range(5)])
def test_an_export_reads_back_as_its_tree(seed):
    tree, archive = sample_tree() if seed is None else random_tree(seed), io.BytesIO()
    write_tar(tree, archive.write, Deadline())
    assert listing(read(archive.getvalue())) == listing(tree)


@pytest.mark.parametrize(
    "options", [["--format=gnu"], ["--format=pax"], ["--format=pax", "--sparse-version=0.1"]]
)
def test_sparse_members(tmp_path, options):
    with open(tmp_path / "holes", "wb") as file:
        for block in range(1, 9):
            file.seek(block * 300_000)
            file.write(b"data")
        file.truncate(3_000_000)
    data = subprocess.check_output(["tar", "-cS", *options, "-C", tmp_path, "holes"])
    assert len(data) < 100_000
    assert read(data).get(b"/holes").digest == file_digest((tmp_path / "holes").read_bytes())


def test_names_resolve_inside_the_tree():
    base = tree_of({"/top/out": symlink(b"../../../etc")})
    tree = read(archive_of("../../a", "/b/c", "out/passwd"), base, top=b"/top")
    assert [path for path, entry in tree.walk() if entry.is_file] == [b"/etc/passwd", b"/top/a", b"/top/b/c"]


def test_whiteouts_hide_only_what_was_there_before():
    base = tree_of(dict.fromkeys(["/gone/x", "/opaque/old", "/opaque/deep/old", "/kept"], b""))
    layer = archive_of(".wh.gone", "opaque/deep/new", "opaque/.wh..wh..opq", "own", ".wh.own", ".wh...")
    files = [path for path, entry in read(layer, base, whiteouts=True).walk() if entry.is_file]
    assert files == [b"/kept", b"/opaque/deep/new", b"/own"]
    assert read(layer, base).get(b"/.wh.gone").is_file


def test_marks_of_the_host_are_dropped():
    names = ("trusted.overlay.opaque", "security.selinux", "user.kept")
    headers = {f"SCHILY.xattr.{name}": "y" for name in names} | {"mtime": "1700000000.999999999"}
    entry = read(archive_of({"name": "a", "pax_headers": headers})).get(b"/a")
    assert (entry.xattrs, entry.mtime) == (((b"user.kept", b"y"),), 1_700_000_000)


@pytest.mark.parametrize(
    ("data", "complaint"),
    [
        (b"", "cut short"),
        (archive_of("a")[:512], "cut short"),
        (archive_of("a", "b")[:700], "cut short"),
        (archive_of({"name": "a", "size": 5000}), "cut short"),
        (b"text" * 1000, "not a tar archive"),
        (archive_of("a")[:512] + b"text" * 1000, "damaged before byte 1024"),
        (archive_of({"name": "a", "type": tarfile.XHDTYPE, "size": 1 << 30}), "claims"),
        (archive_of({"name": "a", "type": tarfile.LNKTYPE, "linkname": "b"}), "hard link to /b"),
        (archive_of({"name": "a", "type": tarfile.SYMTYPE}), "no file can have"),
        (archive_of({"name": "a", "uid": 1 << 32}), "no file can have"),
        (archive_of("a" * 256), "no file can be called"),
        (archive_of("a", "a/b"), "/a is not a directory"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_archive_is_refused(data, complaint):
    with pytest.raises(TreeError, match=complaint):
        read(data)
