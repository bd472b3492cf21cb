"""Shows what `audit` found."""

import json
import sys
import time
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from typing import Any, NamedTuple

from imaginator.audit.advisories import Advisories
from imaginator.audit.advisory_sources import AdvisorySource
from imaginator.audit.report import AuditFinding, ImageAudit
from imaginator.audit.timeline import Exposure
from imaginator.cli.views.text import answer, answer_json, count, printable_table, say
from imaginator.quoting import printable
from imaginator.store.names import precedes
from imaginator.units import iso_time


class AuditSummary(NamedTuple):
    fixable: bool
    not_judged: bool


def show_audits(
    audits: Iterable[ImageAudit], advisories: Advisories, only_fixable: bool, as_json: bool
) -> AuditSummary:
    statuses, has_gaps = Counter[str](), False
    for audit in audits:
        findings = [it for it in audit.findings if it.is_fixable or not only_fixable]
        if as_json:
            # Written as it comes, with a line for each finding: there may be hundreds of thousands.
            head = {
                "image": audit.image,
                "stream": audit.stream,
                "status": audit.status,
                "not_judged": audit.gaps,
            }
            lines = ",".join(f"\n    {json.dumps(finding.to_json())}" for finding in findings)
            start = "," if statuses else '{"images": ['
            sys.stdout.write(f'{start}\n  {json.dumps(head)[:-1]}, "findings": [{lines}]}}')
        else:
            _show_audit(audit, findings)
        statuses[audit.status] += 1
        has_gaps |= bool(audit.gaps)
    if as_json:
        sys.stdout.write(f"\n],{json.dumps(_basis(advisories), indent=2)[1:]}\n")
    else:
        sys.stdout.flush()
        totals = ", ".join(f"{number} {status}" for status, number in statuses.most_common())
        say(f"{count(statuses.total(), 'image')}: {totals}")
    return AuditSummary("fixable" in statuses, has_gaps)


def show_exposures(
    name: str, exposures: Sequence[Exposure], current: Collection[str], advisories: Advisories, as_json: bool
) -> AuditSummary:
    """`current` are the images that decide the exit status."""
    if as_json:
        images = [
            {
                "image": it.image.name,
                "stream": it.image.stream,
                "current": it.image.name in current,
                "status": it.status,
                "since": iso_time(it.since.created),
                "since_image": it.since.name,
                "not_judged": it.gaps,
                "packages": [
                    finding.to_json() | {"affected": finding.vulnerability.affected}
                    for finding in it.findings
                ],
            }
            for it in exposures
        ]
        answer_json({"id": name, "images": images} | _basis(advisories))
    else:
        shown = [
            it for it in exposures if it.image.name in current or it.status not in ("fixed", "not affected")
        ]
        rows = [["IMAGE", "STATUS", "SINCE", "PACKAGE", "VERSION", "FIXED IN", ""]]
        for it in shown:
            start = [it.image.name, it.status, iso_time(it.since.created)]
            parts = [(each.subject.name, each.subject.version, _fixed(each)) for each in it.findings]
            place = "older" if any(precedes(it.image.name, other) for other in current) else "not followed"
            notes = "; ".join([*[place] * (it.image.name not in current), *it.gaps])
            rows += [[*start, *part, notes] for part in dict.fromkeys(parts) or [("", "", "")]]
        printable_table(rows)
    deciding = [it for it in exposures if it.image.name in current]
    return AuditSummary(
        any(finding.is_fixable for it in deciding for finding in it.findings), any(it.gaps for it in deciding)
    )


def _show_audit(audit: ImageAudit, findings: Sequence[AuditFinding]) -> None:
    kinds = Counter(
        "accepted" if it.is_accepted else "with a fix" if it.is_fixable else "without a fix"
        for it in audit.findings
    )
    totals = ", ".join(f"{number} {kind}" for kind, number in sorted(kinds.items()))
    verdict = f"{count(len(audit.findings), 'finding')}: {totals}" if kinds else audit.status
    answer(printable(f"{audit.image}: {verdict}"))
    for gap in audit.gaps:
        answer(printable(f"  not judged: {gap}"))
    rows = [
        [
            f"  {it.vulnerability.id}",
            str(it.vulnerability.severity),
            it.subject.name,
            it.subject.version,
            _fixed(it),
            it.brought_by or "unknown",
            _note(it),
        ]
        for it in findings
    ]
    if rows:
        printable_table([["  ID", "SEVERITY", "PACKAGE", "VERSION", "FIXED IN", "BROUGHT BY", ""], *rows])


def _fixed(finding: AuditFinding) -> str:
    return finding.vulnerability.fixed or "-"


def _note(finding: AuditFinding) -> str:
    notes = [f"in {package.path}" for package in finding.packages if package.path][:3]
    if finding.vulnerability.affected is None:
        notes.append("cannot be compared")
    if it := finding.acceptance:
        notes.append(
            f"accepted until {it.until}: {it.reason}"
            if finding.is_accepted
            else f"its acceptance ended on {it.until}"
        )
    return "; ".join(notes)


def _basis(advisories: Advisories) -> dict[str, Any]:
    return {"time": iso_time(time.time()), "advisories": list(map(_source_to_json, advisories.sources))}


def _source_to_json(source: AdvisorySource) -> dict[str, Any]:
    index = source.data
    return {
        "source": source.name,
        "checked": source.checked and iso_time(source.checked),
        "failure": source.failure,
        "count": index.count if index else 0,
        "newest": iso_time(max(index.newest.values())) if index and index.newest else None,
        "malformed": index.malformed if index else [],
    }
