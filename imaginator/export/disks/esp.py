"""The EFI system partition."""

import os
from pathlib import PurePosixPath

from imaginator.errors import ExportError
from imaginator.export.disks.partition import DISK, MIB, SECTOR, Partition, round_up
from imaginator.export.disks.tools import Tools
from imaginator.filesystem.writing import write_sparse
from imaginator.image.entry import Entry
from imaginator.image.tree import Tree

BootFiles = dict[str, Entry | bytes]
"""Each path of the EFI system partition, with a file of the image or a content of its own."""

# FAT32 must have 65,525 clusters, so at least 33 MiB.
_STEP = 64 * MIB
_LARGEST_FILE = (1 << 32) - 1
_STAGED = "boot-file"


def esp_size(files: BootFiles) -> int:
    """With room for a second kernel."""
    sizes = [len(file) if isinstance(file, bytes) else file.size for file in files.values()]
    if max(sizes, default=0) > _LARGEST_FILE:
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
