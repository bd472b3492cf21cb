"""Whether a machine works after an update: its restarted units are up, and the image's checks pass."""

import functools
import os
import time
from collections.abc import Callable, Iterable, Sequence

from imaginator.deadline import Deadline
from imaginator.errors import TreeError
from imaginator.image import paths
from imaginator.image.record import Record
from imaginator.image.tree import Tree
from imaginator.patch.apply.commands import CommandError
from imaginator.patch.apply.services import Services
from imaginator.patch.content.image_source import Directories
from imaginator.patch.workspace import Workspace

CHECKS = b"/etc/imaginator/health.d"
_PAUSE = 2.0


def checks_in(tree: Tree) -> list[bytes]:
    found = (paths.join(CHECKS, name) for name in tree.children(tree.find(CHECKS)))
    return [path for path in found if (entry := tree.find(path)) and entry.is_file and entry.mode & 0o111]


def checks_of(workspace: Workspace, record: Record) -> list[bytes]:
    """Of an image that the root remembers. None if its tree is lost."""
    try:
        return checks_in(Tree(record.root, Directories(workspace.read_directories(record))))
    except TreeError:
        return []


def health_failures(
    services: Services, units: Iterable[str], checks: Sequence[bytes], patience: float, deadline: Deadline
) -> list[str]:
    """Tries again while `patience` lasts, since a service may take a while to answer."""
    probes: dict[str, Callable[[], None]] = {
        f"the health check {paths.shown(path)} fails": functools.partial(services.check, os.fsdecode(path))
        for path in checks
    }
    if units := list(units):
        probes |= {f"{unit} is not up": functools.partial(services.check_up, unit) for unit in units}
        deadline.sleep(min(_PAUSE, patience))  # systemd calls a simple service started before it can fail.
    give_up = time.monotonic() + patience
    while True:
        failures = []
        for failure, probe in probes.items():
            try:
                probe()
            except CommandError as error:
                failures.append(f"{failure}: {error.message}")
        if not failures or time.monotonic() >= give_up:
            return failures
        deadline.sleep(min(_PAUSE, patience))
