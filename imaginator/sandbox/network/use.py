"""What a command did with the network."""

import enum
from typing import NamedTuple


class Program(NamedTuple):
    executable: str
    """Its path in the image, with no link in it. For a script, that is the interpreter."""
    argv: tuple[str, ...]
    """It may hold a secret."""


class Route(enum.Enum):
    OUTSIDE = enum.auto()
    """To another machine, whether or not that answered."""
    BUILDER = enum.auto()
    """Relayed to a server on the builder's loopback."""
    NOWHERE = enum.auto()
    """To a loopback port where nothing listens, or that the command may not reach."""


class Connection(NamedTuple):
    """An attempt to connect, or a datagram."""

    host: str
    port: int
    route: Route
    programs: tuple[Program, ...]
    """The one that made it, then its parent, and so on up to the command. An orphan's list ends early."""


class NetworkUse(NamedTuple):
    connections: tuple[Connection, ...] = ()
    """Each kind once, in the order of their first time. Those to the command's own servers are left out."""
    unattributed: bool = False
    """There may have been traffic that `connections` does not show."""

    @property
    def used(self) -> bool:
        return self.unattributed or bool(self.connections)


UNUSED = NetworkUse()
UNWATCHED = NetworkUse(unattributed=True)
