"""What a disk with GRUB gets, for images as people have them."""

import filecmp
import os
import re
import struct
import subprocess
import sys

import pytest

from imaginator.errors import ExportError
from imaginator.export.disks.disk import boot_of, firmware_of
from imaginator.export.request import ExportedImage
from tests.export.disks.images import LOADER, export, real_grub, record_of
from tests.export.disks.readers import Disk, output_of
from tests.ordinary_user import CHECKOUT, as_ordinary_user
from tests.services.guests import Guest
from tests.trees import symlink, tree_of


def program(text, is_signed=True):
    return (b"MZ".ljust(0x3C) + struct.pack("<I4s168xI", 0x40, b"PE", is_signed)) + text


KERNEL = {"/boot/vmlinuz-6.1": program(b"kernel"), "/boot/initrd.img-6.1": b"initrd"}
PC = {"/usr/lib/grub/i386-pc/kernel.img": b"pc", "/usr/lib/grub/i386-pc/normal.mod": b"normal"}
EFI = {"/usr/lib/grub/x86_64-efi/kernel.img": b"efi"}
WHOLE = {"/usr/lib/grub/x86_64-efi/monolithic/grubx64.efi": program(b"\0/EFI/debian\0whole", False)}
SIGNED = {"/usr/lib/grub/x86_64-efi-signed/grubx64.efi.signed": program(b"\0/EFI/debian\0signed")}
SHIM = {"/usr/lib/shim/shimx64.efi.signed": program(b"shim")}
MENU, DEFAULT = "/boot/grub/grub.cfg", "EFI/BOOT/BOOTX64.EFI"


def planned(items, arch="amd64", **record):
    tree = tree_of(KERNEL | items)
    return boot_of(ExportedImage(record_of(tree, arch)._replace(**record), tree))


def text(boot, path):
    return boot.root.read(path.encode()).decode()


def loader(boot, path):
    return b"".join(boot.root.stream(boot.esp[path]))


@pytest.mark.parametrize(
    ("items", "bios", "default", "warning"),
    [
        (PC, True, None, None),
        (EFI, False, "made", None),
        (PC | EFI | WHOLE, True, b"whole", None),
        (EFI | WHOLE | SIGNED, False, b"signed", None),
        (EFI | WHOLE | SIGNED | SHIM, False, b"shim", None),
        (EFI | SIGNED | {"/usr/lib/shim/shimx64.efi": program(b"shim", False)}, False, b"signed", None),
        (EFI | WHOLE | SHIM, False, b"whole", "add grub-efi-amd64-signed"),
        (SIGNED | SHIM | {"/boot/vmlinuz-7": program(b"", False)}, False, b"shim", "kernel 7 is not signed"),
        (PC | SIGNED | SHIM | {LOADER: b"systemd-boot"}, False, b"systemd-boot", None),
    ],
)
def test_the_images_packages_decide_what_boots(items, bios, default, warning):
    boot = planned(items)
    assert (bool(boot.bios_core), boot.by_uefi) == (bios, bool(default))
    assert bool(boot.uefi_core) == (default == "made")
    assert not isinstance(default, bytes) or loader(boot, DEFAULT).endswith(default)
    assert [warning in it for it in boot.warnings] == [True] * bool(warning)


def test_a_signed_grub_finds_the_root_from_the_folder_that_it_names(tmp_path):
    tree = tree_of(KERNEL | SIGNED | SHIM | {"/etc/os-release": b"ID=derived\n"})
    disk = Disk(export(tree, tmp_path / "disk.raw"))
    assert disk.boot_file("EFI/BOOT/grubx64.efi").endswith(b"signed")
    offset = f"--offset={disk.root['start'] * 512}"
    uuid = output_of("blkid", "--probe", offset, "--match-tag=UUID", "--output=value", disk.path).strip()
    for vendor in ("debian", "derived"):
        assert disk.boot_file(f"EFI/{vendor}/grub.cfg").startswith(b"search.fs_uuid %s root\n" % uuid)
    assert f"root=PARTUUID={disk.root['uuid'].lower()} ".encode() in disk.debugfs(f"cat {MENU}")
    assert firmware_of(disk.path) == (False, True)


def test_arm64_has_no_bios_and_may_have_a_gzipped_kernel():
    signed = {"/usr/lib/grub/arm64-efi-signed/grubaa64.efi.signed": program(b"arm")}
    boot = planned(PC | signed | {"/boot/vmlinuz-7": b"\x1f\x8b"}, "arm64")
    assert (boot.bios_core, loader(boot, "EFI/BOOT/BOOTAA64.EFI")[-3:]) == (None, b"arm")
    assert "console=ttyAMA0" in text(boot, MENU)
    with pytest.raises(ExportError, match="no GRUB for arm64"):
        planned(PC, "arm64")


