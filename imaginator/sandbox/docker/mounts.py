"""A mount is a volume with a copy of the folder. It lasts for a build, so only differences travel again."""

import contextlib
import threading
from pathlib import Path
from typing import NamedTuple

from imaginator.deadline import Deadline
from imaginator.image.diff import changes
from imaginator.image.entry import empty_directory
from imaginator.image.tree import Tree
from imaginator.sandbox.command import Mount
from imaginator.sandbox.docker import folders
from imaginator.sandbox.docker.agent import wire
from imaginator.sandbox.docker.channel import Channel
from imaginator.sandbox.docker.containers import Containers, Volume
from imaginator.sandbox.docker.leftovers import Belongings
from imaginator.sandbox.docker.transfer import arrivals

_IN_MEMORY_BYTES = 32 << 20
_FILLED_AT = b"/volume"
# Its root differs from any real one, so that is always sent.
NOTHING = Tree(empty_directory(mtime=-1), Tree.empty().objects)


class MountCopy(NamedTuple):
    volume: str
    tree: Tree
    """The folder's survey, as of when the volume last equalled it."""


class Mounts:
    """Threads share it."""

    def __init__(self, containers: Containers, belongings: Belongings) -> None:
        self._containers = containers
        self._belongings = belongings
        self._lock = threading.Lock()
        self._holders: list[tuple[Path, contextlib.ExitStack]] = []
        self._read_only: dict[Path, MountCopy] = {}
        self._idle: dict[Path, MountCopy] = {}

    def read_only(self, mount: Mount, deadline: Deadline) -> Volume:
        """A container that cannot write to it cannot fill it either, so another does.

        A small one, as secrets are, never touches the daemon's disk. It is in memory, for as long as that
        other container holds it, and so no longer than the builder lives.
        """
        with self._lock:
            # Each script has a folder of secrets to itself.
            for source, stack in self._holders:
                if not source.exists():
                    self._read_only.pop(source, None)
                    stack.close()
            tree, copy = folders.survey(mount.source, deadline), self._read_only.get(mount.source)
            if copy is None or copy.tree.root != tree.root:
                image = self._containers.base(deadline).image
                copy = MountCopy(self._new_volume(in_memory=tree.root.size <= _IN_MEMORY_BYTES), tree)
                holder = self._containers.started(image, deadline, [Volume(copy.volume, _FILLED_AT, True)])
                self._holders.append((mount.source, stack := contextlib.ExitStack()))
                channel = stack.enter_context(holder).channel
                folders.copy_in(channel, mount.source, _FILLED_AT, NOTHING, tree)
                self._read_only[mount.source] = copy
        return Volume(copy.volume, mount.target, False)

    def borrow(self, mount: Mount) -> MountCopy:
        """For one command. Unless it is given back, its content is unknown, and it is not used again."""
        return self._idle.pop(mount.source, None) or MountCopy(self._new_volume(in_memory=False), NOTHING)

    def fill(self, channel: Channel, mount: Mount, copy: MountCopy) -> MountCopy:
        tree = folders.survey(mount.source, channel.deadline)
        folders.copy_in(channel, mount.source, mount.target, copy.tree, tree)
        channel.ask(wire.WATCH, mount.target)
        return copy._replace(tree=tree)

    def give_back(self, channel: Channel, mount: Mount, copy: MountCopy) -> None:
        touched = folders.copy_back(mount.source, arrivals(channel, mount.target))
        tree = folders.survey(mount.source, channel.deadline)
        # Anything else is the work of another build.
        if all(change.path in touched for change in changes(copy.tree, tree)):
            self._idle[mount.source] = copy._replace(tree=tree)

    def close(self) -> None:
        for _, stack in self._holders:
            stack.close()

    def _new_volume(self, *, in_memory: bool) -> str:
        name = self._containers.daemon.new_name()
        self._belongings.volumes.append(name)
        self._containers.daemon.create_volume(name, in_memory=in_memory)
        return name
