"""Runs the packager's list command."""

from typing import TYPE_CHECKING

from imaginator.engine.execution.commands import PACKAGER, Commands
from imaginator.engine.repositories.kind import in_order
from imaginator.errors import BuildError
from imaginator.image.record import Package
from imaginator.sandbox.command import Output
from imaginator.sandbox.snapshots.snapshot import Snapshot

if TYPE_CHECKING:
    from imaginator.sandbox.sandbox import Sandbox


def list_packages(
    snapshot: Snapshot, commands: Commands, sandbox: "Sandbox", output: Output
) -> list[Package]:
    packager = commands.packager
    if not packager.list and commands.has_stock_packager(snapshot.tree):
        return []
    listing = sandbox.capture_output(snapshot, commands.plain(snapshot.tree, PACKAGER, "list"), output)
    return in_order(_parse(line, packager.size_multiplier) for line in listing.splitlines() if line.strip())


def _parse(line: str, size_multiplier: int) -> Package:
    name, *rest = line.split()
    # dpkg has no size for a package that does not declare one.
    if len(rest) not in (1, 2) or not all(size.isdecimal() and len(size) < 20 for size in rest[1:]):
        raise BuildError(
            f"the packager listed {line[:200]!r}", hint="ListCommand must print lines of: name version size"
        )
    return Package(name, rest[0], int(rest[1]) * size_multiplier if rest[1:] else 0)
