"""The kernel's table of this process's mounts."""

import re
from typing import NamedTuple


class MountEntry(NamedTuple):
    id: bytes
    parent: bytes
    device: bytes
    """As major:minor."""
    source: bytes
    """What it shows, as a path from the top of its file system."""
    point: bytes
    file_system: bytes


def read_mounts() -> list[MountEntry]:
    with open("/proc/self/mountinfo", "rb") as table:
        return [_mount(line) for line in table]


def _mount(line: bytes) -> MountEntry:
    fields, _, details = line.partition(b" - ")
    return MountEntry._make(map(_unescaped, [*fields.split(b" ")[:5], details.split(b" ")[0]]))


def _unescaped(field: bytes) -> bytes:
    return re.sub(rb"\\([0-7]{3})", lambda escape: bytes([int(escape[1], 8)]), field)
