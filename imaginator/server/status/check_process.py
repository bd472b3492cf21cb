"""The process that checks the newest images. It reads a `CheckTask`, and writes `CheckAnswer` lines."""

import sys
from collections import Counter
from collections.abc import Iterator, Sequence

from imaginator.audit.advisories import Advisories
from imaginator.audit.newest import newest_images
from imaginator.audit.package_index import PackageIndex
from imaginator.audit.policy import read_policy
from imaginator.audit.report import Auditor, ImageAudit, indexed
from imaginator.deadline import Deadline
from imaginator.engine.request import Request
from imaginator.engine.updates.outdated import Outdated, outdated_images
from imaginator.errors import CancelledError, ImaginatorError, StoreError
from imaginator.image.record import Record
from imaginator.manifest.project.project import Project
from imaginator.manifest.project.secrets import Secrets
from imaginator.quoting import printable
from imaginator.server.build_process import end_with_parent, pipes_to_parent
from imaginator.server.project.last_good import open_project
from imaginator.server.status.checks import CheckAnswer, CheckTask, ImageCheck
from imaginator.store.store import Store


def _answers(task: CheckTask, project: Project, store: Store) -> Iterator[CheckAnswer]:
    cache, deadline, damage = task.site.cache, Deadline(), list[StoreError]()
    records = {record.name: record for record in newest_images(store, damage.append)}
    request = Request((), max_source_age=task.max_source_age, runtime=task.runtime)
    asked = list(records.values()) if project.settings.check_for_updates else []
    outdated = {it.image: it for it in outdated_images(asked, project, store, cache, request, deadline)}
    policy = read_policy(project.settings.audit, project.root)
    is_on = {"audit": policy.locations != (), "outdated": project.settings.check_for_updates}
    yield CheckAnswer(turned_off=[name for name, holds in is_on.items() if not holds])
    with PackageIndex(store, cache) as index, Advisories(policy.locations, cache, deadline) as advisories:
        images = [] if policy.locations == () else indexed(index, records, damage.append)
        for audit in Auditor(index, advisories, policy).audit(images):
            yield _answer(records.pop(audit.image), outdated.get(audit.image), audit, ())
        gaps = [] if policy.locations == () else ["it cannot be read"]
        yield from (_answer(record, outdated.get(name), None, gaps) for name, record in records.items())
        warnings = [
            *advisories.warnings(),
            *map(str, damage),
            *(lag for it in outdated.values() for lag in it.lags),
        ]
    yield from (CheckAnswer(warning=printable(project.secrets.mask(it))) for it in dict.fromkeys(warnings))


def _answer(
    record: Record, outdated: Outdated | None, audit: ImageAudit | None, gaps: Sequence[str]
) -> CheckAnswer:
    findings, updates = audit.findings if audit else [], outdated.updates if outdated else ()
    doubts = [*gaps, *(audit.gaps if audit else ())]
    doubts += [f"updates are unknown: {outdated.doubt}"] if outdated and outdated.doubt else []
    check = ImageCheck(
        image=printable(record.name),
        stream=printable(record.stream),
        arch=record.arch,
        updates=len(updates),
        fixable=Counter(str(it.vulnerability.severity) for it in findings if it.is_fixable),
        unfixed=sum(not (it.is_fixable or it.is_accepted) for it in findings),
        not_judged=list(map(printable, doubts)),
    )
    return CheckAnswer(
        check=check, updates=[it._asdict() for it in updates], findings=[it.to_json() for it in findings]
    )


def main() -> int:
    with pipes_to_parent() as (given, output):
        task = CheckTask.model_validate_json(given.readline())
        secrets = Secrets(task.secrets)
        try:
            end_with_parent(given.fileno())
            with Store(task.site.store) as store:
                project = open_project(task.site, secrets, task.last_good).project
                output.writelines(
                    it.model_dump_json().encode() + b"\n" for it in _answers(task, project, store)
                )
        except KeyboardInterrupt:
            return CancelledError.exit_status
        except (ImaginatorError, OSError) as error:
            output.write(
                CheckAnswer(error=printable(secrets.mask(str(error)))).model_dump_json().encode() + b"\n"
            )
    return 0


if __name__ == "__main__":
    sys.exit(main())
