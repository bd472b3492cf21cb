"""A container daemon as the place where a run's commands run."""

from pathlib import Path

from imaginator.errors import SandboxError
from imaginator.sandbox.command import Limits
from imaginator.sandbox.docker.containers import Containers
from imaginator.sandbox.docker.daemon import Daemon
from imaginator.sandbox.docker.discovery import find_daemon, usual_sockets
from imaginator.sandbox.docker.leftovers import remove_ended_runs
from imaginator.sandbox.docker.runtime import DockerRuntime
from imaginator.sandbox.runtime import Runtime, RuntimeFactory
from imaginator.sandbox.snapshots.cache import Cache
from imaginator.sandbox.snapshots.scratch import Scratch


def open_factory(cache_directory: Path, privilege_fault: SandboxError | None) -> tuple[RuntimeFactory, bool]:
    return open_docker(), False


def open_docker() -> RuntimeFactory:
    """Makes nothing in the daemon until a command has to run."""
    return DockerFactory(Daemon(*find_daemon(usual_sockets())))


class DockerFactory:
    layer_format = "objects"

    def __init__(self, daemon: Daemon) -> None:
        self.description = daemon.description
        self._daemon = daemon
        self._containers = Containers(daemon)

    def runtime(self, cache: Cache, scratch: Scratch, arch: str) -> Runtime:
        # An image's platform is the agent's. The daemon's kernel picks the emulator for a foreign program.
        return DockerRuntime(self._containers, scratch)

    def limits_fault(self, limits: Limits) -> SandboxError | None:
        return SandboxError("only the native runtime has them", "limit the daemon's own service or machine")

    def clear_leftovers(self) -> None:
        remove_ended_runs(self._daemon)

    def close(self) -> None:
        self._containers.close()
        self._daemon.api.close()
