"""What all boot loaders share: the architectures, an image's kernels, and what a loader asks of a disk."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple
from uuid import UUID

from imaginator.errors import ExportError
from imaginator.export.disks.esp import BootFiles
from imaginator.export.disks.grub_core import GrubCore
from imaginator.export.request import ExportedImage
from imaginator.image.entry import Entry
from imaginator.image.record import Record
from imaginator.image.tree import Tree

_VERSION = rb"[0-9][A-Za-z0-9._+~^-]*"
_LEFTOVER = rb".*(\.(old|bak|sig|dpkg-[a-z]+|rpm[a-z]+)|~)"
_INITRDS = (b"/boot/initrd.img-%s", b"/boot/initramfs-%s.img", b"/boot/initrd-%s")


class Architecture(NamedTuple):
    efi_name: str
    grub_platform: str
    serial_console: str
    root_type: str
    """From the Discoverable Partitions Specification."""

    @property
    def default_loader(self) -> str:
        """What firmware starts from a disk that it has no entry for."""
        return f"EFI/BOOT/BOOT{self.efi_name.upper()}.EFI"

    @property
    def kernel_arguments(self) -> str:
        # The last console named is the one that init writes to.
        return f"rootwait rw console=tty0 console={self.serial_console}"


ARCHITECTURES = {
    "amd64": Architecture("x64", "x86_64-efi", "ttyS0,115200", "4f68bce3-e8cd-4db1-96e7-fbcaf984b709"),
    "arm64": Architecture("aa64", "arm64-efi", "ttyAMA0,115200", "b921b045-1df0-41c3-af44-4c6f280d3fae"),
}


class BootIds(NamedTuple):
    root_partition: UUID
    root_file_system: UUID


class Boot(NamedTuple):
    root: Tree
    """The image's tree, with what the loader needs in it."""
    esp: BootFiles
    uefi_core: GrubCore | None = None
    """Becomes the default loader, if `esp` has none."""
    bios_core: GrubCore | None = None
    grub_menu: bytes = b""
    warnings: Sequence[str] = ()

    @property
    def by_uefi(self) -> bool:
        return bool(self.esp)


class BootKernel(NamedTuple):
    version: str
    path: str
    file: Entry
    initrd_path: str
    initrd: Entry | None


def architecture_of(record: Record) -> Architecture:
    if record.arch not in ARCHITECTURES:
        raise ExportError(
            f"{record.name} is for {record.arch}, but a disk can be only for {' or '.join(ARCHITECTURES)}"
        )
    return ARCHITECTURES[record.arch]


def kernels_of(tree: Tree) -> list[BootKernel]:
    """Oldest first."""
    kernels = {}
    for version, path in kernel_paths(tree):
        is_named_well = re.fullmatch(_VERSION, version) and not re.fullmatch(_LEFTOVER, version)
        if is_named_well and (file := first_file(tree, path)):
            initrd = next((it % version for it in _INITRDS if first_file(tree, it % version)), b"")
            kernels[version] = BootKernel(
                version.decode(), path.decode(), file, initrd.decode(), tree.find(initrd) if initrd else None
            )
    return [kernels[version] for version in sorted(kernels, key=_version_key)]


def newest_kernel(image: ExportedImage) -> BootKernel:
    if not (kernels := kernels_of(image.tree)):
        raise ExportError(
            f"{image.record.name} has no kernel to boot: there is no /boot/vmlinuz-VERSION",
            hint=f"add one to package-list (on Debian, linux-image-cloud-{image.record.arch}), "
            "or build on bootable/debian-12",
        )
    return kernels[-1]


def kernel_paths(tree: Tree) -> Iterator[tuple[bytes, bytes]]:
    """Each with its version."""
    for version in tree.children(tree.find(b"/usr/lib/modules")):
        yield version, b"/usr/lib/modules/%s/vmlinuz" % version
    for name in tree.children(tree.find(b"/boot")):
        if name.startswith(b"vmlinuz-"):
            yield name.removeprefix(b"vmlinuz-"), b"/boot/" + name


def _version_key(version: bytes) -> list[tuple[int, int, bytes]]:
    """Numbers compare by value, and a release candidate is older than its release."""
    parts = re.findall(rb"[0-9]+|[A-Za-z]+|~", version)
    ranked = [(3, int(p), b"") if p.isdigit() else (0 if p in (b"rc", b"~") else 2, 0, p) for p in parts]
    return [*ranked, (1, 0, version)]


def first_file(tree: Tree, *candidates: bytes) -> Entry | None:
    return next(
        (entry for path in candidates if (entry := tree.find(path)) and entry.is_file and entry.size), None
    )
