"""Compares what is installed with what the sources offer."""

import json
from typing import TYPE_CHECKING, NamedTuple

from imaginator.engine.cache.keys import key_of
from imaginator.engine.repositories.cached_files import CachedFiles, files_in
from imaginator.engine.repositories.kind import NoPredictionError, Obstacle, Offer, Versions
from imaginator.engine.repositories.listed_pins import listed_pins
from imaginator.image.tree import Tree

if TYPE_CHECKING:
    from imaginator.engine.repositories.index_cache import Indexes, Repositories
    from imaginator.sandbox.sandbox import Sandbox


class MissedUpdate(NamedTuple):
    package: str
    installed: str
    offered: str
    reason: Obstacle

    def __str__(self) -> str:
        return f"{self.package} {self.installed} → {self.offered}"


def missed_updates(
    repositories: "Repositories",
    indexes: "Indexes",
    sandbox: "Sandbox",
    *,
    is_imported: bool,
) -> list[MissedUpdate]:
    """`is_imported` says that the chain's root is imported, and that none of its streams upgrades."""
    offered = _offered(repositories, indexes, sandbox)
    finder = repositories.finder
    pins = listed_pins(finder.listed, {name: installed for name, installed, _, _ in offered})

    def reason(name: str, obstacle: str | None) -> Obstacle:
        if obstacle in (Obstacle.HELD, Obstacle.PINNED):
            return Obstacle(obstacle)
        reasons = {
            Obstacle.PINNED: name in pins,
            Obstacle.LOCKED: finder.pins is not None,
            Obstacle.KEPT_BACK: obstacle is not None,
            Obstacle.IMPORTED: is_imported,
        }
        return next((it for it in reasons if reasons[it]), Obstacle.NOT_REBUILT)

    return [MissedUpdate(name, old, new, reason(name, obstacle)) for name, old, new, obstacle in offered]


def _offered(
    repositories: "Repositories", indexes: "Indexes", sandbox: "Sandbox"
) -> list[tuple[str, str, str, str | None]]:
    """Asked once for the same indexes, sources and installed packages."""
    tree = repositories.snapshot.tree
    database = [
        entry and (entry.content or entry.digest)
        for entry in map(tree.find, repositories.kind.database_paths)
    ]
    known = CachedFiles(f"offers {key_of([repositories.sources, database])}", sandbox.cache, sandbox.scratch)
    if indexes.fingerprint and (found := known.find()):
        fingerprint, offered = json.loads(found[1])
        if fingerprint == indexes.fingerprint:
            return list(map(tuple, offered))
    installed = repositories.installed(repositories.snapshot)
    offered = [
        (name, installed[name], version, obstacle)
        for name, version, obstacle in sorted(_ask(repositories, indexes, tree, installed))
    ]
    known.keep({}, json.dumps([indexes.fingerprint, offered]).encode())
    return list(offered)


def _ask(repositories: "Repositories", indexes: "Indexes", tree: Tree, installed: Versions) -> list[Offer]:
    from imaginator.image.packages.versions import order_for

    kind, names = repositories.kind, list(installed)
    order = order_for(kind.packager_name)
    # Mostly nothing is newer, and then the package manager need not be started.
    if (published := kind.published(files_in(indexes.directory), names)) is not None:
        versions: dict[str, list[str]] = {}
        for name, version in published:
            versions.setdefault(name, []).append(version)
        names = [
            name
            for name, own in installed.items()
            if any((order(it, own) or 0) > 0 for it in versions.get(name.partition(":")[0], ()))
        ]
    offers = kind.offers(tree, installed, repositories.survey(names, indexes)) if names else []
    if offers is None:
        raise NoPredictionError("the packager did not say what its sources offer")
    return offers
