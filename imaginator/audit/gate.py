"""Fails a build for its findings, as the `Audit` table of its manifest asks."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from imaginator.audit.advisories import Advisories
from imaginator.audit.contents import ContentsReader
from imaginator.audit.matching import judge, misnamed, subjects_in
from imaginator.audit.package_index import PackageIndex
from imaginator.audit.policy import read_policy
from imaginator.audit.report import AuditFinding, Auditor
from imaginator.audit.severity import Severity
from imaginator.deadline import Deadline
from imaginator.errors import BuildError, Problem
from imaginator.image.record import Record
from imaginator.image.tree import Tree
from imaginator.manifest.project.project import Project
from imaginator.quoting import printable
from imaginator.store.store import Store

_NAMED_FINDINGS = 10


def check_findings(
    draft: Record,
    tree: Tree,
    project: Project,
    store: Store,
    cache_directory: Path,
    deadline: Deadline,
    warn: Callable[[Problem], None],
) -> None:
    policy = read_policy(project.settings.audit, project.root)
    contents = ContentsReader().read(draft, tree)
    with (
        PackageIndex(store, cache_directory) as index,
        Advisories(policy.locations, cache_directory, deadline) as advisories,
    ):
        subjects, _ = subjects_in(contents)
        judged = judge(subjects, advisories)
        audit = Auditor(index, advisories, policy).report(
            "", draft.stream, draft.source_image, contents, judged
        )
        for warning in (*misnamed(subjects, advisories), *advisories.warnings()):
            warn(Problem(None, warning, warning=True))
    if failing := [finding for finding in audit.findings if _fails(finding, draft.extra["Audit"])]:
        named = [_described(finding) for finding in failing[:_NAMED_FINDINGS]]
        more = f"; and {len(failing) - len(named)} more" if len(failing) > len(named) else ""
        raise BuildError(
            printable(f"the audit found {'; '.join(named)}{more}"),
            "install the fix, or list the finding under Audit.Accepted in the settings",
        )
    if audit.gaps:
        raise BuildError(
            printable(f"the audit cannot judge the image: {'; '.join(audit.gaps)}"),
            "see Audit.Advisories and Audit.MaxAge in the settings, or remove Audit from the manifest",
        )


def _fails(finding: AuditFinding, wanted: Mapping[str, Any]) -> bool:
    severity = finding.vulnerability.severity
    counts = not finding.is_accepted if wanted.get("Unfixed") else finding.is_fixable
    return counts and (severity is Severity.UNKNOWN or severity >= Severity[wanted["FailOn"].upper()])


def _described(finding: AuditFinding) -> str:
    found, subject = finding.vulnerability, finding.subject
    fix = f"fixed in {found.fixed}" if found.fixed else "no fix yet"
    return f"{found.id} ({found.severity!s}) in {subject.name} {subject.version}, {fix}"
