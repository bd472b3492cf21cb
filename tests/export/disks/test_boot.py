"""Which kernel boots, and with which arguments."""

import pytest

from imaginator.errors import ExportError
from imaginator.export.disks.disk import boot_of
from imaginator.export.request import ExportedImage
from tests.export.disks.images import LOADER, bootable, record_of
from tests.trees import symlink, tree_of


def chosen(tree, arch="amd64"):
    files = boot_of(ExportedImage(record_of(tree, arch), tree)).esp
    return {path: f if isinstance(f, bytes) else b"".join(tree.stream(f)) for path, f in files.items()}


@pytest.mark.parametrize(
    ("older", "newer"),
    [
        ("6.1.0-9-amd64", "6.1.0-10-amd64"),
        ("6.9.12", "6.10.1"),
        ("6.2.0-rc7", "6.2.0"),
        ("6.1.0-40-amd64", "6.12.9+bpo-amd64"),
        ("0-rescue-0123abcd", "5.14.0-70.el9.x86_64"),
        ("5.14.0-70.el9.x86_64", "5.14.0-70.13.1.el9_0.x86_64"),
        ("6.1.0.dpkg-tmp", "6.1.0"),
        ("6.1.0.old", "6.1.0"),
        ("7\noptions init=x", "6.1.0"),
    ],
)
def test_the_newest_kernel_boots_with_its_own_initrd(older, newer):
    items = {
        f"/boot/{name}-{v}": f"{name} {v}".encode()
        for v in (older, newer)
        for name in ("vmlinuz", "initrd.img")
    }
    files = chosen(tree_of(items | {LOADER: b"loader"}))
    assert files["image/linux"].decode() == f"vmlinuz {newer}"
    assert files["image/initrd"].decode() == f"initrd.img {newer}"


def test_a_kernel_may_lie_beside_its_modules():
    files = chosen(bootable({"/usr/lib/modules/7.0/vmlinuz": b"seven", "/boot/initramfs-7.0.img": b"dracut"}))
    assert (files["image/linux"], files["image/initrd"]) == (b"seven", b"dracut")


def test_a_kernel_never_gets_the_initrd_of_another():
    files = chosen(bootable({"/boot/vmlinuz-7.0": symlink(b"../kernel"), "/kernel": b"linked"}))
    assert files["image/linux"] == b"linked"
    assert "image/initrd" not in files
    assert b"initrd" not in files["loader/entries/image.conf"]


def test_the_images_arguments_come_last_and_on_one_line():
    tree = bootable(
        {"/etc/kernel/cmdline": b"# why\r\nquiet\ta=1\r\n\nlinux /other\n", "/usr/lib/kernel/cmdline": b"x"}
    )
    options = chosen(tree)["loader/entries/image.conf"].splitlines()[-1]
    assert options.startswith(b"options root=PARTUUID=")
    assert options.endswith(b" console=ttyS0,115200 quiet a=1 linux /other")


@pytest.mark.parametrize(
    ("tree", "arch", "message"),
    [
        (tree_of({LOADER: b"loader"}), "amd64", "(?s)has no kernel.*linux-image-cloud-amd64"),
        (tree_of({"/boot/vmlinuz-6": symlink(b"gone"), "/boot/vmlinuz-7": b""}), "amd64", "has no kernel"),
        (bootable(), "arm64", "(?s)no boot loader.*add systemd-boot-efi.*grub-efi-arm64$"),
        (bootable(), "riscv64", "only for amd64 or arm64"),
        (bootable({"/boot/vmlinuz-7": b"\x1f\x8b\x08"}), "amd64", "is a gzip file"),
        (bootable({"/etc/kernel/cmdline": b"a\0b"}), "amd64", "/etc/kernel/cmdline are not all printable"),
        (bootable({"/etc/kernel/cmdline": b"a" * 2000}), "amd64", "/etc/kernel/cmdline take more than"),
    ],
)
def test_an_image_that_cannot_boot_is_refused(tree, arch, message):
    with pytest.raises(ExportError, match=message):
        chosen(tree, arch)
