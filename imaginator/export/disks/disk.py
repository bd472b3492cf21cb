"""Lays a disk out and writes it. Every id and time in it comes from the image."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple
from uuid import UUID

from blake3 import blake3

from imaginator.deadline import Deadline
from imaginator.errors import ExportError, UsageError
from imaginator.export import destinations
from imaginator.export.disks import ext4, ext4_size
from imaginator.export.disks.boot import ESP_TYPE, BootFiles, architecture_of, boot_files, esp_size, write_esp
from imaginator.export.disks.partition import DISK, MIB, SECTOR, Partition, round_up
from imaginator.export.disks.tools import DISK_PROGRAMS, Tools, find_programs
from imaginator.export.request import ExportedImage, ExportRequest
from imaginator.image.objects import CHUNK_SIZE

# Before the first partition and after the last, for the two copies of the table.
_MARGIN = MIB
_LARGEST_SIZE = 8 << 40
# FAT starts in 1980, and e2fsprogs counts in 31 bits.
_EARLIEST_TIME, _LATEST_TIME = 315_532_800, (1 << 31) - 1
_NO_TEMPORARY_ROOM = "set TMPDIR to a folder with room for the disk, or export to a file"


class DiskLayout(NamedTuple):
    size: int
    boot: Partition
    root: Partition
    files: BootFiles
    usage: ext4_size.Usage


def export(request: ExportRequest, format: str) -> None:
    """A bootable disk: `raw` is a sparse file, and `qcow2` the same disk in QEMU's format."""
    converts = format == "qcow2"
    layout, result = _lay_out(request), "disk.qcow2" if converts else DISK
    programs = find_programs([*DISK_PROGRAMS, "qemu-img"] if converts else DISK_PROGRAMS)
    with _work_directory(request.destination, result, request.deadline) as folder:
        tools = Tools(programs, folder, request.deadline)
        _write(tools, layout, request.image)
        if converts:
            # One request at a time, so that clusters always lie in the same order.
            tools.run("qemu-img", "convert", "-m", "1", "-f", "raw", "-O", "qcow2", DISK, result)


def _lay_out(request: ExportRequest) -> DiskLayout:
    image, asked = request.image, request.options.size
    if asked is not None and asked > _LARGEST_SIZE:
        raise UsageError(f"a disk can have at most {_LARGEST_SIZE >> 40} TiB", hint="give a smaller --size")
    files = boot_files(image, _uuid(image, "root partition"))
    usage = ext4_size.survey(image.tree, request.deadline)
    boot = _partition(image, "boot", _MARGIN, esp_size(files))
    around_root = boot.end + _MARGIN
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
    root = _partition(image, "root", boot.end, (size - around_root) // MIB * MIB)
    return DiskLayout(size, boot, root, files, usage)


def _write(tools: Tools, layout: DiskLayout, image: ExportedImage) -> None:
    """Makes the file `DISK` in the tools' folder."""
    disk = tools.folder / DISK
    disk.touch()
    os.truncate(disk, layout.boot.end)
    write_esp(tools, layout.boot, layout.files, image.tree)
    os.truncate(disk, layout.size)
    ext4.write(tools, layout.root, image.tree, layout.usage)
    table = [
        "label: gpt",
        f"label-id: {_uuid(image, 'disk')}",
        _table_line(layout.boot, "ESP", ESP_TYPE),
        _table_line(layout.root, "root", architecture_of(image.record).root_type),
    ]
    tools.run(
        *("sfdisk", "--quiet", "--no-reread", "--no-tell-kernel", "--wipe-partitions=never", DISK),
        text="".join(f"{line}\n" for line in table),
    )


def _partition(image: ExportedImage, name: str, start: int, size: int) -> Partition:
    time = min(max(image.tree.root.mtime, _EARLIEST_TIME), _LATEST_TIME)
    return Partition(
        start, size, _uuid(image, f"{name} partition"), _uuid(image, f"{name} file system"), time
    )


def _uuid(image: ExportedImage, purpose: str) -> UUID:
    digest = blake3(image.tree.digest + f"{image.record.arch} {purpose}".encode()).digest(16)
    return UUID(bytes=digest, version=4)


def _table_line(partition: Partition, name: str, kind: str) -> str:
    place = f"start={partition.start // SECTOR}, size={partition.size // SECTOR}"
    return f"{place}, type={kind}, uuid={partition.uuid}, name={name}"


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
