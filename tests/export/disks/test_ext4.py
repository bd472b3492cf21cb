"""The root partition holds the image's tree, or the error says what it cannot hold."""

import pytest

from imaginator.errors import ExportError
from imaginator.export.disks import ext4
from imaginator.image.entry import Entry, Kind
from tests.export.disks.images import bootable, export
from tests.export.disks.readers import Disk, output_of
from tests.trees import (
    ACL,
    directory,
    file,
    listing,
    random_tree,
    sample_tree,
    symlink,
    with_hard_links,
    with_streamed_file,
)


def assert_holds(path, tree):
    disk = Disk(path)
    found, expected = disk.listing(), listing(tree)
    if b"/lost+found" not in expected:
        assert found.pop(b"/lost+found").mode == 0o700
    assert found == expected
    assert b"?" not in output_of("e2fsck", "-fn", disk.root_device), "e2fsck would like to change something"


@pytest.mark.parametrize("form", ["raw", "qcow2"])
def test_one_of_everything_reads_back(tmp_path, form):
    tree = bootable(base=sample_tree())
    path = export(tree, tmp_path / f"disk.{form}")
    if form == "qcow2":
        output_of("qemu-img", "check", "-f", "qcow2", path)
        output_of("qemu-img", "convert", "-f", "qcow2", "-O", "raw", path, tmp_path / "disk.raw")
    assert_holds(tmp_path / "disk.raw", tree)
    assert b"Blockcount: 16\n" in Disk(tmp_path / "disk.raw").debugfs("stat /var/sparse")


@pytest.mark.parametrize("seed", range(3))
def test_random_trees_read_back_across_batches(tmp_path, monkeypatch, seed):
    monkeypatch.setattr(ext4, "_BATCH_COMMANDS", 101)
    tree = bootable(base=random_tree(seed, 150))
    assert_holds(export(tree, tmp_path / "disk.raw"), tree)


def test_no_text_of_the_image_becomes_a_command(tmp_path):
    texts = [
        b'x"\nmkdir made\n',
        b"x\rmkdir made",
        b'" "',
        b'"',
        b"<2>",
        b"-f",
        b"#",
        b"!",
        b" ",
        b"\\",
        b"\t",
    ]
    items = {b"/<12>/file": b"in a directory that is named like an inode", b"/<0xc>": directory()}
    for text in texts:
        items[b"/files/" + text] = (text, file(xattrs=((b"user.x" + text, text),)))
        items[b"/links/" + text] = symlink(text)
        items[b"/" + text + b"/file"] = b"below"
    # At every place where debugfs might cut a line.
    items["/long-link"] = symlink(b'"' * 4000 + b" mkdir made")
    tree = with_hard_links(bootable(items), b"/files/" + texts[0], b"/" + texts[0] + b"/" + texts[1])
    assert_holds(export(tree, tmp_path / "disk.raw"), tree)


def test_the_edges_of_what_ext4_holds(tmp_path):
    times = [-(2**31), -1, 0, 2**31 - 1, 2**31, 2**32 - 1, 2**32, 2**34 - 2**31 - 1, 20240101]
    devices = [(0, 0), (255, 255), (256, 0), (0, 256), (259, 65536)]
    label = ((b"security.selinux", b"x" * 300),)
    tree = bootable(
        {f"/times/{time}": (b"", file(mtime=time)) for time in times}
        | {f"/dev/{device}": Entry(Kind.BLOCK_DEVICE, 0o600, device=device) for device in devices}
        | {f"/links/{size}": symlink(b"t" * size, xattrs=label) for size in (1, 59, 60, 61, 4095)}
        | {f"/crowded/{n:0{n % 255 + 1}}": directory() if n % 3 else b"" for n in range(400)}
        | {
            "/lost+found": directory(0o750, uid=3),
            "/lost+found/file": b"kept",
            "/ids": (b"", file(0o7777, uid=2**32 - 2, gid=2**31)),
            "/large-xattr": (b"", file(xattrs=((b"trusted.large", b"v" * 4000),))),
            "/" + "/".join(["d" * 200] * 30): b"deeper than PATH_MAX",
        }
    )
    tree = with_hard_links(with_hard_links(tree, b"/links/1", b"/links/same"), b"/dev/(0, 0)", b"/dev/same")
    tree = tree.reading_from(tree.objects, tree.root._replace(mode=0o711, uid=9, xattrs=label))
    assert_holds(export(tree, tmp_path / "disk.raw"), tree)


@pytest.mark.extended
def test_a_hole_of_4_gib_takes_no_room(tmp_path):
    tree = with_streamed_file(
        bootable(), b"/huge", lambda: iter([b"start", *[bytes(1 << 20)] * 4097, b"end"])
    )
    disk = Disk(export(tree, tmp_path / "disk.raw"))
    assert disk.path.stat().st_size < 1 << 30
    assert b"Size: %d\n" % (8 + (4097 << 20)) in disk.debugfs("stat /huge")
    with disk.path.open("rb") as raw:
        raw.seek(disk.root["start"] * 512 + int(disk.debugfs(f"bmap /huge {4097 * 256}")) * 4096)
        assert raw.read(9) == b"\0\0\0\0\0end\0"


def with_xattrs(*xattrs):
    return file(xattrs=xattrs)


@pytest.mark.parametrize(
    ("path", "entry", "reason"),
    [
        ("/" + "n" * 256, file(), "longer than 255 bytes"),
        ("/x", file(mtime=-(2**31) - 1), "mtime"),
        ("/x", file(mtime=2**34 - 2**31), "mtime"),
        ("/x", symlink(b"t" * 4096), "1 to 4095 bytes"),
        ("/x", symlink(b"a\0b"), "NUL"),
        ("/x", Entry(Kind.BLOCK_DEVICE, 0, device=(4096, 0)), "device numbers"),
        ("/x", Entry(Kind.BLOCK_DEVICE, 0, device=(0, 1 << 20)), "device numbers"),
        ("/lost+found", file(), "needs a directory"),
        ("/x", with_xattrs((b"user.big", bytes(4097))), "user.big has more than 4096 bytes"),
        ("/x", with_xattrs((b"user.a", bytes(3000)), (b"user.b", bytes(3000))), "Insufficient space"),
        ("/x", with_xattrs((b"user.a\n", bytes(4090))), "Insufficient space"),
        ("/x", with_xattrs((b"user." + b"n" * 251, b"")), "more than 255 bytes"),
        ("/x", with_xattrs((b"btrfs.compression", b"zstd")), "btrfs.compression is no ACL"),
        ("/x", with_xattrs((b"system.posix_acl_access", ACL[:-1])), "not a valid ACL"),
    ],
)
def test_what_ext4_cannot_hold_is_named(tmp_path, path, entry, reason):
    with pytest.raises(ExportError, match=reason) as caught:
        export(bootable({path: entry, "/z": b"comes after"}), tmp_path / "disk.raw")
    assert path in caught.value.message
    assert list(tmp_path.iterdir()) == []
