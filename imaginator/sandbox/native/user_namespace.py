"""Lets an ordinary user build with true owners, as root of a user namespace over their subordinate ids."""

import os
import pwd
import subprocess
from pathlib import Path

from imaginator.errors import SandboxError
from imaginator.sandbox.command import SYSTEM_PATH

NEEDED_IDS = 65535  # Besides root: up to nobody, and the group that apt drops to.
_CLONE_NEWUSER = 0x10000000
# Each switch, the value that forbids user namespaces, and one that allows them.
_SWITCHES = (
    ("kernel.apparmor_restrict_unprivileged_userns", "1", "0"),
    ("kernel.unprivileged_userns_clone", "0", "1"),
    ("user.max_user_namespaces", "0", "15000"),
)


def is_inside() -> bool:
    """Whether root here is less than the machine's root."""
    return Path("/proc/self/uid_map").read_text().split() != ["0", "0", "4294967295"]


def enter() -> None:
    """Moves this process for good. It must have one thread. If it fails, nothing has changed."""
    import ctypes

    _check_subordinate_ids()
    if len(os.listdir("/proc/self/task")) > 1:
        raise SandboxError(
            "a process with several threads cannot enter a user namespace",
            "start it under `unshare --map-auto --map-root-user`",
        )
    # --mount needs a capability, which is what AppArmor withholds.
    argv = ["unshare", "--map-auto", "--map-root-user", "--mount", "sh", "-c", "echo; read -r _"]
    pipe = subprocess.PIPE
    with subprocess.Popen(argv, stdin=pipe, stdout=pipe, stderr=pipe, env={"PATH": SYSTEM_PATH}) as holder:
        if not (holder.stdout and holder.stdout.read(1)):
            complaint = holder.communicate()[1].decode(errors="replace").strip()
            raise SandboxError(f"cannot make a user namespace: {complaint}", remedy_for_refusal())
        with open(f"/proc/{holder.pid}/ns/user") as namespace:
            if ctypes.CDLL(None, use_errno=True).setns(namespace.fileno(), _CLONE_NEWUSER) != 0:
                reason = os.strerror(ctypes.get_errno())
                raise SandboxError(f"cannot enter a user namespace: {reason}", remedy_for_refusal())


def remedy_for_refusal(sysctl: Path = Path("/proc/sys")) -> str:
    for name, forbids, allows in _SWITCHES:
        switch = sysctl / name.replace(".", "/")
        if switch.exists() and switch.read_text().strip() == forbids:
            return (
                f"{name} forbids it; allow it with "
                f"`echo {name}={allows} | sudo tee /etc/sysctl.d/60-userns.conf && sudo sysctl --system`"
            )
    return "in a container, run it with --privileged; elsewhere, run as root"


def _check_subordinate_ids() -> None:
    import shutil

    if not shutil.which("newuidmap", path=SYSTEM_PATH):
        raise SandboxError("building without root needs newuidmap", "sudo apt-get install uidmap")
    try:
        user = pwd.getpwuid(os.geteuid()).pw_name
    except KeyError:
        raise SandboxError(f"user {os.geteuid()} has no name", "add it to /etc/passwd") from None
    tables = {path: _ranges(path) for path in ("/etc/subuid", "/etc/subgid")}
    for path, ranges in tables.items():
        # unshare takes the first range of a user.
        count = next((count for owner, _, count in ranges if owner in (user, str(os.geteuid()))), 0)
        if count < NEEDED_IDS:
            free = max([100_000, *(start + count for table in tables.values() for _, start, count in table)])
            span = f"{free}-{free + 65535}"
            remedy = f"sudo usermod --add-subuids {span} --add-subgids {span} {user}"
            if count:
                raise SandboxError(
                    f"{path} gives {user} only {count} ids", f"remove that line, then: {remedy}"
                )
            raise SandboxError(f"{path} has no range for {user}", remedy)


def _ranges(path: str) -> list[tuple[str, int, int]]:
    lines = Path(path).read_text(errors="replace").splitlines() if os.path.exists(path) else []
    rows = [line.strip().split(":") for line in lines]
    return [
        (r[0], int(r[1]), int(r[2])) for r in rows if len(r) == 3 and r[1].isdecimal() and r[2].isdecimal()
    ]
