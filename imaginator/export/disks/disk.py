"""Lays a disk out and writes it. Every id and time in it comes from the image."""

import contextlib
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import BinaryIO, NamedTuple
from uuid import UUID

from blake3 import blake3

from imaginator.deadline import Deadline
from imaginator.errors import ExportError, UsageError
from imaginator.export import destinations
from imaginator.export.disks import ext4, ext4_size, grub, grub_core, grub_menu, systemd_boot
from imaginator.export.disks.boot import Boot, BootIds, architecture_of, newest_kernel
from imaginator.export.disks.esp import esp_size, write_esp
from imaginator.export.disks.partition import DISK, MIB, SECTOR, Partition, round_up
from imaginator.export.disks.tools import DISK_PROGRAMS, GRUB_PROGRAMS, Tools, find_programs
from imaginator.export.request import ExportedImage, ExportRequest
from imaginator.image.objects import CHUNK_SIZE

# Before the first partition and after the last, for the two copies of the table.
_MARGIN = MIB
_ESP_TYPE, _BIOS_TYPE = "c12a7328-f81f-11d2-ba4b-00a0c93ec93b", "21686148-6449-6e6f-744e-656564454649"
# The table's 128 entries of 128 bytes start at the third sector. GRUB for BIOS gets the rest of the margin.
_ENTRIES = range(2 * SECTOR, 34 * SECTOR, 128)
_LARGEST_SIZE = 8 << 40
# FAT starts in 1980, and e2fsprogs counts in 31 bits.
_EARLIEST_TIME, _LATEST_TIME = 315_532_800, (1 << 31) - 1
_NO_TEMPORARY_ROOM = "set TMPDIR to a folder with room for the disk, or export to a file"


class DiskLayout(NamedTuple):
    size: int
    esp: Partition
    """Empty on a disk that only a BIOS boots."""
    root: Partition
    boot: Boot
    usage: ext4_size.Usage


class Firmware(NamedTuple):
    bios: bool
    uefi: bool


def export(request: ExportRequest, format: str) -> Sequence[str]:
    """A bootable disk: `raw` is a sparse file, and `qcow2` the same disk in QEMU's format."""
    converts = format == "qcow2"
    layout, result = _lay_out(request), "disk.qcow2" if converts else DISK
    for_grub = GRUB_PROGRAMS if layout.boot.grub_menu else ()
    programs = find_programs([*DISK_PROGRAMS, *["qemu-img"] * converts, *for_grub])
    with _work_directory(request.destination, result, request.deadline) as folder:
        tools = Tools(programs, folder, request.deadline)
        _write(tools, layout, request.image)
        if converts:
            # One request at a time, so that clusters always lie in the same order.
            tools.run("qemu-img", "convert", "-m", "1", "-f", "raw", "-O", "qcow2", DISK, result)
    return layout.boot.warnings


def boot_of(image: ExportedImage) -> Boot:
    """Refuses an image that cannot boot."""
    architecture_of(image.record)
    newest_kernel(image)
    ids = BootIds(_uuid(image, "root partition"), _uuid(image, "root file system"))
    if boot := systemd_boot.boot_of(image, ids) or grub.boot_of(image, ids):
        return boot
    arch = image.record.arch
    raise ExportError(
        f"{image.record.name} has no boot loader: there is no systemd-boot in /usr/lib/systemd/boot/efi, "
        f"and no GRUB for {arch} in /usr/lib/grub",
        hint=f"add systemd-boot-efi to package-list, or grub-efi-{arch}"
        + (", or grub-pc for BIOS" if arch == "amd64" else ""),
    )


def firmware_of(disk: Path) -> Firmware:
    """What boots a raw disk that `export` wrote."""
    with disk.open("rb") as file:
        start = file.read(_ENTRIES.stop)
    types = {start[entry : entry + 16] for entry in _ENTRIES}
    return Firmware(bios=UUID(_BIOS_TYPE).bytes_le in types, uefi=UUID(_ESP_TYPE).bytes_le in types)


