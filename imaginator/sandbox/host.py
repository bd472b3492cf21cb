"""The one thing that runs on the builder itself: a bootstrap command."""

import os
import subprocess
from pathlib import Path

from imaginator.deadline import Deadline
from imaginator.sandbox.command import (
    DIRECTORY,
    SYSTEM_PATH,
    CommandFailedError,
    HostCommand,
    Output,
    SearchList,
)
from imaginator.sandbox.network.resolver import builders_resolver, place_search_list
from imaginator.sandbox.snapshots.scratch import Scratch
from imaginator.sandbox.supervisor import NAMESPACES, Start, start_here, supervise

HOSTNAME = "localhost"
# Bootstrap tools hand the machine's name and its resolver's search list to packages.
_DISGUISE = f"""
{{ echo {HOSTNAME} > /proc/sys/kernel/hostname; }} 2>/dev/null
[ ! -e /etc/resolv.conf ] || mount -n --bind "$1/resolv.conf" /etc/resolv.conf || exit
[ ! -e /etc/hostname ] || mount -n --bind "$1/hostname" /etc/hostname || exit
shift && exec "$@"
"""
DOCTOR_HINT = "`imaginator doctor` checks all that a build needs"


def can_bootstrap() -> bool:
    """Whether this process is root, of the machine or of a user namespace, and may make namespaces."""
    try:
        done = subprocess.run([*NAMESPACES, "true"], env={"PATH": SYSTEM_PATH}, capture_output=True)
    except OSError:
        return False
    return os.geteuid() == 0 and done.returncode == 0


def fill_directory(
    command: HostCommand,
    scratch: Scratch,
    output: Output,
    deadline: Deadline,
    start: Start = start_here,
    resolver: bytes | None = None,
) -> Path:
    root, cover = scratch.new_directory(0o755), scratch.new_directory()
    text, variables = place_search_list(resolver or builders_resolver(), SearchList.IN_ENVIRONMENT)
    for name, content in (("resolv.conf", text), ("hostname", f"{HOSTNAME}\n".encode())):
        (cover / name).write_bytes(content)
        (cover / name).chmod(0o644)
    words = [word.replace(DIRECTORY, str(root)) for word in command.argv]
    argv = ["unshare", "--uts", "sh", "-c", _DISGUISE, "sh", str(cover), *words]
    status = supervise(
        argv,
        output,
        deadline,
        directory=command.directory,
        environment={**variables, **command.environment},
        start=start,
        limits=command.limits,
    )
    if status != 0:
        raise CommandFailedError(status)
    return root if root.is_dir() and not root.is_symlink() else scratch.new_directory(0o755)
