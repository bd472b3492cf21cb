"""What an update means for the way that a machine boots."""

import contextlib
import os
import re
from collections.abc import Collection, Sequence
from pathlib import Path

from imaginator.image.comparison import FileDifference
from imaginator.image.tree import Tree
from imaginator.patch.root import PatchRoot
from imaginator.patch.settings import BOOT_PROGRAM, Command, PatchSettings

_KERNEL = re.compile(rb"/boot/vmlinuz-[^/]+|/usr/lib/modules/[^/]+/vmlinuz")
_INITRD_OR_SETTING = re.compile(
    rb"/boot/init(?:rd|ramfs)[^/]*-[^/]+|/etc/kernel/cmdline"
    rb"|/etc/default/grub|/etc/(?:default/)?grub\.d/[^/]+|/boot/grub/grub\.cfg"
)
GRUB_COMMAND = ("/usr/sbin/grub-mkconfig",)
GRUB_FOLDER, GRUB_SERVICE = "/boot/grub", "keep-new-kernel.service"
GRUB_FILES = re.compile(
    rb"/boot/grub2?/(?:grub\.cfg|grubenv|i386-pc|\w+-efi)|/etc/default/grub\.d/zz-disk\.cfg"
    rb"|/etc/systemd/system/(?:multi-user\.target\.wants/)?" + re.escape(GRUB_SERVICE.encode())
)
"""What `export`, grub-install or a patch has put on a machine, and no image has."""
# systemd-boot sets this EFI variable, and other loaders do not.
_BOOT_COUNTING = Path("/sys/firmware/efi/efivars/LoaderInfo-4a67b082-0a4c-41cf-b6c7-440b29bb8c4f")


def running_kernel(root: PatchRoot) -> str:
    """Empty for a root that is not this machine's."""
    return os.uname().release if root.is_this_machine else ""


def why_fallen_back(root: PatchRoot, tried: str) -> str:
    """After a boot that was the try of this version. Empty if it has come up."""
    if (running := running_kernel(root)) != tried:
        return f"kernel {tried} did not come up, and {running} is running"
    # A new initrd, new arguments or a rebuilt kernel leave the version as it was.
    with contextlib.suppress(OSError):
        booted = (root.path / "proc/cmdline").read_text(errors="replace")
        spent = (root.path / "efi/loader/entries").glob("linux-*+0-*.conf")
        if any(f"\\{entry.name.partition('+')[0]}\\" not in booted for entry in spent):
            return f"the new boot entry of kernel {tried} did not come up, and the old one is running"
    return ""


def files_of(versions: Collection[str]) -> re.Pattern[bytes] | None:
    """Matches these kernels' files and modules."""
    if not (names := b"|".join(re.escape(os.fsencode(version)) for version in versions if version)):
        return None
    return re.compile(
        rb"(?:/usr)?/lib/modules/(?:%s)(?:/|\Z)|/boot/[^/]+-(?:%s)(?:\.img)?\Z" % (names, names)
    )


def changes_kernel(changes: Sequence[FileDifference]) -> bool:
    return any(_KERNEL.fullmatch(it.path) and it.aspects != ("mtime",) for it in changes)


def changes_boot(changes: Sequence[FileDifference]) -> bool:
    initrds = (it for it in changes if _INITRD_OR_SETTING.fullmatch(it.path) and it.aspects != ("mtime",))
    return changes_kernel(changes) or any(initrds)


def newest_kernel(tree: Tree) -> str:
    from imaginator.export.disks.boot import kernels_of

    return next((kernel.version for kernel in reversed(kernels_of(tree))), "")


def boot_command(root: PatchRoot, tree: Tree, settings: PatchSettings) -> Command:
    """Empty if the boot loader is none that a patch can update."""
    if settings.boot_command or not root.is_this_machine:
        return settings.boot_command
    if _was_started_by_grub(root.path) and tree.find(os.fsencode(GRUB_COMMAND[0])):
        return GRUB_COMMAND
    if not (tree.find(os.fsencode(BOOT_PROGRAM)) or BOOT_PROGRAM.exists()):
        return ()
    try:
        loader = _BOOT_COUNTING.read_bytes()[4:].decode("utf-16-le", errors="replace")
    except OSError:
        return ()
    return (str(BOOT_PROGRAM),) if loader.startswith("systemd-boot") else ()


def _was_started_by_grub(root: Path) -> bool:
    """GRUB passes BOOT_IMAGE, as syslinux does too. Only an installed GRUB has its modules in /boot."""
    try:
        is_named = b"BOOT_IMAGE=" in (root / "proc/cmdline").read_bytes()
    except OSError:
        return False
    return is_named and any((root / GRUB_FOLDER.lstrip("/")).glob("*/normal.mod"))
