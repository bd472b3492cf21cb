"""The disk as a whole: its table, its size, its bytes and its way to the destination."""

import io
import os
import random
import re
import subprocess
import sys

import pytest

from imaginator.deadline import Deadline
from imaginator.errors import CancelledError, ExportError, UsageError
from imaginator.export.disks import tools
from imaginator.filesystem.reading import hash_chunks, read_chunks
from tests.export.disks.images import bootable, export
from tests.export.disks.readers import Disk, number, output_of
from tests.ordinary_user import CHECKOUT, as_ordinary_user
from tests.trees import sample_tree, with_streamed_file

MIB = 1 << 20
SMALL = 112 * MIB
EXPORT_SAMPLE = f"""
import os, pathlib, sys
from tests.export.disks.images import bootable, export
from tests.trees import sample_tree
os.umask(0o027)
export(bootable(base=sample_tree()), pathlib.Path(sys.argv[1]), size={SMALL})
"""


def digest_of(path):
    return hash_chunks(read_chunks(path))


@pytest.mark.parametrize(
    ("arch", "efi", "console", "root_type"),
    [("amd64", "x64", b"ttyS0", "Linux root (x86-64)"), ("arm64", "aa64", b"ttyAMA0", "Linux root (ARM-64)")],
)
def test_firmware_finds_the_loader_and_the_kernel_finds_the_root(tmp_path, arch, efi, console, root_type):
    tree = bootable({f"/usr/lib/systemd/boot/efi/systemd-boot{efi}.efi": efi.encode()})
    disk = Disk(export(tree, tmp_path / "disk.img", arch=arch))
    assert b"No errors detected" in output_of("sfdisk", "--verify", disk.path)
    types = output_of("sfdisk", "--list", "--quiet", "--output", "Type", disk.path).decode().splitlines()
    assert (disk.table["label"], types[1:]) == ("gpt", ["EFI System", root_type])

    assert disk.boot_file(f"EFI/BOOT/BOOT{efi.upper()}.EFI") == efi.encode()
    entry = dict(line.split(b" ", 1) for line in disk.boot_file("loader/entries/image.conf").splitlines())
    assert [disk.boot_file(entry[key].decode()) for key in (b"linux", b"initrd")] == [b"kernel", b"initrd"]
    assert f"root=PARTUUID={disk.root['uuid'].lower()} ".encode() in entry[b"options"]
    assert b"console=" + console in entry[b"options"]

    place = (f"skip={disk.boot['start'] // 2048}", f"count={disk.boot['size'] // 2048}")
    output_of("dd", f"if={disk.path}", f"of={tmp_path / 'esp'}", "bs=1M", "conv=sparse", *place)
    assert len(output_of("fsck.vfat", "-n", tmp_path / "esp").splitlines()) == 2  # A version and a total.


def test_a_disk_has_room_to_run_and_takes_little_space(tmp_path):
    disk = Disk(export(bootable(), tmp_path / "disk.raw"))
    assert number(rb"Free blocks: +(\d+)", disk.debugfs("stats -h")) * 4096 >= 512 * MIB
    assert disk.path.stat().st_size < 700 * MIB
    assert disk.path.stat().st_blocks * 512 < 8 * MIB


def test_the_size_that_the_error_asks_for_is_enough(tmp_path):
    noise = random.Random(0).randbytes(MIB)
    tree = with_streamed_file(bootable(), b"/data", lambda: iter([noise] * 50))
    with pytest.raises(ExportError, match="too small") as caught:
        export(tree, tmp_path / "disk.raw", size=100 * MIB)
    needed = int(re.search(r"needs at least (\d+)MiB", caught.value.message)[1]) * MIB
    assert export(tree, tmp_path / "disk.raw", size=needed).stat().st_size == needed
    with pytest.raises(ExportError, match="too small"):
        export(tree, tmp_path / "disk.raw", size=needed - 512)


def test_the_root_fills_a_disk_of_any_size(tmp_path):
    disk = Disk(export(bootable(), tmp_path / "disk.raw", size=20 * 10**9 + 1))
    assert disk.path.stat().st_size == 20 * 10**9 + 512
    assert number(rb"Block count: +(\d+)", disk.debugfs("stats -h")) * 4096 > 19.9 * 10**9
    assert b"No errors detected" in output_of("sfdisk", "--verify", disk.path)
    with pytest.raises(UsageError, match="at most 8 TiB"):
        export(bootable(), tmp_path / "disk.raw", size=1 << 70)


