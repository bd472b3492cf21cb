"""The systemd units that an update concerns though no trigger names them."""

import contextlib
import fnmatch
import os
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from imaginator.image.comparison import FileDifference
from imaginator.image.tree import Tree

INIT = "init.scope"
_UNIT_FOLDERS = (b"/etc/systemd/system/", b"/usr/lib/systemd/system/", b"/lib/systemd/system/")
_ENABLING = re.compile(
    rb"/(?:etc|lib|usr/lib)/systemd/system/(?:multi-user|default|sockets|timers|paths)\.target\.(?:wants|requires)/"
    rb"(\w[\w:.@\\-]*(?<!@)\.(?:service|socket|timer|path))"
)
# A restart of these ends sessions, containers, guests or the network, or repeats a job.
_UNSAFE = (
    *("dbus*", "systemd-logind", "*getty*", "user@*", "emergency", "rescue", "rc-local"),
    *("display-manager", "gdm*", "lightdm", "sddm", "xdm", "ssh@*", "sshd@*", "run-*"),
    *("docker", "containerd", "crio", "podman*", "lxc*", "libvirt*", "virt*", "systemd-nspawn@*"),
    *("networking", "network", "ifup@*", "NetworkManager*", "wpa_supplicant*", "openvpn*", "iscsid"),
    *("apt-daily*", "unattended-upgrades", "cloud-*"),
)


class UnitPlan(NamedTuple):
    actions: tuple[str, ...] = ()
    """Each is `stop`, `start`, `try-restart` or `daemon-reexec`, a space, and a unit."""
    outdated: tuple[str, ...] = ()
    """Those that keep using replaced files, since a restart is not safe."""


def unit_name(service: str) -> str:
    return (
        service
        if re.search(r"\.(service|socket|timer|path|target|mount)\Z", service)
        else f"{service}.service"
    )


def plan_units(
    changes: Sequence[FileDifference],
    files: Mapping[bytes, os.stat_result],
    tree: Tree,
    processes: Path,
    triggered: Collection[str],
    never: Sequence[str],
) -> UnitPlan:
    """`triggered` services are restarted anyway. `never` are patterns of names."""
    actions, taken = {}, set(map(unit_name, triggered))
    for path, old, new, _ in changes:
        if (
            not (old and new)
            and (match := _ENABLING.fullmatch(path))
            and (unit := match[1].decode()) not in taken
        ):
            if new:
                actions[unit] = "start"
            elif not any(tree.find(folder + re.sub(rb"@.*\.", b"@.", match[1])) for folder in _UNIT_FOLDERS):
                actions[unit] = "stop"
    replaced = {
        (path, files[path].st_ino)
        for path, old, new, aspects in changes
        if old and old.is_file and (new is None or {"content", "type"} & {*aspects})
    }
    outdated = []
    for unit in sorted(set(_users_of(replaced, processes) if replaced else ()) - taken - actions.keys()):
        names = (unit, unit.removesuffix(".service"))
        is_safe = not any(fnmatch.fnmatchcase(name, it) for name in names for it in (*_UNSAFE, *never))
        if is_safe and (unit == INIT or unit.endswith(".service")):
            actions[unit] = "daemon-reexec" if unit == INIT else "try-restart"
        else:
            outdated.append(unit)
    ordered = sorted(actions.items(), key=lambda item: item[0] != INIT)
    return UnitPlan(tuple(f"{action} {unit}" for unit, action in ordered), tuple(outdated))


def _users_of(replaced: Collection[tuple[bytes, int]], processes: Path) -> Iterator[str]:
    """A container may have a file of the same path, so the inode counts too."""
    for process in processes.iterdir():
        if process.name.isdigit() and int(process.name) != os.getpid():
            with contextlib.suppress(OSError):  # It has ended.
                lines = (line.split(None, 5) for line in (process / "maps").read_bytes().split(b"\n"))
                if any(len(fields) == 6 and (fields[5], int(fields[4])) in replaced for fields in lines):
                    yield _unit_of((process / "cgroup").read_bytes()) or f"process {process.name}"


def _unit_of(groups: bytes) -> str | None:
    """The outermost, since what lies below belongs to a user's or a container's own manager."""
    match = re.search(
        rb"(?m)^(?:0:|\d+:name=systemd):(?:/[^/\n]+\.slice)*/([^/\n]+\.(?:service|scope))", groups
    )
    return os.fsdecode(match[1]) if match else None
