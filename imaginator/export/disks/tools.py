"""Runs the system's disk tools so that nothing of the host's settings reaches their output."""

import errno
import os
import shutil
import subprocess
from collections.abc import Iterable, Mapping
from pathlib import Path

from imaginator.deadline import Deadline
from imaginator.errors import ExportError
from imaginator.image.record import NOTHING
from imaginator.programs import run_program

PACKAGES = {
    "debugfs": "e2fsprogs",
    "e2fsck": "e2fsprogs",
    "grub-mkimage": "grub-common",
    "grub-script-check": "grub-common",
    "mcopy": "mtools",
    "mke2fs": "e2fsprogs",
    "mkfs.vfat": "dosfstools",
    "mmd": "mtools",
    "qemu-img": "qemu-utils",
    "sfdisk": "fdisk",
}
GRUB_PROGRAMS = ("grub-mkimage", "grub-script-check")
DISK_PROGRAMS = tuple(program for program in PACKAGES if program not in ("qemu-img", *GRUB_PROGRAMS))
# An ordinary user's PATH lacks these.
SYSTEM_DIRECTORIES = ("/usr/local/sbin", "/usr/sbin", "/sbin")
_SHOWN_LINES = 10
_NEARLY_NOTHING = 1 << 20


def find_programs(names: Iterable[str]) -> dict[str, str]:
    path = os.pathsep.join([*os.get_exec_path(), *SYSTEM_DIRECTORIES])
    found = {name: shutil.which(name, path=path) for name in names}
    if missing := [name for name, program in found.items() if program is None]:
        packages = " ".join(sorted({PACKAGES[name] for name in missing}))
        raise ExportError(
            f"this machine lacks {', '.join(missing)}, which a disk needs", f"sudo apt-get install {packages}"
        )
    return {name: os.path.abspath(program) for name, program in found.items() if program}


class Tools:
    """They run in `folder` and are given plain names in it: each reads some character of a path as syntax."""

    def __init__(self, programs: Mapping[str, str], folder: Path, deadline: Deadline) -> None:
        self.folder = folder
        self.deadline = deadline
        self._programs = programs

    def run(
        self, name: str, *arguments: str | bytes, env: Mapping[str, str] = NOTHING, text: str = ""
    ) -> bytes:
        """Returns stdout and stderr as one. `text` is the input."""
        process = run_program(
            [name, *arguments],
            self.deadline,
            given=text.encode(),
            executable=self._programs[name],
            cwd=self.folder,
            env={"LC_ALL": "C", "TZ": "UTC0", "HOME": str(self.folder), **env},
            stderr=subprocess.STDOUT,
        )
        output = process.stdout
        if process.returncode != 0:
            # Not every tool says so when the disk is full.
            if shutil.disk_usage(self.folder).free < _NEARLY_NOTHING:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            lines = [line for line in output.decode(errors="replace").splitlines() if line][-_SHOWN_LINES:]
            raise ExportError("\n  ".join([f"{name} failed with status {process.returncode}", *lines]))
        return output
