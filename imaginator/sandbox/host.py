"""What a build may do on this machine, and the one thing that runs on it: a bootstrap command."""

import os
import subprocess
import sys
from pathlib import Path

from imaginator.deadline import Deadline
from imaginator.errors import SandboxError
from imaginator.sandbox.command import DIRECTORY, CommandFailedError, HostCommand, SearchList
from imaginator.sandbox.native import user_namespace
from imaginator.sandbox.network.resolver import builders_resolver, place_search_list
from imaginator.sandbox.snapshots.scratch import Scratch
from imaginator.sandbox.supervisor import NAMESPACES, SYSTEM_PATH, Output, Start, start_here, supervise

PROGRAMS = {"bwrap": "bubblewrap", "mount": "mount", "unshare": "util-linux"}
"""Each with its Debian package."""
HOSTNAME = "localhost"
# Bootstrap tools hand the machine's name and its resolver's search list to packages.
_DISGUISE = f"""
{{ echo {HOSTNAME} > /proc/sys/kernel/hostname; }} 2>/dev/null
[ ! -e /etc/resolv.conf ] || mount -n --bind "$1/resolv.conf" /etc/resolv.conf || exit
[ ! -e /etc/hostname ] || mount -n --bind "$1/hostname" /etc/hostname || exit
shift && exec "$@"
"""
DOCTOR_HINT = "`imaginator doctor` checks all that a build needs"


def require_program(program: str, package: str) -> None:
    # shutil.which would do, but importing shutil slows every build.
    places = (f"{folder}/{program}" for folder in SYSTEM_PATH.split(":"))
    if not any(os.path.isfile(path) and os.access(path, os.X_OK) for path in places):
        raise SandboxError(f"{program} is not installed", f"sudo apt-get install {package}")


def become_root() -> None:
    """For an ordinary user this enters a user namespace, which needs the process to have one thread."""
    if not sys.platform.startswith("linux"):
        raise SandboxError("the native runtime needs Linux", "use Docker")
    require_program("unshare", PROGRAMS["unshare"])
    if os.geteuid() != 0:
        user_namespace.enter()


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
    )
    if status != 0:
        raise CommandFailedError(status)
    return root if root.is_dir() and not root.is_symlink() else scratch.new_directory(0o755)