def test_another_image_has_other_ids(tmp_path):
    ids = []
    for content in (b"one", b"two"):
        disk = Disk(export(bootable({"/file": content}), tmp_path / "disk.raw"))
        ids += [disk.table["id"], disk.boot["uuid"], disk.root["uuid"]]
        for partition in (disk.boot, disk.root):
            offset = f"--offset={partition['start'] * 512}"
            ids.append(output_of("blkid", "--probe", offset, "--match-tag=UUID", "--output=value", disk.path))
    assert len(set(ids)) == 10


@pytest.mark.parametrize("form", ["raw", "qcow2"])
def test_an_ordinary_user_with_other_settings_gets_the_same_bytes(tmp_path, form):
    expected = export(bootable(base=sample_tree()), tmp_path / f"expected.{form}", size=SMALL)
    home = tmp_path / "a home?offset=1@@2,x:y"
    home.mkdir()
    (home / "mke2fs.conf").write_text("[defaults]\nhash_alg = tea\n")
    (home / ".mtoolsrc").write_text("MTOOLS_NO_VFAT=1\n")
    settings = {"TZ": "XXX-9", "MKE2FS_CONFIG": str(home / "mke2fs.conf"), "SOURCE_DATE_EPOCH": "1"}
    command = [sys.executable, "-c", EXPORT_SAMPLE, home / f"disk.{form}"]
    subprocess.run(
        as_ordinary_user(home, command, subordinate_ids=False),
        env=os.environ | settings | {"PYTHONPATH": str(CHECKOUT)},
        cwd=home,
        check=True,
    )
    assert digest_of(home / f"disk.{form}") == digest_of(expected)
    assert (home / f"disk.{form}").stat().st_mode & 0o777 == 0o640


def test_a_stream_and_a_descriptor_get_the_bytes_of_the_file(tmp_path, monkeypatch):
    (tmp_path / "temporary").mkdir()
    monkeypatch.setenv("TMPDIR", str(tmp_path / "temporary"))
    expected = export(bootable(), tmp_path / "disk.qcow2").read_bytes()
    with open(tmp_path / "stream", "wb") as stream:
        export(bootable(), stream, "qcow2")
        export(bootable(), tmp_path / f"/dev/fd/{stream.fileno()}", "qcow2")
    assert (tmp_path / "stream").read_bytes() == 2 * expected
    assert list((tmp_path / "temporary").iterdir()) == []


def test_a_temporary_folder_that_cannot_be_used_is_explained(tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path / "missing"))
    with pytest.raises(ExportError, match=r"in \S+/missing: No such file.*\n  hint: set TMPDIR"):
        export(bootable(), io.BytesIO(), "raw")


def test_an_older_file_is_replaced_only_by_a_whole_disk(tmp_path):
    old, link, deadline = tmp_path / "old", tmp_path / "link.raw", Deadline()
    old.write_text("old")
    old.chmod(0o600)
    link.symlink_to("old")

    def content():
        if list(tmp_path.glob(".imaginator-export-*")):
            deadline.cancel()
        return iter([b"content"])

    with pytest.raises(CancelledError):
        export(with_streamed_file(bootable(), b"/file", content), link, deadline=deadline)
    assert (old.read_text(), sorted(tmp_path.iterdir())) == ("old", [link, old])
    export(bootable(), link)
    assert (Disk(old).table["label"], old.stat().st_mode & 0o777) == ("gpt", 0o600)
    assert sorted(tmp_path.iterdir()) == [link, old]


@pytest.mark.parametrize(
    ("name", "message"), [("missing/disk", "make its directory"), (".", "Is a directory")]
)
def test_a_bad_destination_is_explained(tmp_path, name, message):
    with pytest.raises(ExportError, match=message):
        export(bootable(), tmp_path / name, "raw")


def test_missing_tools_are_named_with_their_packages(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setattr(tools, "SYSTEM_DIRECTORIES", ())
    with pytest.raises(ExportError, match=r"lacks debugfs, .*qemu-img") as caught:
        export(bootable(), tmp_path / "disk.qcow2")
    assert caught.value.hint == "sudo apt-get install dosfstools e2fsprogs fdisk mtools qemu-utils"
