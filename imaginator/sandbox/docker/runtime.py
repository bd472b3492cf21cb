"""One build's commands, each in a container of its own whose root is made to equal the snapshot."""

import contextlib
import itertools
from collections.abc import Iterator

from imaginator.deadline import Deadline
from imaginator.errors import SandboxError
from imaginator.image import paths
from imaginator.image.entry import empty_directory
from imaginator.image.tree import Tree
from imaginator.sandbox.command import Command, CommandFailedError, Conduct, HostCommand, Output
from imaginator.sandbox.docker.agent import wire
from imaginator.sandbox.docker.bootstrapping import bootstrap
from imaginator.sandbox.docker.channel import Channel
from imaginator.sandbox.docker.containers import Containers, Volume
from imaginator.sandbox.docker.images import KERNEL_DIRECTORIES, DaemonImages
from imaginator.sandbox.docker.leftovers import Belongings
from imaginator.sandbox.docker.mounts import Mounts
from imaginator.sandbox.docker.streams import run_command, run_for_user
from imaginator.sandbox.docker.transfer import Arrival, arrivals, differences, receive_tree, send
from imaginator.sandbox.injection import Injection
from imaginator.sandbox.network.use import UNUSED, UNWATCHED
from imaginator.sandbox.snapshots.object_layers import add_objects, write_objects
from imaginator.sandbox.snapshots.scratch import Scratch
from imaginator.sandbox.snapshots.snapshot import Snapshot
from imaginator.sandbox.snapshots.snapshots import Layer

_DEV = b"/dev"


class DockerRuntime:
    def __init__(self, containers: Containers, scratch: Scratch) -> None:
        self._containers = containers
        self._scratch = scratch
        self._belongings = Belongings()
        self._images = DaemonImages(containers, self._belongings)
        self._mounts = Mounts(containers, self._belongings)

    def write(self, base: Tree, tree: Tree, deadline: Deadline) -> Layer:
        return write_objects(self._scratch.new_directory(), base, tree, deadline)

    def is_watched(self) -> bool:
        return False

    def resolver(self, deadline: Deadline) -> bytes:
        return self._containers.base(deadline).resolver

    def run(
        self, snapshot: Snapshot, command: Command, injection: Injection, output: Output, deadline: Deadline
    ) -> tuple[Layer, Tree, Conduct]:
        layer = Layer(self._scratch.new_directory())
        left: list[str] = []
        with self._entered(command, injection, deadline, is_kept=True) as channel:
            for top in (paths.ROOT, _DEV):
                channel.ask(wire.WATCH, top)
            status = run_command(channel, command.argv, command.environment, output, left_running=left)
            is_wanted = status == 0 or command.keep_failure
            found = itertools.chain(arrivals(channel, paths.ROOT), _made_in_dev(channel, snapshot.tree))
            tree = receive_tree(found, snapshot.tree, layer) if is_wanted else snapshot.tree
        add_objects(layer, snapshot.tree, tree, deadline)
        if status != 0:
            error = CommandFailedError(status)
            error.changes = (layer, tree) if is_wanted else None
            raise error
        return layer, tree, Conduct(UNWATCHED if command.network else UNUSED, tuple(left))

    def run_and_discard(
        self,
        snapshot: Snapshot,
        command: Command,
        injection: Injection,
        output: Output,
        deadline: Deadline,
        stdout: int | None,
    ) -> None:
        with contextlib.ExitStack() as stack:
            # A test's few seconds are for the test, and not for the making of an image.
            with deadline.paused():
                channel = stack.enter_context(self._entered(command, injection, deadline))
            status = run_command(channel, command.argv, command.environment, output, stdout)
        if status != 0:
            raise CommandFailedError(status)

    def interact(self, snapshot: Snapshot, command: Command, injection: Injection) -> int:
        with self._entered(command, injection, Deadline()) as channel:
            status = run_for_user(channel, command.argv, command.environment)
        if status is None:
            raise CommandFailedError(None)
        return status

    def bootstrap(self, command: HostCommand, output: Output, deadline: Deadline) -> tuple[Layer, Tree]:
        return bootstrap(self._containers, self._scratch, command, output, deadline)

    def close(self) -> None:
        self._mounts.close()
        self._containers.finish_removals()
        self._belongings.remove_from(self._containers.daemon)

    @contextlib.contextmanager
    def _entered(
        self, command: Command, injection: Injection, deadline: Deadline, *, is_kept: bool = False
    ) -> Iterator[Channel]:
        """A container that is ready for the command. Afterwards, its writable mounts are copied back."""
        tree, targets = injection.tree, [mount.target for mount in injection.mounts]
        if covered := next((target for target in targets if paths.is_within(target, b"/sys")), None):
            raise SandboxError(
                f"cannot mount on {paths.shown(covered)} in a container, which has its own /sys"
            )
        image = self._images.close_to(tree, targets, deadline)
        copies = {mount: self._mounts.borrow(mount) for mount in injection.mounts if mount.writable}
        volumes = [
            Volume(copies[mount].volume, mount.target, True)
            if mount.writable
            else self._mounts.read_only(mount, deadline)
            for mount in injection.mounts
        ]
        container = self._containers.started(
            image.name, deadline, volumes, network=command.network, own_etc=True
        )
        with container as (_, channel):
            # overlayfs would part the hard links of the container's image, so they are written anew.
            found = differences(image.tree, tree, (*KERNEL_DIRECTORIES, *targets), all_links=is_kept)
            send(channel, found, lambda path, entry: tree.stream(entry))
            copies = {mount: self._mounts.fill(channel, mount, held) for mount, held in copies.items()}
            yield channel
            for mount, held in copies.items():
                self._mounts.give_back(channel, mount, held)


def _made_in_dev(channel: Channel, before: Tree) -> Iterator[Arrival]:
    """/dev itself is the daemon's mount, so its mode and its time are not the image's."""
    found = (arrival for arrival in arrivals(channel, _DEV, paths.ROOT) if arrival.path != _DEV)
    if first := next(found, None):
        own = before.get(_DEV)
        yield Arrival(_DEV, own.emptied() if own and own.is_directory else empty_directory())
        yield first
        yield from found
