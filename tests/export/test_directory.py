import io
import os
import subprocess
import sys
from pathlib import Path

import pytest

from imaginator.deadline import Deadline
from imaginator.errors import ExportError, UsageError
from imaginator.export import formats
from imaginator.export.request import ExportedImage, ExportRequest
from tests.store import children
from tests.store.children import needs_root
from tests.trees import ACL, draft_of, file, listing, read_tree, sample_tree, tree_of

pytestmark = needs_root


def export_directory(tree, destination):
    formats.write(ExportRequest(ExportedImage(draft_of(tree), tree), destination, Deadline()), "dir")


def pass_on_group_and_acl(folder):
    os.chown(folder, 9, 9)
    folder.chmod(0o2770)
    os.setxattr(folder, "system.posix_acl_default", ACL)


@pytest.mark.parametrize("exists", [False, True])
def test_a_directory_holds_the_tree_and_inherits_nothing(tmp_path, exists):
    pass_on_group_and_acl(tmp_path)
    if exists:
        (tmp_path / "root").mkdir()
    export_directory(sample_tree(), tmp_path / "root")
    assert listing(read_tree(tmp_path / "root")) == listing(sample_tree())
    assert os.listdir(tmp_path) == ["root"]


def test_the_working_directory_is_filled_and_not_replaced(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    export_directory(tree_of({"/motd": b"hello"}), Path())
    assert os.listdir() == ["motd"]


@pytest.mark.parametrize(("existing", "says"), [("root/.mine", "is not empty"), ("root", "not a directory")])
def test_nothing_is_overwritten(tmp_path, existing, says):
    (tmp_path / existing).parent.mkdir(exist_ok=True)
    (tmp_path / existing).write_text("mine")
    before = listing(read_tree(tmp_path))
    with pytest.raises(ExportError, match=says):
        export_directory(sample_tree(), tmp_path / "root")
    assert listing(read_tree(tmp_path)) == before


@pytest.mark.parametrize("exists", [False, True])
@pytest.mark.parametrize(
    ("items", "says"),
    [
        ({"/z": file(xattrs=((b"unknown.namespace", b""),))}, "cannot write /z .* extended attributes"),
        ({"/" + "z" * 300: b""}, "cannot write /zzz.* too long"),
    ],
)
def test_what_cannot_be_written_is_named_and_undone(tmp_path, exists, items, says):
    def state():
        return {path: entry._replace(mtime=0) for path, entry in listing(read_tree(tmp_path)).items()}

    if exists:
        (tmp_path / "root").mkdir()
        pass_on_group_and_acl(tmp_path / "root")
    before = state()
    with pytest.raises(ExportError, match=says):
        export_directory(tree_of(items, sample_tree()), tmp_path / "root")
    assert state() == before


def test_a_user_is_told_to_export_a_tar(tmp_path):
    def as_nobody():
        import imaginator.export.directory  # noqa: F401  Nobody may not be able to read the source.

        children.become_nobody()
        with pytest.raises(ExportError, match=r"owners.*devices.* root\n  hint: export a tar"):
            export_directory(sample_tree(), tmp_path / "root")

    children.run(as_nobody)


def test_root_of_a_user_namespace_is_told_the_same(tmp_path):
    program = """
import pathlib, sys
from tests.export.test_directory import export_directory, sample_tree
export_directory(sample_tree(), pathlib.Path(sys.argv[1]))
"""
    command = ["unshare", "--map-root-user", sys.executable, "-c", program, tmp_path / "root"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=__file__.rsplit("/", 3)[0])
    assert "cannot write /dev/disk" in done.stderr
    assert "need root" in done.stderr
    assert os.listdir(tmp_path) == []


def test_a_directory_cannot_go_to_a_stream():
    with pytest.raises(UsageError, match="cannot be written to a stream"):
        export_directory(sample_tree(), io.BytesIO())
