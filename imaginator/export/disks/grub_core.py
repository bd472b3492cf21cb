"""GRUB's core image: its kernel, with the modules that find the rest. No program of the image is run."""

import re
import struct
from typing import NamedTuple

from imaginator.errors import ExportError
from imaginator.export.disks.partition import DISK, SECTOR, Partition, units
from imaginator.export.disks.tools import Tools
from imaginator.image.tree import Tree

BIOS = "i386-pc"
MODULES = b"/usr/lib/grub"
_NEEDED = ("part_gpt", "ext2")
# The machine's grub-install renews the modules in /boot, but may leave the default loader as it is. So that
# loader must not depend on them.
_BUILT_IN_FOR_UEFI = (
    *("all_video", "boot", "configfile", "echo", "efifwsetup", "font", "gettext", "gfxterm", "gzio", "linux"),
    *("loadenv", "minicmd", "normal", "reboot", "search", "serial", "sleep", "terminal", "test"),
)
# Offsets in the first sector, from GRUB's include/grub/i386/pc/boot.h.
_CORE_SECTOR, _DRIVE_CHECK, _END_OF_CODE = 0x5C, 0x66, 0x1B8
# The core's first sector ends with where the others lie: start, count, and the segment to load them at.
_BLOCK_LIST = SECTOR - 12


class GrubCore(NamedTuple):
    tree: Tree
    platform: str
    folder: str
    """Of the root partition, with the menu and the modules."""


def platform_files(tree: Tree, platform: str) -> dict[bytes, bytes]:
    """The real path of each file of a platform's folder, by its name."""
    folder = b"%s/%s" % (MODULES, platform.encode())
    names = (name for name in tree.children(tree.find(folder)) if re.fullmatch(rb"\w[\w.+-]*", name))
    real = {name: tree.resolve(b"%s/%s" % (folder, name)) for name in names}
    return {name: path for name, path in real.items() if (entry := tree.get(path)) and entry.is_file}


def make(tools: Tools, core: GrubCore) -> bytes:
    files = platform_files(core.tree, core.platform)
    (folder := tools.folder / core.platform).mkdir()
    for name, path in tools.deadline.checked(files.items()):
        (folder / name.decode()).write_bytes(core.tree.read(path) or b"")
    more = (name for name in _BUILT_IN_FOR_UEFI if f"{name}.mod".encode() in files)
    try:
        tools.run(
            *("grub-mkimage", f"--directory={core.platform}", f"--format={core.platform}", "--output=core"),
            *(f"--prefix=(,gpt2){core.folder}", *_NEEDED, *(["biosdisk"] if core.platform == BIOS else more)),
        )
    except ExportError as error:
        raise ExportError(
            f"cannot make GRUB from the image's {MODULES.decode()}/{core.platform}: {error.message}",
            hint="keep all of that folder in the image; if it is whole, this machine needs a newer GRUB",
        ) from error
    return (tools.folder / "core").read_bytes()


def embed(tools: Tools, core: GrubCore, partition: Partition) -> None:
    """Does what grub-bios-setup does, which would want a block device."""
    image = bytearray(make(tools, core))
    first = bytearray(core.tree.read(b"%s/%s/boot.img" % (MODULES, BIOS.encode())) or b"")
    if len(first) != SECTOR or not SECTOR < len(image) <= partition.size:
        raise ExportError(
            f"the image's {MODULES.decode()}/{BIOS} has no boot.img of one sector, or too large a kernel.img",
            hint="keep all of that folder as its package has it",
        )
    start = partition.start // SECTOR
    struct.pack_into("<Q", first, _CORE_SECTOR, start)
    # Two NOPs turn on the check for a BIOS that calls a hard disk a floppy.
    first[_DRIVE_CHECK : _DRIVE_CHECK + 2] = b"\x90\x90"
    struct.pack_into("<QH", image, _BLOCK_LIST, start + 1, units(len(image), SECTOR) - 1)
    with (tools.folder / DISK).open("r+b") as disk:
        disk.write(first[:_END_OF_CODE])
        disk.seek(partition.start)
        disk.write(image)
