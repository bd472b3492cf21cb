"""Works out all that an update would do, and whether it may."""

import contextlib
import re
import stat
from collections.abc import Iterator
from typing import NamedTuple

from imaginator.errors import TreeError
from imaginator.image import paths
from imaginator.image.filter import PathFilter
from imaginator.image.objects import Digest
from imaginator.image.patching import Trigger, merge_triggers
from imaginator.image.tree import Tree
from imaginator.patch.apply import services
from imaginator.patch.apply.triggers import Restart, changed_paths, fired_triggers, restarts_for
from imaginator.patch.content.image_source import Directories
from imaginator.patch.content.local_content import LocalContent
from imaginator.patch.content.quarantine import room_for
from imaginator.patch.errors import Refusal, first_of
from imaginator.patch.job import PatchJob
from imaginator.patch.plan import kernels, refusals
from imaginator.patch.plan.databases import Databases
from imaginator.patch.plan.machine_data import MachineData, same_content
from imaginator.patch.plan.own_files import find_own_files
from imaginator.patch.plan.scan import Findings, Scan
from imaginator.patch.plan.units import UnitPlan, plan_units, unit_name
from imaginator.patch.plan.wanted import Wanted, wanted_by
from imaginator.patch.report import PatchReport, notify
from imaginator.patch.root import BOOT
from imaginator.patch.settings import Command
from imaginator.patch.workspace import is_same


class Plan(NamedTuple):
    report: PatchReport
    wanted: Wanted
    local_content: LocalContent
    sizes: dict[Digest, int]
    """Of the image's contents that are to be written."""
    held: dict[Digest, bytes]
    """Where the root has some of them."""
    fired: tuple[Trigger, ...]
    """By this run's changes."""
    triggers: tuple[Trigger, ...]
    """With those that an earlier run left."""
    forced: bool
    disruption_allowed: bool
    boot_command: Command
    """Empty unless the boot loader is to be told."""


def make_plan(job: PatchJob) -> Plan:
    state, record, wanted = job.state, job.record, wanted_by(job)
    data = _machine_data(job, wanted)
    findings = _scan_root(job, wanted, data)
    local_content = LocalContent(job.root, job.workspace, job.scope, findings, job.cache)
    sizes = _contents_to_write(wanted, findings)
    held = local_content.find(sizes) | {it: path for it, path in wanted.quarantined.items() if it in sizes}
    lacking = sizes.keys() - held.keys()
    lost = job.image_source.unavailable(lacking)
    if lost and job.is_rollback:
        _do_without(lost, findings, data)
        sizes = _contents_to_write(wanted, findings)
        lacking &= sizes.keys()
    displaced = _displaced(local_content, data)
    job.cache.save_digests()
    to_fetch = job.image_source.to_fetch(lacking)

    old = [each for each in (state.image, state.target) if each]
    fired = fired_triggers(old, record, changed_paths(findings.changes))
    triggers = merge_triggers([*state.triggers, *fired])
    reboots = _reboots(job, findings, fired)
    restarts = restarts_for(triggers, record, job.tree)
    units = _units(job, findings, restarts)
    # A return to the kernel that was kept as the fallback changes no file of it.
    returns = state.fallback_kernel and _has_other_kernel(job) and kernels.newest_kernel(job.tree)
    tells_loader = state.boot_changed or kernels.changes_boot(findings.changes) or returns
    boot_command = kernels.boot_command(job.root, job.tree, job.settings) if tells_loader else ()

    # What was allowed when a move began stays allowed for the run that finishes it.
    resumes = is_same(state.target, record)
    forced = job.request.force or (resumes and state.forced)
    allowed = job.request.allow_disruption or (resumes and state.disruption_allowed)
    inherits_reboot = bool(state.reboot_from) and not is_same(state.target or state.image, record)
    reasons = [
        *findings.obstacles,
        *refusals.immutable_files(job.root, job.scope, findings.changes),
        *refusals.odd_services(triggers),
        *_lost_content(job, findings, lost),
        *(
            ()
            if forced
            else [*refusals.mass_deletion(findings), *refusals.other_architecture(record, job.arch)]
        ),
        *(() if forced else refusals.precious_files(job, findings)),
        *(
            ()
            if forced
            else refusals.full_quarantine(_room(findings, displaced), job.settings.quarantine_size)
        ),
        *(() if forced else _kernel_refusals(job, findings, boot_command)),
        *(() if allowed else refusals.disruption(fired, reboots or inherits_reboot)),
    ]
    report = job.report(findings.left_alone)._replace(
        changes=findings.changes,
        quarantined=displaced,
        fetch_files=len(to_fetch),
        fetch_bytes=sum(sizes[digest] for digest in to_fetch),
        restarts=restarts,
        unit_actions=units.actions,
        outdated_units=units.outdated,
        new_kernel=kernels.newest_kernel(job.tree) if boot_command else state.trial_kernel,
        reboot=reboots or bool(state.reboot_from),
        refusals=reasons,
    )
    return Plan(report, wanted, local_content, sizes, held, fired, triggers, forced, allowed, boot_command)


def _reboots(job: PatchJob, findings: Findings, fired: tuple[Trigger, ...]) -> bool:
    """A machine that goes back by itself reboots only if it has booted the image that failed."""
    state = job.state
    if state.failed_because:
        if not (state.check_after and state.image):
            return False
        fired += fired_triggers((), state.image, changed_paths(findings.changes))
    return any(trigger.do_reboot for trigger in fired)


