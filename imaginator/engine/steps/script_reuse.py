"""What a script had to do with the world outside its snapshot. That decides when it must run again."""

import os
import posixpath
from collections.abc import Collection
from typing import TYPE_CHECKING, Any, NamedTuple

from imaginator.image import paths
from imaginator.image.tree import Tree
from imaginator.sandbox.command import Mount

if TYPE_CHECKING:
    from imaginator.engine.repositories.index_cache import Indexes, Repositories
    from imaginator.sandbox.network.use import NetworkUse
    from imaginator.sandbox.sandbox import CommandResult


class ScriptUse(NamedTuple):
    """It is the script's note."""

    outside: str = ""
    """What it did whose result nothing but running it again can tell, for people."""
    indexes: str | None = None
    """The fingerprint of the package indexes, if it looked at them."""
    packages: list[str] | None = None
    """What it fetched, if only its package manager used the network."""
    programs: list[str] | None = None
    """Those that used the network."""

    @classmethod
    def of(cls, note: Any) -> "ScriptUse":
        """The note may come from a remote."""
        match note:
            case [
                str(outside),
                str() | None as indexes,
                list() | None as packages,
                list() | None as programs,
            ]:
                return cls(outside, indexes, packages, programs)
        return cls("what it did is not known")


def script_use(
    done: "CommandResult",
    before: Tree,
    mounts: Collection[Mount],
    repositories: "Repositories | None",
    lent: "Indexes | None",
) -> ScriptUse:
    """What was not watched counts as used."""
    lookups, network = done.lookups, done.network
    programs = sorted({c.programs[0].executable for c in network.connections if c.programs}) or None
    for mount in mounts:
        if lookups is None or mount.source in lookups.mounts:
            return ScriptUse(
                f"it {'used' if lookups else 'may have used'} {paths.shown(mount.target)}", programs=programs
            )
    packages = None
    if network.used:
        packages = _packages(done, before, repositories, lent) if repositories and lent else None
        if packages is None:
            return ScriptUse(_described(network, programs), programs=programs)
    if repositories is None or lent is None:
        return ScriptUse()
    if (
        lookups
        and not network.used
        and not lookups.entered(before.resolve(repositories.kind.index_directory))
    ):
        return ScriptUse()
    if lent.failure or lent.fingerprint is None:
        return ScriptUse(f"its package indexes {'were not whole' if lent.failure else 'cannot be compared'}")
    return ScriptUse("", lent.fingerprint, packages, programs)


def _packages(
    done: "CommandResult", before: Tree, repositories: "Repositories", lent: "Indexes"
) -> list[str] | None:
    from imaginator.engine.repositories.cached_files import files_in
    from imaginator.engine.repositories.script_fetches import Visit, fetched_packages

    lookups, kind, after = done.lookups, repositories.kind, done.snapshot.tree
    if lookups is None:
        return None
    indexes, downloads = (
        before.resolve(folder) for folder in (kind.index_directory, kind.download_directory)
    )
    visit = Visit(
        lent=files_in(lent.directory),
        sought_indexes=set(map(os.fsdecode, lookups.names_in(indexes))),
        sought_downloads=set(map(os.fsdecode, lookups.names_in(downloads))),
        kept_downloads=set(map(os.fsdecode, after.children(after.get(downloads)))),
        before=repositories.installed(repositories.snapshot),
        after=repositories.installed(done.snapshot),
    )
    return fetched_packages(kind.packager_name, done.network, visit)


def _described(network: "NetworkUse", programs: list[str] | None) -> str:
    if programs is None:
        return f"it {'may have used' if network.unattributed else 'used'} the network"
    names = dict.fromkeys("apt" if "/apt/methods/" in path else posixpath.basename(path) for path in programs)
    return f"it used the network with {paths.shown(os.fsencode(', '.join(names)))}"
