"""The EFI system partition, with what boots an image: its loader, newest kernel and kernel arguments."""

import os
import re
from collections.abc import Iterator
from pathlib import PurePosixPath
from typing import NamedTuple
from uuid import UUID

from imaginator.errors import ExportError
from imaginator.export.disks.partition import DISK, MIB, SECTOR, Partition, round_up
from imaginator.export.disks.tools import Tools
from imaginator.export.request import ExportedImage
from imaginator.filesystem.writing import write_sparse
from imaginator.image import paths
from imaginator.image.entry import Entry
from imaginator.image.record import Record
from imaginator.image.tree import Tree

BootFiles = dict[str, Entry | bytes]
"""Each path of the EFI system partition, with a file of the image or a content of its own."""

_VERSION = rb"[0-9][A-Za-z0-9._+~^-]*"
_LEFTOVER = rb".*(\.(old|bak|sig|dpkg-[a-z]+|rpm[a-z]+)|~)"
_INITRDS = (b"/boot/initrd.img-%s", b"/boot/initramfs-%s.img", b"/boot/initrd-%s")
_ARGUMENT_FILES = (b"/etc/kernel/cmdline", b"/usr/lib/kernel/cmdline")
# The kernel keeps 2,048 bytes, and the loader adds the initrd's path.
_LONGEST_COMMAND_LINE = 2000
_GZIP_MAGIC = b"\x1f\x8b"
ESP_TYPE = "c12a7328-f81f-11d2-ba4b-00a0c93ec93b"
# FAT32 must have 65,525 clusters, so at least 33 MiB.
_STEP = 64 * MIB
_LARGEST_FILE = (1 << 32) - 1
_STAGED = "boot-file"


class Architecture(NamedTuple):
    efi_name: str
    serial_console: str
    root_type: str
    """From the Discoverable Partitions Specification."""


ARCHITECTURES = {
    "amd64": Architecture("x64", "ttyS0,115200", "4f68bce3-e8cd-4db1-96e7-fbcaf984b709"),
    "arm64": Architecture("aa64", "ttyAMA0,115200", "b921b045-1df0-41c3-af44-4c6f280d3fae"),
}


def architecture_of(record: Record) -> Architecture:
    if record.arch not in ARCHITECTURES:
        raise ExportError(
            f"{record.name} is for {record.arch}, but a disk can be only for {' or '.join(ARCHITECTURES)}"
        )
    return ARCHITECTURES[record.arch]


def boot_files(image: ExportedImage, root: UUID) -> BootFiles:
    architecture = architecture_of(image.record)
    version, kernel = _newest_kernel(image)
    files: BootFiles = {
        f"EFI/BOOT/BOOT{architecture.efi_name.upper()}.EFI": _loader(image, architecture.efi_name),
        "image/linux": kernel,
    }
    lines = ["title Linux", f"version {version.decode()}", "linux /image/linux"]
    if initrd := _first_file(image.tree, *(pattern % version for pattern in _INITRDS)):
        files["image/initrd"] = initrd
        lines.append("initrd /image/initrd")
    # The last console named is the one that init writes to.
    ours = f"root=PARTUUID={root} rootwait rw console=tty0 console={architecture.serial_console}"
    lines.append(f"options {_command_line(image.tree, ours)}")
    return files | {
        "loader/loader.conf": b"timeout 0\n",
        "loader/entries/image.conf": "".join(f"{line}\n" for line in lines).encode(),
    }


def kernel_versions(tree: Tree) -> dict[bytes, Entry]:
    """Oldest first."""
    kernels = {
        version: entry
        for version, path in kernel_paths(tree)
        if re.fullmatch(_VERSION, version)
        and not re.fullmatch(_LEFTOVER, version)
        and (entry := _first_file(tree, path))
    }
    return {version: kernels[version] for version in sorted(kernels, key=_version_key)}


