"""All the advisories that an audit goes by, and what they say of one version of a package."""

import functools
import time
from collections.abc import Collection, Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, Self

from imaginator.audit.advisory_index import AdvisoryIndex
from imaginator.audit.advisory_sources import AdvisorySource, open_source, public_archive
from imaginator.audit.ecosystems import Ecosystem
from imaginator.audit.osv import Advisory, evaluate, is_cve, passed_fix
from imaginator.audit.severity import Severity
from imaginator.deadline import Deadline
from imaginator.image.packages.versions import Order
from imaginator.units import format_duration


class Verdict(NamedTuple):
    """What one advisory says of a version."""

    advisory: Advisory
    severity: Severity
    affected: bool | None
    """None if that cannot be told."""
    fixed: str | None
    """The next version that has the fix, or if this one has it, the first that had."""


class Advisories:
    """Without `locations`, the public archive of each ecosystem is fetched when it is first needed."""

    def __init__(
        self,
        locations: Sequence[str] | None,
        cache_directory: Path,
        deadline: Deadline,
        *,
        offline: bool = False,
    ) -> None:
        self._open = functools.partial(
            open_source, cache_directory=cache_directory, deadline=deadline, offline=offline
        )
        self._is_public = locations is None
        self._sources = {location: self._open(location) for location in locations or ()}
        self._now = time.time()
        self._advisory = functools.cache(self._in_force)
        self._naming = functools.cache(self._advisories_naming)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for index in self._indexes(self.sources):
            index.close()

    @property
    def sources(self) -> list[AdvisorySource]:
        return list(self._sources.values())

    def warnings(self) -> Iterator[str]:
        """About the sources that are in use."""
        for name, index, checked, failure in self.sources:
            if failure and checked:
                age = format_duration(time.time() - checked)
                yield f"{name}: {failure}; using the data of {age} ago"
            yield from (f"{name}: passed over {it}" for it in (index.malformed if index else ()))

    def gaps(self, ecosystem: Ecosystem, max_age: float) -> list[str]:
        """Why finding nothing would not show that these packages are clean."""
        sources = self._sources_for(ecosystem)
        gaps = [f"{it.name} cannot be read: {it.failure}" for it in sources if it.data is None]
        gaps += [
            f"{it.name} was last fetched {format_duration(self._now - it.checked)} ago"
            for it in sources
            if it.checked and self._now - it.checked > max_age
        ]
        dates = [
            (known.release, modified)
            for index in self._indexes(sources)
            for known, modified in index.newest.items()
            if known.name == ecosystem.name
        ]
        # Where releases are told apart, a stray advisory for all of them does not cover one.
        release = ecosystem.release if any(release for release, _ in dates) else ""
        newest = max((modified for known, modified in dates if known == release), default=None)
        if newest is None:
            return gaps or [f"there are no advisories for {ecosystem}"]
        if self._now - newest > max_age:
            gaps.append(f"the newest advisory for {ecosystem} is {format_duration(self._now - newest)} old")
        return gaps

    def verdicts(
        self, ecosystem: Ecosystem, package: str, versions: Collection[str], order: Order, *, clean_too: bool
    ) -> Iterator[tuple[str, Verdict]]:
        """For several versions at once, since reading the advisories is most of the work."""
        for index in self._indexes(self._sources_for(ecosystem)):
            for number, entry in index.affecting(ecosystem, package, () if clean_too else versions):
                for version in versions:
                    affected, fixed = evaluate(entry, version, order)
                    if affected is False and clean_too:
                        fixed = passed_fix(entry, version, order)
                    if (affected is not False or clean_too) and (it := self._advisory(index, number)):
                        yield version, Verdict(it, entry.severity, affected, fixed)

    def vulnerabilities(self, advisory: Advisory) -> tuple[list[str], list[str]]:
        """Its CVE ids, or else one name that its aliases share. Then its other names."""
        names = {advisory.id, *advisory.aliases}
        upstream = set(advisory.upstream)
        # Older errata give all their CVEs as aliases. Following those would chain unrelated ones together.
        while not any(map(is_cve, names | upstream)):
            more = self._aliases(names), self._aliases(upstream)
            if more == (names, upstream):
                break
            names, upstream = more
        found = sorted(filter(is_cve, names | upstream)) or [min(names)]
        return found, sorted(names | upstream if len(found) == 1 else {advisory.id})

    def about(self, name: str) -> tuple[set[str], set[str], bool]:
        """The vulnerabilities that a name stands for, their packages, and whether any advisory has it."""
        direct = self._naming(name)
        wanted = {name.upper()}
        if not is_cve(name.upper()):
            in_force = [it for index, number, it in direct if self._advisory(index, number)]
            wanted = {found for advisory in in_force for found in self.vulnerabilities(advisory)[0]}
        names, packages = set[str](), set[str]()
        pending = {name, *wanted}
        while pending:
            names.add(each := pending.pop())
            for index, number, advisory in self._naming(each):
                if self._advisory(index, number) and wanted & {*self.vulnerabilities(advisory)[0]}:
                    packages |= index.packages_of(number)
                    pending |= {it for it in (advisory.id, *advisory.aliases) if not is_cve(it)} - names
        return wanted, packages, bool(direct)

    def _aliases(self, names: set[str]) -> set[str]:
        groups = ({it.id, *it.aliases} for name in names for _, _, it in self._naming(name))
        return names.union(*(group for group in groups if group & names))

    def _advisories_naming(self, name: str) -> list[tuple[AdvisoryIndex, int, Advisory]]:
        return [(index, *found) for index in self._indexes(self.sources) for found in index.naming(name)]

    def _in_force(self, index: AdvisoryIndex, number: int) -> Advisory | None:
        """None if it is withdrawn, or if there is a later edition. Distributions may share an id."""
        advisory = index.advisory(number)
        if advisory.withdrawn is not None and advisory.withdrawn <= self._now:
            return None
        for _, _, other in self._advisories_naming(advisory.id):
            is_edition = other.id == advisory.id and other.modified > advisory.modified
            if is_edition and (not other.ecosystems or {*other.ecosystems} >= {*advisory.ecosystems}):
                return None
        return advisory

    def _sources_for(self, ecosystem: Ecosystem) -> list[AdvisorySource]:
        if not self._is_public:
            return self.sources
        location = public_archive(ecosystem.name)
        if location not in self._sources:
            self._sources[location] = self._open(location)
            self._naming.cache_clear()
        return [self._sources[location]]

    def _indexes(self, sources: Iterable[AdvisorySource]) -> list[AdvisoryIndex]:
        return [source.data for source in sources if source.data]