def _has_other_kernel(job: PatchJob) -> bool:
    """Than the root's image."""
    if image := job.state.image:
        with contextlib.suppress(TreeError):
            had = Tree(image.root, Directories(job.workspace.read_directories(image)))
            return kernels.newest_kernel(had) != kernels.newest_kernel(job.tree)
    return False


def _machine_data(job: PatchJob, wanted: Wanted) -> MachineData:
    state, spared = job.state, [kernels.running_kernel(job.root)]
    if state.fallback_kernel and not job.is_rollback and not _has_other_kernel(job):
        spared.append(state.fallback_kernel)
    failed = PathFilter(state.image.filter or ()) if state.failed_because and state.image else None
    records, strict = (state.image, state.target), job.settings.strict
    return MachineData(
        job.workspace,
        records,
        wanted.computed,
        strict,
        job.record,
        kernels.files_of(spared),
        failed,
        state.created,
    )


def _units(job: PatchJob, findings: Findings, restarts: list[Restart]) -> UnitPlan:
    """With those that an earlier run left."""
    if not services.Services(job.root.path, job.settings).is_systemd:
        return UnitPlan()
    triggered = [each.service for each in restarts if each.action != "reload"]
    never = [*job.settings.never_restart, *filter(None, [services.own_unit()])]
    if not job.request.allow_disruption:
        never += [trigger.service for trigger in job.record.triggers if trigger.high_impact]
    plan = plan_units(findings.changes, findings.files, job.tree, services.PROCESSES, triggered, never)
    # A unit that a failed update has brought down needs more than a `try-restart`.
    down = [f"restart {it}" for it in job.state.unchecked if job.is_rollback and not it.startswith("/")]
    actions = {each.partition(" ")[2]: each for each in (*job.state.unit_actions, *plan.actions)}
    for each in down:
        if not actions.get(unit := each.partition(" ")[2], "").startswith("stop "):
            actions[unit] = each
    taken = set(map(unit_name, triggered))
    return plan._replace(actions=tuple(each for unit, each in actions.items() if unit not in taken))


def _kernel_refusals(job: PatchJob, findings: Findings, command: Command) -> Iterator[Refusal]:
    modules = re.compile(rb"(?:/usr)?/lib/modules/[^/]+")
    had_kernel = any(
        path.startswith(BOOT + b"/vmlinuz-") for path in findings.files
    ) or kernels.running_kernel(job.root)
    is_hidden = BOOT in job.scope.mounts or job.scope.filter.covers(BOOT + b"/vmlinuz-")
    moves_modules = any(modules.fullmatch(it.path) and not (it.old and it.new) for it in findings.changes)
    if (is_hidden and moves_modules) or (had_kernel and kernels.changes_kernel(findings.changes)):
        yield from refusals.unbootable(is_hidden, bool(command))


def _scan_root(job: PatchJob, wanted: Wanted, data: MachineData) -> Findings:
    own = find_own_files(job.root.path, job.own_data, job.settings.needed_files)
    databases = Databases(job.settings.strict)
    findings = Scan(
        job.root, wanted.tree, wanted.computed, job.scope, own, data, databases, job.cache, job.deadline
    ).run()
    if findings.dropped and not job.is_rollback:
        notify(
            job.progress,
            f"warning: {job.record.name} has dropped {first_of(findings.dropped)}, but an image without a"
            " filter deletes nothing; give its stream a `filter` that lists the machine's own files",
        )
    if not findings.changes and not findings.obstacles:
        job.save_seal(findings.seal, findings.left_alone)
    return findings


def _displaced(local_content: LocalContent, data: MachineData) -> list[bytes]:
    """What the changes remove or overwrite, and no image brought."""
    findings, displaced = local_content.findings, []
    for path, old, new, _ in findings.changes:
        if old is None or (not old.is_directory and stat.S_ISSOCK(findings.files[path].st_mode)):
            continue
        shipped = data.shipped(path)
        if old.is_file and not old.digest and any(entry.size == old.size for entry in shipped):
            old = old._replace(digest=local_content.digest_of(path, findings.files[path]))
        if not any(same_content(old, entry) for entry in (new, *shipped)):
            displaced.append(path)
    return displaced


def _room(findings: Findings, displaced: list[bytes]) -> int:
    return sum(room_for(findings.files[path]) for path in displaced if path in findings.files)


def _do_without(lost: set[Digest], findings: Findings, data: MachineData) -> None:
    """A rollback does not wait for a file that the update never changed, nor for Python's bytecode."""
    changes = []
    for change in findings.changes:
        path, old, new, _ = change
        if new is None or new.digest not in lost:
            changes.append(change)
        elif paths.split(path)[0].endswith(b"/__pycache__"):
            changes += [change._replace(new=None, aspects=())] if old and old.is_file else []
        elif (shipped := data.shipped(path)) and all(same_content(new, entry) for entry in shipped):
            findings.left_alone[path] = "the image's content is not at hand"
        else:
            changes.append(change)
    findings.changes = changes


def _contents_to_write(wanted: Wanted, findings: Findings) -> dict[Digest, int]:
    return {
        new.digest: new.size
        for path, _, new, _ in findings.changes
        if new and new.is_file and path not in findings.in_place and new.digest not in wanted.at_hand
    }


def _lost_content(job: PatchJob, findings: Findings, lost: set[Digest]) -> list[Refusal]:
    names = [change.path for change in findings.changes if change.new and change.new.digest in lost]
    if not names:
        return []
    places = "the root, the store nor the remote" if job.request.pull_from else "the root nor the store"
    message = f"neither {places} has the content that {job.record.name} gives {first_of(names)}"
    return [Refusal(message, "give --pull-from a remote that still has the image, or patch to another one")]
