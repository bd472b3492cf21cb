"""The audit of images: their findings, where each came from, and what could not be judged."""

import functools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from datetime import UTC, datetime
from typing import Any, NamedTuple

from imaginator.audit.advisories import Advisories
from imaginator.audit.contents import Contents
from imaginator.audit.ecosystems import Ecosystem
from imaginator.audit.matching import Subject, Vulnerability, judge, misnamed, subjects_in
from imaginator.audit.package_index import IndexedImage, PackageIndex
from imaginator.audit.policy import Acceptance, AuditPolicy
from imaginator.errors import StoreError
from imaginator.export.sbom.installed import Installed


class AuditFinding(NamedTuple):
    vulnerability: Vulnerability
    subject: Subject
    packages: Sequence[Installed]
    brought_by: str | None
    """The first stream of the chain that has one of the packages. None if part of the chain is gone."""
    acceptance: Acceptance | None
    is_accepted: bool
    """False if the acceptance has ended."""

    @property
    def is_fixable(self) -> bool:
        return bool(self.vulnerability.fixed and self.vulnerability.affected) and not self.is_accepted

    def to_json(self) -> dict[str, Any]:
        found, acceptance = self.vulnerability, self.acceptance
        return {
            "id": found.id,
            "aliases": found.aliases,
            "severity": str(found.severity),
            "summary": found.summary,
            "ecosystem": str(self.subject.ecosystem),
            "source": self.subject.name,
            "version": self.subject.version,
            "fixed": found.fixed,
            "packages": sorted({package.name for package in self.packages}),
            "paths": [package.path for package in self.packages if package.path],
            "brought_by": self.brought_by,
            "fixable": self.is_fixable,
            "uncertain": found.affected is None,
            "accepted": self.is_accepted,
            "acceptance": acceptance and {"reason": acceptance.reason, "until": str(acceptance.until)},
        }


class ImageAudit(NamedTuple):
    image: str
    stream: str
    findings: list[AuditFinding]
    """The most severe first."""
    gaps: list[str]
    """What could not be judged."""

    @property
    def status(self) -> str:
        if any(finding.is_fixable for finding in self.findings):
            return "fixable"
        if self.gaps:
            return "not judged"
        if any(not finding.is_accepted for finding in self.findings):
            return "no fix yet"
        return "accepted" if self.findings else "clean"


class Auditor:
    def __init__(self, index: PackageIndex, advisories: Advisories, policy: AuditPolicy) -> None:
        self.index, self.advisories, self._policy = index, advisories, policy
        self.warnings: list[str] = []
        self._today = datetime.now(UTC).date()
        self._accepted_ids = {acceptance.id.upper() for acceptance in policy.accepted}
        self._data_gaps = functools.cache(lambda ecosystem: advisories.gaps(ecosystem, policy.max_age))
        self._ancestor = functools.lru_cache(64)(self._read_ancestor)

    def audit(self, images: Sequence[IndexedImage]) -> Iterator[ImageAudit]:
        """One at a time, since all their findings together may be many."""
        subjects = self.subjects_of(images)
        judged = judge(subjects, self.advisories)
        self.warnings += misnamed(subjects, self.advisories)
        for image in images:
            contents = self.index.contents(image)
            yield self.report(image.name, image.stream, image.source_image, contents, judged)

    def subjects_of(self, images: Iterable[IndexedImage]) -> dict[Subject, list[Installed]]:
        subjects: dict[Subject, list[Installed]] = {}
        seen: dict[tuple[str, str], set[Installed]] = {}
        for contents in map(self.index.contents, {image.contents: image for image in images}.values()):
            known = seen.setdefault((contents.system, contents.release), set())
            # An rpm's subject depends on which of its siblings the image has.
            new = tuple(it for it in contents.packages if it.type == "rpm" or it not in known)
            known.update(new)
            for subject, packages in subjects_in(contents._replace(packages=new))[0].items():
                subjects.setdefault(subject, []).extend(packages)
        return subjects

    def report(
        self,
        name: str,
        stream: str,
        source_image: str | None,
        contents: Contents,
        judged: Mapping[Subject, Sequence[Vulnerability]],
    ) -> ImageAudit:
        subjects, gaps = subjects_in(contents)
        gaps += [*contents.gaps, *self.data_gaps(subject.ecosystem for subject in subjects)]
        findings = []
        for subject, packages in subjects.items():
            if vulnerabilities := judged.get(subject):
                origin = self._brought_by(packages, stream, source_image)
                for found in vulnerabilities:
                    acceptance = self._acceptance(found, subject, packages, stream)
                    is_accepted = acceptance is not None and acceptance.until >= self._today
                    findings.append(AuditFinding(found, subject, packages, origin, acceptance, is_accepted))
                    if found.affected is None and not is_accepted:
                        gaps.append(f"{subject.name} {subject.version} cannot be compared with {found.id}")
        findings.sort(key=lambda it: (-it.vulnerability.severity, it.subject.name, it.vulnerability.id))
        return ImageAudit(name, stream, findings, list(dict.fromkeys(gaps)))

    def data_gaps(self, ecosystems: Iterable[Ecosystem]) -> list[str]:
        return [gap for ecosystem in sorted(set(ecosystems)) for gap in self._data_gaps(ecosystem)]

    def _acceptance(
        self, found: Vulnerability, subject: Subject, packages: Sequence[Installed], stream: str
    ) -> Acceptance | None:
        ids = (found.id, *found.aliases)
        if not self._accepted_ids or self._accepted_ids.isdisjoint(map(str.upper, ids)):
            return None
        names = [subject.name, *(package.name for package in packages)]
        covering = (it for it in self._policy.accepted if it.covers(ids, names, stream))
        return max(covering, key=lambda it: it.until, default=None)

    def _brought_by(self, packages: Sequence[Installed], stream: str, source_image: str | None) -> str | None:
        places, seen = {(package.name, package.path) for package in packages}, set()
        while source_image and source_image not in seen:
            seen.add(source_image)
            if (ancestor := self._ancestor(source_image)) is None:
                return None
            if not (places := places & ancestor[1]):
                break
            stream, source_image = ancestor[0].stream, ancestor[0].source_image
        return stream

    def _read_ancestor(self, name: str) -> tuple[IndexedImage, set[tuple[str, str]]] | None:
        images = indexed(self.index, [name], lambda error: None)
        packages = self.index.contents(images[0]).packages if images else ()
        return (images[0], {(package.name, package.path) for package in packages}) if images else None


def indexed(
    index: PackageIndex, names: Iterable[str], on_damage: Callable[[StoreError], None]
) -> list[IndexedImage]:
    """Those that are still there, and can be read."""
    images = []
    for name in names:
        try:
            images.append(index.image(name))
        except StoreError as error:
            on_damage(error)
    return [image for image in images if image]
