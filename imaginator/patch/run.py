"""Brings a root to an image: lock, compare, stage, stop, rename, start.

A root that is as it was last seen is the common case, so what the others need is imported only for them.
"""

import contextlib
import os
from collections.abc import Sequence
from pathlib import Path

from imaginator.deadline import Deadline
from imaginator.errors import ImaginatorError
from imaginator.patch.errors import PatchError, Refusal
from imaginator.patch.fleet import FleetServer
from imaginator.patch.job import PatchJob
from imaginator.patch.report import PatchReport, PatchRequest, notify
from imaginator.patch.root import PatchRoot
from imaginator.patch.settings import PatchSettings
from imaginator.patch.workspace import (
    STAGING,
    PatchState,
    Workspace,
    boot_id,
    is_image,
    is_same,
    open_workspace,
)
from imaginator.progress import Progress, silent
from imaginator.store.store import Store


def patch(
    request: PatchRequest,
    store: Store,
    cache_directory: Path,
    settings: PatchSettings,
    progress: Progress = silent,
    deadline: Deadline | None = None,
) -> PatchReport:
    """An error means that no path was changed. Refusals, and failures later on, are in the report."""
    deadline = deadline or Deadline()
    with contextlib.ExitStack() as opened:
        root = opened.enter_context(contextlib.closing(PatchRoot(request.root)))
        workspace = opened.enter_context(
            open_workspace(root, progress, deadline, writing=not request.dry_run)
        )

        server = None
        if request.image and (request.pull_from or "").lower().startswith(("http://", "https://")):
            server = FleetServer(request.pull_from or "", request.image, root, settings, progress)

        def run(asked: PatchRequest) -> PatchReport:
            state = _current_state(workspace)
            state = state if asked.image is None else state._replace(failed_because="")
            return _run(
                PatchJob(asked, root, workspace, state, store, cache_directory, settings, progress, deadline),
                store,
                server if asked.image else None,
            )

        def go_back(failed: str, reasons: Sequence[str]) -> PatchReport:
            notify(progress, f"roll back, since {reasons[0]}")
            back = run(request._replace(image=None))
            failures = [
                *reasons,
                *(f"cannot roll back: {it.message}" for it in back.refusals),
                *back.failures,
            ]
            return back._replace(
                image=failed, failures=failures, rolled_back_to=back.image if back.applied else None
            )

        def attempt() -> PatchReport:
            if not request.dry_run:
                _judge_boot(root, workspace, settings, progress, deadline)
                state = _current_state(workspace)
                if state.failed_because and request.image is not None and not request.force:
                    # If there is no way back, a newer image may still mend the machine.
                    back = go_back(state.rejected[-1], [state.failed_because])
                    if back.rolled_back_to:
                        return back
            report = run(request)
            may_go_back = settings.auto_rollback and request.image is not None
            if (
                report.unhealthy
                and may_go_back
                and _turn_back(workspace, report.unhealthy[0], bool(report.quarantine))
            ):
                back = go_back(report.image, report.failures)
                return report._replace(
                    failures=back.failures,
                    rolled_back_to=back.rolled_back_to,
                    new_kernel=back.new_kernel,
                    service_actions=[*report.service_actions, *back.service_actions],
                )
            return report

        try:
            report = attempt()
        except (ImaginatorError, OSError, KeyboardInterrupt) as error:
            if not request.dry_run:
                _revive(root, workspace, settings, progress)
            if server and not request.dry_run:
                server.tell_error(error)
            raise
        if server:
            has = workspace.read_state().image
            server.tell(report, has.name if has and is_image(has) else None, request.dry_run)
        return report