def _newest_kernel(image: ExportedImage) -> tuple[bytes, Entry]:
    kernels = kernel_versions(image.tree)
    if not kernels:
        raise ExportError(
            f"{image.record.name} has no kernel to boot: there is no /boot/vmlinuz-VERSION",
            hint=f"add one to package-list (on Debian, linux-image-cloud-{image.record.arch}), "
            "or build on bootable/debian-12",
        )
    version = next(reversed(kernels))
    if next(image.tree.stream(kernels[version])).startswith(_GZIP_MAGIC):
        raise ExportError(
            f"kernel {version.decode()} of {image.record.name} is a gzip file, which firmware cannot start",
            hint="decompress it in a script of the manifest",
        )
    return version, kernels[version]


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


def _loader(image: ExportedImage, efi_name: str) -> Entry:
    path = f"/usr/lib/systemd/boot/efi/systemd-boot{efi_name}.efi"
    if loader := _first_file(image.tree, path.encode()):
        return loader
    raise ExportError(
        f"{image.record.name} has no boot loader: there is no {path}",
        hint="add systemd-boot-efi to package-list (on Fedora and its relatives, systemd-boot-unsigned)",
    )


def _command_line(tree: Tree, ours: str) -> str:
    path = next((path for path in _ARGUMENT_FILES if (entry := tree.find(path)) and entry.is_file), None)
    if path is None:
        return ours
    content = tree.read(path)
    lines = (line.strip() for line in (content or b"").removeprefix(b"\xef\xbb\xbf").splitlines())
    theirs = b" ".join(line for line in lines if line and not line.startswith(b"#")).replace(b"\t", b" ")
    if not re.fullmatch(rb"[ -~]*", theirs):
        raise ExportError(f"the kernel arguments in {paths.shown(path)} are not all printable ASCII")
    room = _LONGEST_COMMAND_LINE - len(ours) - 1
    if content is None or len(theirs) > room:
        raise ExportError(f"the kernel arguments in {paths.shown(path)} take more than {room} bytes")
    return f"{ours} {theirs.decode()}".rstrip()


def _first_file(tree: Tree, *candidates: bytes) -> Entry | None:
    return next(
        (entry for path in candidates if (entry := tree.find(path)) and entry.is_file and entry.size), None
    )


def esp_size(files: BootFiles) -> int:
    """With room for a second kernel."""
    sizes = [len(file) if isinstance(file, bytes) else file.size for file in files.values()]
    if max(sizes) > _LARGEST_FILE:
        raise ExportError("the kernel or its initrd has 4 GiB or more, which FAT cannot hold")
    return round_up(2 * sum(sizes) + 4 * MIB, _STEP)


def write_esp(tools: Tools, partition: Partition, files: BootFiles, tree: Tree) -> None:
    """FAT32, by dosfstools and mtools. The disk's file must end where the partition does."""
    tools.run(
        *("mkfs.vfat", "--invariant", "-i", partition.file_system_uuid.hex[:8], "-n", "ESP"),
        *("-F", "32", "-S", str(SECTOR), "-s", "1", "-g", "64/32", "--mbr=n"),
        *("-h", str(partition.start // SECTOR), f"--offset={partition.start // SECTOR}", DISK),
    )
    drive = ("-i", f"{DISK}@@{partition.start}")
    # These outrank /etc/mtools.conf, which is always read.
    env = {"MTOOLS_NO_VFAT": "0", "MTOOLS_NAME_NUMERIC_TAIL": "1", "SOURCE_DATE_EPOCH": str(partition.time)}
    folders = sorted({folder for path in files for folder in PurePosixPath(path).parents[:-1]})
    tools.run("mmd", *drive, *(f"::/{folder}" for folder in folders), env=env)
    staged = tools.folder / _STAGED
    for path, file in files.items():
        content = [file] if isinstance(file, bytes) else tree.stream(file)
        write_sparse(os.fsencode(staged), tools.deadline.checked(content))
        tools.run("mcopy", *drive, _STAGED, f"::/{path}", env=env)
        staged.unlink()
