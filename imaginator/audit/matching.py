"""Matches packages against advisories. Each version is judged once, however many images have it."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence, Set
from typing import NamedTuple

from imaginator.audit.advisories import Advisories, Verdict
from imaginator.audit.contents import Contents
from imaginator.audit.ecosystems import Ecosystem, ecosystem_of
from imaginator.audit.severity import Severity
from imaginator.export.sbom.installed import Installed
from imaginator.image.packages.versions import newest_of, order_for
from imaginator.quoting import printable


class Subject(NamedTuple):
    """A source package in one version."""

    ecosystem: Ecosystem
    type: str
    name: str
    version: str
    other_names: tuple[str, ...]
    """rpm distributions also file advisories under the packages that are built from it."""
    module: str


class Vulnerability(NamedTuple):
    """As all the advisories that name it see it in one subject."""

    id: str
    aliases: tuple[str, ...]
    """With the ids of the advisories."""
    severity: Severity
    summary: str
    affected: bool | None
    fixed: str | None


def subjects_in(contents: Contents) -> tuple[dict[Subject, list[Installed]], list[str]]:
    """Each with its packages. Also returns what no advisories apply to."""
    groups: dict[tuple[str, str, str], list[Installed]] = {}
    for package in contents.packages:
        if not package.of_system:
            groups.setdefault((package.type, package.source_name, package.source_version), []).append(package)
    ecosystems = {
        it: ecosystem_of(it, contents.system, contents.release) for it in {key[0] for key in groups}
    }
    subjects = {}
    for (kind, name, version), packages in groups.items():
        if ecosystem := ecosystems[kind]:
            others = tuple(sorted({it.name for it in packages} - {name})) if kind == "rpm" else ()
            subjects[Subject(ecosystem, kind, name, version, others, packages[0].module)] = packages
    system = f"{contents.system} {contents.release}".strip() or "a system without an os-release"
    unknown = sorted(kind for kind, ecosystem in ecosystems.items() if ecosystem is None)
    return subjects, [f"no advisories are known for the {kind} packages of {system}" for kind in unknown]


def judge(
    subjects: Iterable[Subject], advisories: Advisories, *, clean_too: bool = False
) -> Mapping[Subject, list[Vulnerability]]:
    """The most severe come first. With `clean_too`, also those that a subject does not have."""
    questions: dict[tuple[Ecosystem, str, str], dict[str, list[Subject]]] = {}
    verdicts: dict[Subject, list[Verdict]] = {subject: [] for subject in subjects}
    for subject in verdicts:
        for name in (subject.name, *subject.other_names):
            versions = questions.setdefault((subject.ecosystem, subject.type, name), {})
            versions.setdefault(subject.version, []).append(subject)
    for (ecosystem, kind, name), versions in questions.items():
        answers = advisories.verdicts(ecosystem, name, versions, order_for(kind), clean_too=clean_too)
        for version, verdict in answers:
            for subject in versions[version]:
                if kind != "rpm" or _is_for_module(verdict, subject.module):
                    verdicts[subject].append(verdict)
    return {subject: _vulnerabilities(subject, found, advisories) for subject, found in verdicts.items()}


def misnamed(
    subjects: Mapping[Subject, Iterable[Installed]], advisories: Advisories, wanted: Set[str] | None = None
) -> list[str]:
    """Warns of advisories that would apply if they named a Debian package by its source.

    They are not findings, since a package of another source may rightly have that name.
    """
    sources: dict[tuple[Ecosystem, str, str], set[str]] = {}
    for subject, packages in subjects.items():
        for package in packages:
            if subject.type == "deb" and package.name != subject.name:
                sources.setdefault((subject.ecosystem, package.name, subject.name), set()).add(
                    subject.version
                )
    warnings = set()
    for (ecosystem, name, source), versions in sources.items():
        for _, verdict in advisories.verdicts(ecosystem, name, versions, order_for("deb"), clean_too=False):
            known, named, _ = advisories.about(culprit := verdict.advisory.id)
            if source not in named and (wanted is None or wanted & known):
                warnings.add(
                    f"{culprit} names {name}, but advisories are matched by the source package, {source}"
                )
    return sorted(map(printable, warnings))


def _is_for_module(verdict: Verdict, label: str) -> bool:
    """A fix for nodejs:20 is none for nodejs:18, or for a nodejs that is part of no module."""
    if not re.search(r"\.module[+_]", verdict.fixed or ""):
        return True
    module, stream, *_ = f"{label}:".split(":")
    named = re.findall(rf"(?<![\w-]){re.escape(module)}:([\w.-]*\w)", verdict.advisory.summary)
    return bool(label) and (not named or stream in named)


def _vulnerabilities(
    subject: Subject, verdicts: Sequence[Verdict], advisories: Advisories
) -> list[Vulnerability]:
    groups: dict[str, list[tuple[Verdict, Collection[str], bool]]] = {}
    for verdict in verdicts:
        ids, aliases = advisories.vulnerabilities(verdict.advisory)
        for name in ids:
            groups.setdefault(name, []).append((verdict, aliases, len(ids) == 1))
    order = order_for(subject.type)
    found = []
    for name, group in groups.items():
        affected = next(it for it in (True, None, False) if any(v.affected is it for v, _, _ in group))
        group = [item for item in group if item[0].affected is affected]
        # An erratum that fixes several vulnerabilities has the severity of the worst.
        best = max(group, key=lambda item: (bool(item[0].severity), item[2], item[0].severity))[0]
        aliases = sorted({alias for _, names, _ in group for alias in names} - {name})
        fixed = newest_of((verdict.fixed for verdict, _, _ in group if verdict.fixed), order)
        found.append(
            Vulnerability(name, tuple(aliases), best.severity, best.advisory.summary, affected, fixed)
        )
    return sorted(found, key=lambda it: (-it.severity, it.id))
