"""One vulnerability across images: which have it, which are fixed, and since when."""

from collections.abc import Sequence
from typing import NamedTuple

from imaginator.audit.matching import judge, misnamed
from imaginator.audit.package_index import IndexedImage
from imaginator.audit.report import AuditFinding, Auditor, ImageAudit
from imaginator.errors import AuditError
from imaginator.quoting import printable, quoted
from imaginator.store.names import key_and_stamp


class Exposure(NamedTuple):
    image: IndexedImage
    status: str
    """`affected`, `accepted`, `fixed`, `not affected` or `not judged`."""
    since: IndexedImage
    """The first of the stored images of its stream and variant that has had this status ever since."""
    findings: Sequence[AuditFinding]
    """For each package that the advisories name, affected or not."""
    gaps: Sequence[str]


def exposures(auditor: Auditor, name: str, images: Sequence[IndexedImage]) -> list[Exposure]:
    """By stream, oldest first. `name` is that of a vulnerability or of an advisory."""
    subjects = auditor.subjects_of(images)
    gaps = auditor.data_gaps(subject.ecosystem for subject in subjects)  # Which also fetches the archives.
    wanted, packages, is_known = auditor.advisories.about(printable(name))
    if not is_known:
        hint = (
            gaps[0] if gaps else "check the id; a new one may take days to reach a distribution's advisories"
        )
        raise AuditError(f"no advisory names {quoted(name)}, so no image can be judged", hint)
    if not packages:
        raise AuditError(f"each advisory that names {quoted(name)} is withdrawn, or lists no package")
    auditor.warnings += misnamed(subjects, auditor.advisories, wanted)
    named = (it for it in subjects if not packages.isdisjoint((it.name, *it.other_names)))
    judged = {
        subject: [found for found in vulnerabilities if found.id in wanted]
        for subject, vulnerabilities in judge(named, auditor.advisories, clean_too=True).items()
    }
    found: list[Exposure] = []
    last: dict[tuple[str, str], Exposure] = {}
    for image in sorted(images, key=lambda image: (image.stream, key_and_stamp(image.name)[1])):
        contents = auditor.index.contents(image)
        audit = auditor.report(image.name, image.stream, image.source_image, contents, judged)
        status, line = _status(audit), (image.stream, image.variant)
        since = last[line].since if line in last and last[line].status == status else image
        last[line] = Exposure(image, status, since, audit.findings, audit.gaps)
        found.append(last[line])
    return found


def _status(audit: ImageAudit) -> str:
    affected = [finding for finding in audit.findings if finding.vulnerability.affected is not False]
    if any(finding.vulnerability.affected and not finding.is_accepted for finding in affected):
        return "affected"
    if audit.gaps:
        return "not judged"
    if affected:
        return "accepted"
    return "fixed" if any(finding.vulnerability.fixed for finding in audit.findings) else "not affected"