def test_fedoras_relatives_keep_their_loaders_in_boot_efi():
    files = {
        f"/boot/efi/EFI/rocky/{it}x64.efi": program(b"\0/EFI/rocky\0" + it.encode())
        for it in ("shim", "grub")
    }
    boot = planned(files | {"/usr/sbin/grub2-mkconfig": b"#!"})
    assert loader(boot, DEFAULT).endswith(b"shim")
    assert b"prefix=($root)/boot/grub2\n" in boot.esp["EFI/rocky/grub.cfg"]
    assert "linux /boot/vmlinuz-6.1 " in text(boot, "/boot/grub2/grub.cfg")


def test_the_modules_in_boot_are_those_of_the_core_and_nothing_asks_for_a_disks_name():
    old = {f"/boot/grub/{name}": b"old" for name in ("core.img", "i386-pc/core.img", "i386-pc/normal.mod")}
    boot = planned(PC | old)
    found = {path: entry.size for path, entry in boot.root.walk(b"/boot/grub") if entry.is_file}
    assert (found.pop(b"/boot/grub/i386-pc/normal.mod"), list(found)) == (len("normal"), [MENU.encode()])


@pytest.mark.parametrize(("chosen", "expected"), [("", b"console"), ("gfxterm", b"gfxterm")])
def test_update_grub_keeps_the_text_terminal_unless_the_image_chooses(chosen, expected):
    drop_in = text(planned(PC), "/etc/default/grub.d/zz-disk.cfg")
    script = f"GRUB_TERMINAL_OUTPUT={chosen}\n{drop_in}printf %s $GRUB_TERMINAL_OUTPUT"
    assert output_of("sh", "-c", script) == expected


def test_the_menu_follows_the_images_defaults():
    defaults = (
        "GRUB_TIMEOUT=2\nGRUB_DISTRIBUTOR=`lsb_release -i -s 2> /dev/null || echo Debian`\n"
        'GRUB_CMDLINE_LINUX_DEFAULT="quiet"\nGRUB_CMDLINE_LINUX="ds=nocloud\\;h=a"\n'
        'GRUB_TERMINAL="console serial"\nGRUB_SERIAL_COMMAND="serial --speed=9600"\n'
    )
    custom = b"#!/bin/sh\nexec tail -n +3 $0\nset superusers=ops\n"
    items = {
        "/etc/default/grub": defaults.encode(),
        "/etc/grub.d/40_custom": custom,
        "/boot/vmlinuz-6.10": b"k",
    }
    boot = planned(PC | items)
    lines = text(boot, MENU).splitlines()
    kernels = [line.split() for line in lines if line.startswith("  ")]
    assert [words[1] for words in kernels] == ["/boot/vmlinuz-6.10", *KERNEL]
    assert " ".join(kernels[0][3:]) == r"rootwait rw console=tty0 console=ttyS0,115200 ds=nocloud\;h=a quiet"
    expected = {
        "set timeout=2",
        "serial --speed=9600",
        "terminal_output serial console",
        "set superusers=ops",
    }
    assert (expected - set(lines), boot.warnings) == (set(), [])
    output_of("grub-script-check", input=boot.grub_menu)


@pytest.mark.parametrize(
    ("defaults", "warning"),
    [
        (b'GRUB_CMDLINE_LINUX="$(cat /etc/arguments)"', "/etc/default/grub of .* set GRUB_CMDLINE_LINUX,"),
        (b'GRUB_DEFAULT="1>2"', "newest kernel, not GRUB_DEFAULT"),
    ],
)
def test_a_setting_that_is_not_followed_gets_a_warning(defaults, warning):
    [said] = planned(PC | {"/etc/default/grub": defaults}).warnings
    assert re.search(warning, said)


@pytest.mark.parametrize(
    "mark", [b"### BEGIN /etc/grub.d/00_header ###", b"# Generated from simple template."]
)
def test_a_menu_that_was_generated_for_another_disk_is_replaced(mark):
    boot = planned(PC | {MENU: mark + b"\nlinux /boot/vmlinuz-6.1 root=UUID=other\n"})
    assert "other" not in text(boot, MENU)


@pytest.mark.parametrize(
    "menu",
    [
        "menuentry a { linux /vmlinuz root=LABEL=root; initrd /boot/initrd.img-6.1; }",
        "set root='(hd0,gpt2)'\nlinux /vmlinuz root=/dev/nvme0n1p2 # root=UUID=1",
        "menuentry a {\n linux /gone\n}\nmenuentry b {\n linux $kernel root=UUID=${uuid}\n}",
        "blscfg",
    ],
)
def test_a_menu_written_by_hand_is_kept(menu):
    assert text(planned(PC | {MENU: menu.encode(), "/vmlinuz": symlink(b"boot/vmlinuz-6.1")}), MENU) == menu


