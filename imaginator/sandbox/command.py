"""What to run in a snapshot."""

import enum
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, NamedTuple

from imaginator.errors import BuildError
from imaginator.image.tree import Tree

if TYPE_CHECKING:
    from imaginator.image.trace import Lookups
    from imaginator.sandbox.network.use import NetworkUse
    from imaginator.sandbox.snapshots.snapshots import Layer

Output = Callable[[str], None]
"""Takes each line that a command prints."""
SYSTEM_PATH = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"


class Mount(NamedTuple):
    source: Path
    target: bytes
    writable: bool = False


class InjectedFile(NamedTuple):
    """A file that the command sees at `path`, but that is no part of the snapshot before or after."""

    path: bytes
    content: bytes | Path
    """A path names a file of the cache."""
    mode: int = 0o644


class SearchList(enum.Enum):
    """How a command gets the builder's search domains, which packages copy into their settings."""

    IN_FILE = enum.auto()
    IN_ENVIRONMENT = enum.auto()
    """For the C library alone."""
    NOT_AT_ALL = enum.auto()


class LentResolver(NamedTuple):
    path: bytes
    search_list: SearchList


class Limits(NamedTuple):
    """What a command may use of the builder. 0 is no limit."""

    memory: int = 0
    processes: int = 0


NO_LIMITS = Limits()


class Command(NamedTuple):
    argv: tuple[str, ...]
    environment: Mapping[str, str]
    network: bool = True
    mounts: tuple[Mount, ...] = ()
    injected: tuple[InjectedFile, ...] = ()
    stand_ins: tuple[InjectedFile, ...] = ()
    """They cover a file which the command may also write. An edit ships, less its `marked` lines."""
    unkept: tuple[bytes, ...] = ()
    """Paths whose changes are dropped."""
    forbidden: tuple[bytes, ...] = ()
    """Secrets. If the command leaves one in the tree, it fails, and its changes are dropped."""
    keep_failure: bool = False
    """If it fails, its error should carry its changes."""
    resolver: LentResolver | None = None
    host_ports: Collection[int] | None = None
    """The ports of the builder's loopback that it can reach, if it has the network. None means all."""
    derived: Mapping[bytes, tuple[bytes, ...]] = MappingProxyType({})
    """Folders of lent files, and the paths that decide what is in each. To look at it is to read those."""
    lent_trees: Mapping[bytes, Tree] = MappingProxyType({})
    """By their paths in the root. A trace covers them. They are read-only, or else changes are dropped."""
    one_device: bool = False
    """It must see files on the same device as their directories, though it is then replayed less often."""
    limits: Limits = NO_LIMITS


class Conduct(NamedTuple):
    """What a command did besides changing files."""

    network: "NetworkUse"
    left_running: tuple[str, ...] = ()
    """The names of the processes that had to be stopped."""
    lookups: "Lookups | None" = None
    """Set only if all of them were seen."""


class HostCommand(NamedTuple):
    """Fills a directory from nothing. It runs on the host, so it is trusted."""

    argv: tuple[str, ...]
    """`DIRECTORY` stands for the directory."""
    environment: Mapping[str, str]
    directory: Path
    image: str | None = None
    """A container image that can run it, for a host that cannot."""
    limits: Limits = NO_LIMITS


DIRECTORY = "\0dir\0"


class CommandFailedError(BuildError):
    def __init__(self, status: int | None) -> None:
        """Without a status, the command could not be started."""
        self.status = status
        self.changes: tuple[Layer, Tree] | None = None
        super().__init__("could not be started" if status is None else f"exited with status {status}")


class NoReplayError(BuildError):
    """Its message says why the command must run."""
