"""Runs a bootstrap command on this machine if that can be done, and otherwise in a container."""

import os
import re
import shutil
from collections.abc import Iterator
from pathlib import Path

from imaginator.deadline import Deadline
from imaginator.errors import SandboxError
from imaginator.filesystem.reading import entry_of, read_chunks
from imaginator.image import paths
from imaginator.image.diff import Change
from imaginator.image.entry import empty_directory
from imaginator.image.tree import Tree
from imaginator.sandbox import host
from imaginator.sandbox.command import DIRECTORY, SYSTEM_PATH, CommandFailedError, HostCommand, Output
from imaginator.sandbox.docker import folders
from imaginator.sandbox.docker.agent import wire
from imaginator.sandbox.docker.channel import Channel
from imaginator.sandbox.docker.containers import Containers
from imaginator.sandbox.docker.mounts import NOTHING
from imaginator.sandbox.docker.streams import run_command
from imaginator.sandbox.docker.transfer import arrivals, receive_tree, send
from imaginator.sandbox.snapshots.object_layers import add_objects
from imaginator.sandbox.snapshots.scanning import scan_objects
from imaginator.sandbox.snapshots.scratch import Scratch
from imaginator.sandbox.snapshots.snapshots import Layer

_OUTPUT = "/imaginator-bootstrap/root"
_NOT_FOUND = 127
_HINT = "name a container image that can run it as BootstrapContainer in the stream's definition"


def bootstrap(
    containers: Containers, scratch: Scratch, command: HostCommand, output: Output, deadline: Deadline
) -> tuple[Layer, Tree]:
    layer, obstacle = Layer(scratch.new_directory()), _obstacle(command)
    if obstacle is None:
        try:
            return layer, scan_objects(
                host.fill_directory(command, scratch, output, deadline), layer, deadline
            )
        except CommandFailedError as error:
            if error.status != _NOT_FOUND or command.image is None:
                raise
            obstacle = "it needs a program that is not installed"
    if command.image is None:
        raise SandboxError(f"this machine cannot run the bootstrap command: {obstacle}", _HINT)
    output(f"Running the command in {command.image}. This machine cannot: {obstacle}.")
    return layer, _in_container(containers, command.image, command, layer, output, deadline)


def _obstacle(command: HostCommand) -> str | None:
    program = command.argv[0]
    place = str(command.directory / program) if "/" in program else program
    if shutil.which(place, path=command.environment.get("PATH")) is None:
        return f"{program} is not installed"
    return None if host.can_bootstrap() else "that needs root, or a user namespace with subordinate ids"


def _in_container(
    containers: Containers, image: str, command: HostCommand, layer: Layer, output: Output, deadline: Deadline
) -> Tree:
    own = containers.daemon.image_environment(image, deadline)
    search_path = os.pathsep.join(filter(None, [own.get("PATH"), SYSTEM_PATH]))
    environment = {**own, **command.environment, "PATH": search_path}
    argv = [word.replace(DIRECTORY, _OUTPUT) for word in command.argv]
    project, top = Path(os.path.abspath(command.directory)), _OUTPUT.encode()
    with containers.started(image, deadline, network=True) as (_, channel):
        for path in sorted(set(_needed(command.argv, project))):
            _copy_in(channel, path)
        send(channel, [Change(paths.ROOT, None, empty_directory())], lambda path, entry: (), top)
        channel.ask(wire.WATCH, top)
        if (status := run_command(channel, argv, environment, output, directory=str(project))) != 0:
            raise CommandFailedError(status)
        tree = receive_tree(arrivals(channel, top), Tree.empty(), layer)
    add_objects(layer, Tree.empty(), tree, deadline)
    return tree


def _needed(argv: tuple[str, ...], project: Path) -> Iterator[Path]:
    """The bootstrap folder, and whatever else of the project an argument or a word in one names."""
    words = (word for argument in argv for word in re.split(r"""[\s=,;'"<>()|&]+""", argument))
    for word in ("bootstrap", *argv, *words):
        path = Path(os.path.normpath(project / word))
        if project in path.parents and (os.path.isfile(path) or os.path.isdir(path)):
            yield path


def _copy_in(channel: Channel, path: Path) -> None:
    """To the same path. A link that is named is followed."""
    if path.is_dir():
        folders.copy_in(channel, path, os.fsencode(path), NOTHING, folders.survey(path, channel.deadline))
        return
    real = path.resolve()
    entry = entry_of(os.fsencode(real), real.stat())
    folder = Change(os.fsencode(path.parent), None, empty_directory())
    file = Change(os.fsencode(path), None, entry and entry._replace(uid=0, gid=0))
    send(channel, [folder, file], lambda path, entry: read_chunks(real))