@pytest.mark.parametrize(
    ("items", "message"),
    [
        ({"/usr/lib/grub/grub-mkconfig_lib": b"#"}, "(?s)no boot loader.*grub-efi-amd64, or grub-pc"),
        (PC | {MENU: b"linux /boot/vmlinuz-6.1 root=UUID=1"}, '(?s)the root "UUID=1".*write root=LABEL=root'),
        (PC | {MENU: b"menuentry a { linux /boot/vmlinuz-6.1 root=/dev/vda1; }"}, 'the root "/dev/vda1"'),
        (PC | {MENU: b"linux /boot/vmlinuz-5 root=LABEL=root"}, 'has no "/boot/vmlinuz-5"'),
        (PC | {MENU: b"linux /boot/vmlinuz-6.1\ninitrd /initrd"}, 'has no "/initrd"'),
        (PC | {MENU: b"set root=(hd0,msdos1)\nlinux /boot/vmlinuz-6.1"}, 'its files on "hd0,msdos1"'),
        (PC | {"/etc/default/grub": b"GRUB_CMDLINE_LINUX=root=LABEL=rootfs"}, "is not on this disk"),
        (PC | {"/etc/default/grub": b'GRUB_CMDLINE_LINUX="it\'s"'}, "no closing quotation"),
        (PC | {MENU: b"set timeout=0 # linux"}, "it loads no kernel"),
        (PC | {MENU: b"menuentry a {\n linux /boot/vmlinuz-6.1\n"}, "(?s)cannot read the menu.*at line"),
        (PC | {"/boot/grub": b"a file"}, "cannot add GRUB.*/boot/grub is not a directory"),
        (PC, "(?s)cannot make GRUB from the image's /usr/lib/grub/i386-pc.*moddep.lst"),
    ],
)
def test_what_cannot_boot_is_refused(tmp_path, items, message):
    with pytest.raises(ExportError, match=message):
        export(tree_of(KERNEL | items), tmp_path / "disk.raw")
    assert list(tmp_path.iterdir()) == []


ROOT, ESP = "PARTLABEL=root / ext4 defaults 0 1", "PARTLABEL=ESP /boot/efi vfat umask=0077,nofail 0 0"
DATA = "LABEL=data /data xfs nofail 0 2"


@pytest.mark.parametrize(
    ("items", "fstab", "expected", "warns"),
    [
        (PC, "# UNCONFIGURED FSTAB FOR BASE SYSTEM", [ROOT], False),
        (EFI, f"LABEL=root / ext4 ro\r\n\r\n{DATA}", ["LABEL=root / ext4 ro", DATA, ESP], False),
        (PC, "UUID=1 / ext4 noatime 0 1\nUUID=2 /boot/ ext2", ["PARTLABEL=root / ext4 noatime 0 1"], True),
        (EFI, "/dev/sda2 / btrfs subvol=@\nUUID=A-B /boot/efi vfat", [ROOT, ESP], True),
        (PC, f"{ROOT}\n{ESP}", [ROOT], True),
    ],
)
def test_fstab_names_this_disks_partitions(items, fstab, expected, warns):
    boot = planned(items | {"/etc/fstab": fstab.encode()}, filter=())
    assert [line for line in text(boot, "/etc/fstab").splitlines() if line[:1] not in "#"] == expected
    assert ["add /etc/fstab to the filter" in it for it in boot.warnings] == [True] * warns
    assert planned(items | {"/etc/fstab": fstab.encode()}, filter=("/etc/fstab",)).warnings == []


@pytest.mark.extended
@pytest.mark.parametrize(("platform", "firmware"), [("i386-pc", "bios"), ("x86_64-efi", "uefi")])
def test_a_grub_made_of_the_images_modules_reads_its_menu(tmp_path, platform, firmware):
    menu = b"serial; terminal_output serial\necho on $grub_platform, from $root.\nhalt\nlinux $kernel\n"
    disk = export(tree_of(KERNEL | real_grub(platform) | {MENU: menu}), tmp_path / "disk.raw")
    assert firmware_of(disk) == (firmware == "bios", firmware == "uefi")
    assert b"No errors detected" in output_of("sfdisk", "--verify", disk)
    with Guest(tmp_path, disk, firmware=firmware, memory="128M", real_clock=True) as guest:
        guest.power_on()
        shown = guest.wait_for(r"on \w+, from \S+\.|grub( rescue)?>")
    assert shown.endswith(f"on {platform.partition('-')[2]}, from hd0,gpt2.")


@pytest.mark.extended
def test_an_ordinary_user_gets_the_same_bytes(tmp_path):
    script = (
        "import pathlib, sys; from tests.export.disks.images import *;"
        "items = {'/boot/vmlinuz-6': b'kernel'} | real_grub('i386-pc', 'x86_64-efi');"
        "export(tree_of(items), pathlib.Path(sys.argv[1]))"
    )
    (home := tmp_path / "home").mkdir()
    command = [sys.executable, "-c", script]
    subprocess.run([*command, tmp_path / "disk.qcow2"], cwd=CHECKOUT, check=True)
    as_user = as_ordinary_user(home, [*command, home / "disk.qcow2"], subordinate_ids=False)
    subprocess.run(as_user, env=os.environ | {"PYTHONPATH": str(CHECKOUT)}, cwd=home, check=True)
    assert filecmp.cmp(home / "disk.qcow2", tmp_path / "disk.qcow2", shallow=False)
