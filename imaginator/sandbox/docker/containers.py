"""Starts containers whose first process is the agent. None needs more than a daemon allows by default."""

import contextlib
import io
import os
import tarfile
import threading
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from imaginator.deadline import Deadline
from imaginator.errors import SandboxError
from imaginator.sandbox.docker.agent import wire
from imaginator.sandbox.docker.channel import Channel
from imaginator.sandbox.docker.daemon import Daemon
from imaginator.sandbox.docker.leftovers import keeper_name, remove_run
from imaginator.sandbox.docker.toolkit import Toolkit, gather_toolkit
from imaginator.sandbox.host import HOSTNAME
from imaginator.sandbox.native.bubblewrap import CAPABILITIES

DAEMON_MOUNTS = (b"/etc/hostname", b"/etc/hosts", b"/etc/resolv.conf", b"/run/.containerenv")
_ASIDE = "/dev/.engine"
_TOOLS = "/dev/.imaginator"  # Under /dev, it is in no snapshot's way.
_TOOLS_IN_THEIR_IMAGE = "/tools"
_STARTING_AT_ONCE = 4
_TMPFS = {
    "/dev/shm": "rw,exec,nosuid,nodev,mode=1777,size=50%",
    # The native runtime shows no sysfs, and packages act on what they find there.
    "/sys": "ro,mode=755",
}


class Volume(NamedTuple):
    name: str
    target: bytes
    writable: bool


class Base(NamedTuple):
    """What all the containers of a run rest on."""

    toolkit: Toolkit
    image: str
    """It holds nothing but the toolkit."""
    volume: str
    resolver: bytes
    """The daemon's resolv.conf."""


class Container(NamedTuple):
    name: str
    channel: Channel


class Containers:
    """Threads share it."""

    def __init__(self, daemon: Daemon) -> None:
        self.daemon = daemon
        self._lock = threading.Lock()
        self._starting = threading.Semaphore(_STARTING_AT_ONCE)
        self._base: Base | None = None
        self._has_begun = False
        self._keeper: Channel | None = None
        self._removals: list[threading.Thread] = []

    def base(self, deadline: Deadline) -> Base:
        with self._lock:
            self._base = self._base or self._start_keeper(deadline)
            return self._base

    @contextlib.contextmanager
    def started(
        self,
        image: str,
        deadline: Deadline,
        volumes: Sequence[Volume] = (),
        *,
        network: bool = False,
        own_etc: bool = False,
    ) -> Iterator[Container]:
        """With `own_etc`, nothing is mounted on `ENGINE_MOUNTS`, which are links for the agent to replace."""
        base, name = self.base(deadline), self.daemon.new_name()
        mounts = [_mount(volume) for volume in (Volume(base.volume, _TOOLS.encode(), False), *volumes)]
        channel = None
        try:
            with self._starting:
                deadline.check()
                self.daemon.create_container(name, _config(image, base.toolkit, _TOOLS, mounts, network))
                if own_etc:
                    with self.daemon.attempt("write into a container"):
                        self.daemon.api.put_archive(name, "/", _diversions())
                channel = Channel(self.daemon.start_attached(name), deadline)
            yield Container(name, channel)
        except BaseException:
            if channel:
                channel.close()  # First, since a daemon waits for its output to be read.
            self.daemon.remove([name])
            raise
        channel.close()
        # Its command has ended, so the next need not wait.
        removal = threading.Thread(target=self.daemon.remove, args=([name],))
        removal.start()
        self._removals.append(removal)

    def finish_removals(self) -> None:
        for removal in self._removals:
            removal.join()

    def close(self) -> None:
        self.finish_removals()
        if self._keeper:
            self._keeper.close()
        if self._has_begun:
            with contextlib.suppress(SandboxError):
                remove_run(self.daemon)

    def _start_keeper(self, deadline: Deadline) -> Base:
        self.close()  # Whatever an earlier attempt has left.
        daemon, toolkit, top = self.daemon, gather_toolkit(), _TOOLS_IN_THEIR_IMAGE
        image, volume, name = daemon.new_image_name(), daemon.new_name(), keeper_name(daemon.run)
        self._has_begun = True
        daemon.import_image(image, toolkit.archive(top))
        daemon.create_volume(volume)
        # The daemon fills a new volume with what the image has in its place.
        mounts = [{"Type": "volume", "Source": volume, "Target": top}]
        daemon.create_container(name, _config(image, toolkit, top, mounts, network=True))
        try:
            self._keeper = Channel(daemon.start_attached(name), deadline)
            return Base(toolkit, image, volume, self._keeper.ask(wire.READ, b"/etc/resolv.conf"))
        except SandboxError as error:
            if "exec format error" not in error.message.lower():
                raise
            ours = os.uname().machine
            raise SandboxError(
                f"{daemon.description} runs on {daemon.processor}, and cannot run this machine's programs",
                f"use a daemon on {ours}, or install qemu-user-static on the daemon's machine",
            ) from error


def _config(image: str, toolkit: Toolkit, top: str, mounts: list[Any], network: bool) -> dict[str, Any]:
    return {
        "Image": image,
        "Entrypoint": toolkit.argv(top),
        "Cmd": [],
        "Env": toolkit.environment(top),
        "User": "0:0",
        "WorkingDir": "/",
        "Hostname": HOSTNAME,
        # The daemon closes the agent's stdin when the builder's connection ends, however that happens.
        **dict.fromkeys(("OpenStdin", "StdinOnce", "AttachStdin", "AttachStdout", "AttachStderr"), True),
        "NetworkDisabled": not network,
        "HostConfig": {
            "NetworkMode": "host" if network else "none",
            "Mounts": mounts,
            "Tmpfs": _TMPFS,
            "CapDrop": ["ALL"],
            "CapAdd": [*CAPABILITIES, *(() if network else ("NET_RAW",))],
            "SecurityOpt": ["no-new-privileges"],
            "Init": False,
            "LogConfig": {"Type": "none"},  # A log would keep every file and secret that the agent sends.
        },
    }


def _mount(volume: Volume) -> dict[str, Any]:
    return {
        "Type": "volume",
        "Source": volume.name,
        "Target": os.fsdecode(volume.target),
        "ReadOnly": not volume.writable,
        "VolumeOptions": {"NoCopy": True},
    }


def _diversions() -> bytes:
    """A mount follows a link, so these make the daemon mount its files where they do no harm."""
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w") as archive:
        for path in map(bytes.decode, DAEMON_MOUNTS):
            member = tarfile.TarInfo(path.lstrip("/"))
            member.type, member.linkname = tarfile.SYMTYPE, f"{_ASIDE}/{os.path.basename(path)}"
            archive.addfile(member)
    return buffer.getvalue()