def _run(job: PatchJob, store: Store, server: FleetServer | None) -> PatchReport:
    state, is_dry_run = job.state, job.request.dry_run
    is_settled = is_same(state.image, job.record) and not job.workspace.names(STAGING)
    if job.is_held:
        hint = "wait for a newer image, or ask for this one by its full name"
        report = job.report({})._replace(refusals=[Refusal(f"{job.record.name} was rolled back here", hint)])
    elif not state.is_unfinished and (is_settled or is_dry_run) and (sealed := job.sealed_report()):
        return sealed
    else:
        from imaginator.patch.plan.planning import make_plan

        with store.holding(job.record) if is_image(job.record) else contextlib.nullcontext():
            plan = make_plan(job)
            report = plan.report
            has_work = not (is_dry_run or report.refusals or (is_settled and not report.has_drift))
            # An update that has begun is finished without asking.
            if (
                has_work
                and server
                and not state.is_unfinished
                and (refusal := server.refusal_of_turn(report))
            ):
                report = report._replace(refusals=[refusal])
            elif has_work:
                from imaginator.patch.apply.update import Update

                update = Update(job, plan)
                update.prepare()
                return update.carry_out()
    if report.refusals and not is_dry_run:
        _revive(job.root, job.workspace, job.settings, job.progress)
    return report


def _turn_back(workspace: Workspace, reason: str, has_batch: bool = False) -> bool:
    """Notes a rollback as begun, so that it outlives this run. False if there is no way back."""
    state = _current_state(workspace)
    target = (state.image if has_batch else None) if state.repairing else state.previous
    if target is None or state.image is None:
        return False
    workspace.write_state(
        state._replace(
            target=target,
            rolling_back=True,
            forced=True,
            disruption_allowed=True,
            restoring=state.displaced[-1:] if state.repairing else state.displaced,
            displaced=state.displaced[:-1] if state.repairing else (),
            rejected=(*state.rejected, state.image.name),
            failed_because=reason,
            reboot_from="",
            trial_kernel="",
            check_after="" if state.check_after == boot_id() else state.check_after,
        )
    )
    return True


def _judge_boot(
    root: PatchRoot, workspace: Workspace, settings: PatchSettings, progress: Progress, deadline: Deadline
) -> None:
    """After a reboot that an update asked for. It needs no remote: the network may be down."""
    state = workspace.read_state()
    has_tried = bool(state.trial_kernel) and state.trial_from != boot_id()
    if state.target or not (has_tried or state.check_after not in ("", boot_id())):
        return
    from imaginator.patch.apply.health import checks_of, health_failures
    from imaginator.patch.apply.services import Services
    from imaginator.patch.plan import kernels

    services, checks = Services(root.path, settings), []
    if reason := kernels.why_fallen_back(root, state.trial_kernel) if has_tried else "":
        state = state._replace(check_after="")
    elif services.can_check and state.check_after and state.image:
        checks = checks_of(workspace, state.image)
        failures = health_failures(services, (), checks, settings.health_timeout, deadline)
        reason = f"after the reboot, {failures[0]}" if failures else ""
    if reason:
        workspace.write_state(state._replace(repairing=False))
        if settings.auto_rollback and _turn_back(workspace, reason):
            return
        notify(progress, f"warning: {reason}")
        state = state._replace(unchecked=tuple(dict.fromkeys([*state.unchecked, *map(os.fsdecode, checks)])))
    workspace.write_state(state._replace(trial_kernel="", check_after=""))


def _current_state(workspace: Workspace) -> PatchState:
    state = workspace.read_state()
    if state.reboot_from and state.target is None and state.reboot_from != boot_id():
        state = state._replace(reboot_from="")
    if state.trial_from != boot_id():
        state = state._replace(trial_kernel="")
    rolling_back = state.rolling_back and state.is_unfinished
    return state._replace(
        rolling_back=rolling_back, failed_because=state.failed_because if state.target else ""
    )


def _revive(root: PatchRoot, workspace: Workspace, settings: PatchSettings, progress: Progress) -> None:
    """A run that cannot finish an update still starts what was stopped for it. The restarts stay owed."""
    state = workspace.read_state()
    if not state.triggers:
        return
    from imaginator.patch.apply.commands import CommandError
    from imaginator.patch.apply.services import Services
    from imaginator.patch.apply.triggers import in_order

    services = Services(root.path, settings)
    if not services.can_act:
        return
    if state.stopped:
        # They may start before their units or labels are ready, so the next run has to stop them again.
        with contextlib.suppress(PatchError):
            workspace.write_state(state._replace(stopped=()))
    for trigger in in_order(state.triggers):
        if not trigger.do_reload:
            notify(progress, f"start {trigger.service}, which an unfinished update stopped")
            try:
                services.act(trigger.service, "start")
            except CommandError as error:
                notify(progress, f"cannot start {trigger.service}: {error.message}")
