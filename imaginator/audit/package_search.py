"""Finds the images that have a package, or a version of it that lacks a fix."""

import fnmatch
import functools
from collections.abc import Callable
from typing import NamedTuple

from imaginator.audit.newest import followed_instead
from imaginator.audit.package_index import IndexedImage, PackageIndex, own_names
from imaginator.errors import StoreError
from imaginator.export.sbom.language_packages import python_name
from imaginator.image.packages.versions import is_below, order_for, parse_bound
from imaginator.store.journals.journal import Candidate
from imaginator.store.names import key_and_stamp


class Match(NamedTuple):
    image: str
    stream: str
    package: str
    version: str
    newest: bool
    """Whether it is the last of its stream and variant, and is no trial that followers pass over."""
    uncertain: bool
    """The versions cannot be compared, so the image may be affected."""
    source: str
    type: str
    path: str | None


class Gap(NamedTuple):
    image: str
    newest: bool
    reason: str


class Search(NamedTuple):
    pattern: str
    below: str | None
    matches: list[Match]
    holders: int
    """How many images have the package, in any version."""
    similar: list[str]
    """If none has: names that may have been meant."""
    gaps: list[Gap]
    """The images whose packages or source packages are not all known."""

    def why_none(self) -> str:
        """For a search without matches, or with none among the newest images."""
        if self.matches:
            wanted = f"{self.pattern} below {self.below}" if self.below else self.pattern
            return f"no newest image has {wanted}, but older ones do"
        if self.holders:
            return f"every image that has {self.pattern} has {self.below} or later ({self.holders} in all)"
        similar = f"; similar names: {', '.join(self.similar)}" if self.similar else ""
        return f"no image has {self.pattern} in any version, as a package or as a source package{similar}"

    @property
    def caveat(self) -> str | None:
        images = "1 image" if len(self.gaps) == 1 else f"{len(self.gaps)} images"
        text = f"the packages or source packages of {images} are not all known; `audit` says why"
        return text if self.gaps else None


def find_package(
    index: PackageIndex, pattern: str, below: str | None, on_damage: Callable[[StoreError], None]
) -> Search:
    """`pattern` is a name or a glob. Matches come by stream, oldest first."""
    bound = None if below is None else parse_bound(below)
    index.update(on_damage)
    known = index.names()
    names, python_names = (set(fnmatch.filter(known, it)) for it in (pattern.lower(), python_name(pattern)))
    packages = {
        **{number: it for number, it in index.packages_named(python_names).items() if it.type == "pypi"},
        **index.packages_named(names),
    }
    verdicts: dict[int, bool | None] = {}
    for number, package in packages.items():
        version = package.version if own_names(package) & names else package.source_version
        verdicts[number] = is_below(version, bound, order_for(package.type)) if bound else True

    @functools.cache
    def newest(stream: str, variant: str) -> str | None:
        """None if that cannot be told, and empty if followers pass over all the variant's images."""
        store = index.store
        try:
            if (record := store.newest(stream, variant)) is None:
                return None
            if (followed := followed_instead(store, record, on_damage)).variant == variant:
                return followed.name
            return "" if store.journal(stream).why_trial(Candidate.of(record)) else record.name
        except StoreError as error:
            on_damage(error)
            return None

    def is_newest(image: IndexedImage) -> bool:
        return newest(image.stream, image.variant) in (image.name, None)

    matches = [
        Match(
            image.name,
            image.stream,
            packages[number].name,
            packages[number].version,
            newest=is_newest(image),
            uncertain=verdicts[number] is None,
            source=packages[number].source_name,
            type=packages[number].type,
            path=packages[number].path or None,
        )
        for image, number in index.holders([it for it in packages if verdicts[it] is not False])
    ]
    matches.sort(key=lambda it: (it.stream, key_and_stamp(it.image)[1], it.package, it.path or ""))
    holders = index.count_holders(packages)
    similar = [] if holders else _similar(index, pattern.lower(), known)
    gaps = sorted(Gap(image.name, is_newest(image), reason) for image, reason in index.images_with_gaps())
    return Search(pattern, below, matches, holders, similar, gaps)


def _similar(index: PackageIndex, name: str, known: list[str]) -> list[str]:
    import difflib

    close = [*difflib.get_close_matches(name, known, cutoff=0.75), *[it for it in known if name in it][:20]]
    return [it for it in dict.fromkeys(close) if index.count_holders(index.packages_named([it]))][:5]