def _lay_out(request: ExportRequest) -> DiskLayout:
    image, asked = request.image, request.options.size
    if asked is not None and asked > _LARGEST_SIZE:
        raise UsageError(f"a disk can have at most {_LARGEST_SIZE >> 40} TiB", hint="give a smaller --size")
    boot = boot_of(image)
    usage = ext4_size.survey(boot.root, request.deadline)
    esp = _partition(image, "boot", _MARGIN, esp_size(boot.esp) if boot.by_uefi else 0)
    around_root = esp.end + _MARGIN
    least, comfortable = (
        around_root + ext4_size.least_size(usage),
        around_root + ext4_size.comfortable_size(usage),
    )
    size = comfortable if asked is None else round_up(asked, SECTOR)
    if size < least:
        raise ExportError(
            f"the disk is too small: {image.record.name} needs at least {least // MIB}MiB",
            hint=f"give a larger --size, or none for {comfortable // MIB}MiB, which leaves room to run",
        )
    root = _partition(image, "root", esp.end, (size - around_root) // MIB * MIB)
    return DiskLayout(size, esp, root, boot, usage)


def _write(tools: Tools, layout: DiskLayout, image: ExportedImage) -> None:
    """Makes the file `DISK` in the tools' folder."""
    disk, boot, architecture = tools.folder / DISK, layout.boot, architecture_of(image.record)
    if boot.grub_menu:
        grub_menu.check_syntax(tools, boot.grub_menu, image.record.name)
    disk.touch()
    table = ["label: gpt", f"label-id: {_uuid(image, 'disk')}"]
    partitions = [_table_line(2, layout.root, "root", architecture.root_type)]
    if boot.by_uefi:
        os.truncate(disk, layout.esp.end)
        core = {architecture.default_loader: grub_core.make(tools, boot.uefi_core)} if boot.uefi_core else {}
        write_esp(tools, layout.esp, boot.esp | core, image.tree)
        partitions.insert(0, _table_line(1, layout.esp, "ESP", _ESP_TYPE))
    if boot.bios_core:
        gap = _partition(image, "BIOS", _ENTRIES.stop, _MARGIN - _ENTRIES.stop)
        grub_core.embed(tools, boot.bios_core, gap)
        table.append(f"first-lba: {gap.start // SECTOR}")
        partitions.append(_table_line(3, gap, "BIOS", _BIOS_TYPE))
    os.truncate(disk, layout.size)
    ext4.write(tools, layout.root, boot.root, layout.usage)
    tools.run(
        *("sfdisk", "--quiet", "--no-reread", "--no-tell-kernel", "--wipe-partitions=never", DISK),
        text="".join(f"{line}\n" for line in (*table, *partitions)),
    )


def _partition(image: ExportedImage, name: str, start: int, size: int) -> Partition:
    time = min(max(image.tree.root.mtime, _EARLIEST_TIME), _LATEST_TIME)
    return Partition(
        start, size, _uuid(image, f"{name} partition"), _uuid(image, f"{name} file system"), time
    )


def _uuid(image: ExportedImage, purpose: str) -> UUID:
    digest = blake3(image.tree.digest + f"{image.record.arch} {purpose}".encode()).digest(16)
    return UUID(bytes=digest, version=4)


def _table_line(number: int, partition: Partition, name: str, kind: str) -> str:
    place = f"start={partition.start // SECTOR}, size={partition.size // SECTOR}"
    return f"{DISK}{number}: {place}, type={kind}, uuid={partition.uuid}, name={name}"


@contextlib.contextmanager
def _work_directory(destination: Path | BinaryIO, result: str, deadline: Deadline) -> Iterator[Path]:
    """The file `result` of the folder goes to the destination: if it can, by a rename, which keeps holes."""
    if isinstance(destination, Path) and destinations.is_replaceable(destination):
        real = Path(os.path.realpath(destination))
        with destinations.writing_to(destination), destinations.private_folder_in(real.parent) as folder:
            yield folder
            (folder / result).chmod(_mode_for(real, folder))
            (folder / result).replace(real)
        return
    temporary = destinations.temporary_folder()
    with destinations.new_file(destination) as write, contextlib.ExitStack() as stack:
        with (
            destinations.writing_to(f"a temporary disk in {temporary}", _NO_TEMPORARY_ROOM),
            destinations.private_folder_in(temporary) as folder,
        ):
            yield folder
            finished = stack.enter_context((folder / result).open("rb"))
        while chunk := finished.read(CHUNK_SIZE):
            deadline.check()
            write(chunk)


def _mode_for(path: Path, folder: Path) -> int:
    """That of the file which is replaced, or else that of any new file."""
    if not path.exists():
        path = folder / "new-file"
        path.touch()
    return path.stat().st_mode & 0o777
