"""What the native runtime needs of this machine: its programs, and to be root, if only in a namespace."""

import os
import sys

from imaginator.errors import SandboxError
from imaginator.sandbox.command import SYSTEM_PATH

PROGRAMS = {"bwrap": "bubblewrap", "mount": "mount", "unshare": "util-linux"}
"""Each with its Debian package."""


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
        from imaginator.sandbox.native import user_namespace

        user_namespace.enter()
