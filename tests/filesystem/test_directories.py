import os
import stat

from imaginator.filesystem.directories import make_plain_directory, remove_trees
from tests.store import children
from tests.store.children import needs_root
from tests.trees import ACL


def test_a_plain_directory_passes_nothing_on(tmp_path):
    os.setxattr(tmp_path, "system.posix_acl_default", ACL)
    tmp_path.chmod(0o2775)
    make_plain_directory(tmp_path / "plain", 0o755)
    assert stat.S_IMODE((tmp_path / "plain").stat().st_mode) == 0o755
    assert not any("acl" in name for name in os.listxattr(tmp_path / "plain"))


def test_removal_goes_to_any_depth_and_follows_no_link(tmp_path, monkeypatch):
    (tmp_path / "kept").mkdir()
    (tmp_path / "kept/file").touch()
    (tmp_path / "link").symlink_to("kept")
    monkeypatch.chdir(tmp_path)
    for _ in range(1200):
        os.mkdir("-deep")
        os.chdir("-deep")
    os.symlink(tmp_path / "kept", "link")
    os.chdir(tmp_path)
    absent = [tmp_path / str(n) for n in range(700)]
    remove_trees(*absent, (tmp_path / "-deep").relative_to(tmp_path), tmp_path / "link")
    assert sorted(tmp_path.rglob("*")) == [tmp_path / "kept", tmp_path / "kept/file"]


@needs_root
def test_removal_crosses_no_mount(tmp_path):
    def remove_around_a_mount():
        children.mount_tmpfs(tmp_path / "top/mounted", 1 << 16)
        (tmp_path / "top/mounted/kept").touch()
        remove_trees(tmp_path / "top")
        assert sorted(path.name for path in tmp_path.rglob("*")) == ["kept", "mounted", "top"]

    (tmp_path / "top/mounted").mkdir(parents=True)
    (tmp_path / "top/removed").touch()
    children.run(remove_around_a_mount)
