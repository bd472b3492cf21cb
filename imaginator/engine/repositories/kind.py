"""What a kind of repository must tell the builder for indexes to be shared and results to be confirmed."""

import enum
import re
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import NamedTuple, Protocol

from imaginator.errors import BuildError
from imaginator.image.record import Package
from imaginator.image.tree import Tree
from imaginator.manifest.model import PackagerType
from imaginator.sandbox.command import InjectedFile

Versions = Mapping[str, str]
Published = Mapping[tuple[str, str], Collection[str]]
"""For a package's name and version, the digests of its files. apt's are SHA-256."""


class UnreachableRepositoryError(BuildError):
    pass


class NoPredictionError(BuildError):
    pass


class Purpose(enum.Enum):
    UPDATE = enum.auto()
    INSTALL = enum.auto()
    SIMULATE = enum.auto()
    SCRIPT = enum.auto()
    SURVEY = enum.auto()


class Obstacle(enum.StrEnum):
    """Why an image lacks a newer version."""

    HELD = "held"
    PINNED = "pinned"
    KEPT_BACK = "kept back"
    LOCKED = "locked"
    IMPORTED = "imported"
    NOT_REBUILT = "not rebuilt yet"


class Offer(NamedTuple):
    """A version that is newer than the installed one."""

    name: str
    version: str
    obstacle: Obstacle | None
    """None if an upgrade would take it."""


class RepositoryKind(Protocol):
    """The names of indexes and downloads are paths below their directories."""

    packager_name: str
    """The built-in packager type that goes with it."""
    index_directory: bytes
    download_directory: bytes
    checks_downloads: bool
    """Whether the package manager compares a file that it already has with the index's digest."""
    database_paths: tuple[bytes, ...]
    """All that says which packages are installed, and which are held."""
    survey: str
    """A shell script whose output is for `offers`. Its arguments name the packages in question."""
    retry_pauses: tuple[float, ...]
    """The seconds before each further try of an update, if the package manager does not wait by itself."""

    def serves(self, packager: PackagerType, tree: Tree) -> bool:
        """Whether this packager fetches from this kind of repository, in this tree."""

    def is_at_home(self, tree: Tree) -> bool:
        """Whether the tree is made of this kind of packages."""

    def source_paths(self, tree: Tree) -> Iterable[bytes]:
        """All that decides which indexes an update fetches and trusts. Empty if there are no sources."""

    def settings(self, tree: Tree, purpose: Purpose, pins: Versions | None) -> tuple[InjectedFile, ...]:
        """Configuration that makes the package manager fit for an unattended build."""

    def is_index(self, name: str) -> bool: ...

    def shows_changes(self, name: str) -> bool:
        """Whether this index is among those that differ exactly when the repositories do."""

    def download_slot(self, name: str) -> str | None:
        """Equal for the files of all versions of one package. None for a file that is no package."""

    def distrusts_cache(self, output: Iterable[str]) -> bool:
        """Whether a failed update might succeed if it did not know the earlier indexes."""

    def unreachable(self, output: Iterable[str]) -> list[str]:
        """The repositories that a failed update names."""

    def packages(self, tree: Tree, scratch: Path) -> list[Package] | None:
        """What the built-in packager would list. None if only it can read this tree's database."""

    def after_simulation(self, installed: Versions, output: str) -> Versions | None:
        """None if the output is not that of a simulation."""

    def published(self, indexes: Mapping[str, Path], names: Collection[str]) -> Published | None:
        """What the indexes say of these packages. None if only the package manager can read them."""

    def offers(self, tree: Tree, installed: Versions, output: str) -> list[Offer] | None:
        """None if the output is not that of `survey`."""

    def settled(self, tree: Tree, scratch: Path) -> Tree:
        """The tree without what its package database has noted of when it was built."""


def in_order(packages: Iterable[Package]) -> list[Package]:
    """By name. Of several versions of one package, as kernels have, the newest is last and so counts."""

    def key(package: Package) -> tuple[object, ...]:
        parts = re.split("([0-9]+)", package.version)
        return package.name, [part.zfill(40) if part.isdecimal() else part for part in parts], package

    return sorted(set(packages), key=key)


def versions_of(packages: Iterable[Package]) -> Versions:
    return {package.name: package.version for package in in_order(packages)}
