"""Finds the repositories that a snapshot's sources name."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

from imaginator.engine.cache.freshness import Freshness
from imaginator.engine.execution.commands import Commands
from imaginator.engine.repositories.kind import Versions
from imaginator.image.record import NOTHING
from imaginator.sandbox.command import Output
from imaginator.sandbox.snapshots.snapshot import Snapshot

# Steps are also made only for their keys, to tell that an image is current.
if TYPE_CHECKING:
    from imaginator.engine.repositories.index_cache import Repositories
    from imaginator.sandbox.sandbox import Sandbox


class RepositoryFinder(NamedTuple):
    commands: Commands
    pins: Versions | None
    freshness: Freshness
    listed: tuple[str, ...] = ()
    """The lines of the chain's package lists. One that names a version holds its package there."""
    source_lag: Mapping[str, float] = NOTHING

    def find(self, snapshot: Snapshot, sandbox: "Sandbox", output: Output) -> "Repositories | None":
        """None if the builder knows nothing of this packager's repositories."""
        from imaginator.engine.repositories.index_cache import KINDS, Repositories

        for kind in KINDS:
            if kind.serves(self.commands.packager, snapshot.tree):
                return Repositories(kind, snapshot, self, sandbox, output)
        return None

    def sources_of(self, snapshot: Snapshot, sandbox: "Sandbox") -> str:
        repositories = self.find(snapshot, sandbox, lambda line: None)
        return repositories.sources[:16] if repositories else ""

    def simulates_as(self, sources: str, snapshot: Snapshot, sandbox: "Sandbox") -> bool:
        """Whether an upgrade would take in this snapshot all that it takes in one with those `sources`."""
        status = snapshot.tree.read(b"/var/lib/dpkg/status", limit=256 << 20) or b""
        return self.sources_of(snapshot, sandbox) == sources and b"\nStatus: hold " not in status
