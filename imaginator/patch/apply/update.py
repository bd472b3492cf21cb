"""Carries out a plan. The state says what is owed before it is owed, so a kill at any point loses nothing."""

import os

from imaginator.image import paths
from imaginator.image.browsing import lossless
from imaginator.patch.apply import grub
from imaginator.patch.apply.changes import apply_changes
from imaginator.patch.apply.commands import CommandError
from imaginator.patch.apply.health import checks_in, health_failures
from imaginator.patch.apply.services import Action, Services
from imaginator.patch.apply.triggers import Restart, changed_paths
from imaginator.patch.content import quarantine
from imaginator.patch.content.rollback_files import (
    contents_of,
    drop_unwanted,
    keep_displaced,
    remember_as_found,
)
from imaginator.patch.content.staging import Staging, flush
from imaginator.patch.errors import PatchError, failure_to
from imaginator.patch.job import PatchJob
from imaginator.patch.plan import kernels
from imaginator.patch.plan.planning import Plan
from imaginator.patch.plan.units import unit_name
from imaginator.patch.report import PatchReport, notify
from imaginator.patch.workspace import STAGING, PatchState, boot_id, is_image, is_same

_REJECTIONS_KEPT = 50


class Update:
    def __init__(self, job: PatchJob, plan: Plan) -> None:
        self._job, self._plan, self._state = job, plan, job.state
        self._services = Services(job.root.path, job.settings)
        restarts = plan.report.restarts if self._services.can_act else ()
        self._own = [each for each in restarts if self._services.runs_this_patch(each.service)]
        self._restarts = [each for each in restarts if each not in self._own]
        self._staging = Staging(job, plan)
        self._failures: list[str] = []
        self._unhealthy: list[str] = []
        self._batch: tuple[int, ...] = ()
        """This run's in the quarantine, if it has one."""
        self._actions: list[tuple[str, str]] = []

    def prepare(self) -> None:
        """Changes no path and stops no service."""
        job = self._job
        if job.state.triggers and not self._services.can_act:
            raise PatchError(
                f"an earlier run left services of {job.root.path} to start, and there is no ServiceCommand",
                hint="give the settings that it had",
            )
        self._staging.fill()
        job.workspace.write_directories(job.record, job.directories.encoded.values())
        job.workspace.keep_account_files(self._plan.wanted.account_files)
        self._secure_way_back()
        self._state = self._intention()
        job.workspace.write_state(self._state)

    def _secure_way_back(self) -> None:
        job, plan, state = self._job, self._plan, self._state
        findings = plan.local_content.findings
        if not (state.target or (state.image and is_image(state.image)) or not is_image(job.record)):
            has_past = findings.files and findings.changes
            found = remember_as_found(plan.local_content, job.record, plan.wanted.tree) if has_past else None
            self._state = state._replace(image=found)
        if plan.report.quarantined:
            batch = max([0, *quarantine.batches_in(job.workspace), *state.displaced]) + 1
            quarantine.put_away(job.root, job.workspace, batch, plan.report.quarantined)
            self._batch = (batch,)
            top = quarantine.batch_path(batch)
            folders = {top + paths.split(path)[0].rstrip(b"/") for path in plan.report.quarantined}
            flush(job.root, folders)

    def carry_out(self) -> PatchReport:
        job, plan = self._job, self._plan
        previous = self._state.before(job.record)
        wanted = contents_of(job.workspace, previous)
        keep_displaced(plan.local_content, wanted)
        self._act_on_units(stopping=True)
        stopped = self._stop_services()
        failures = apply_changes(job.root, plan.local_content.findings, self._staging.places)
        self._failures += failures
        if not failures:
            created = tuple(path for path in self._state.created if job.tree.get(os.fsencode(path)))
            self._save(image=job.record, previous=previous, target=None, stopped=stopped, created=created)
        self._update_boot()
        self._settle_files()
        for restart in self._restarts:
            self._start(restart, stopped)
        self._act_on_units(stopping=False)
        self._check_health()
        if self._state.target is None:
            try:
                job.workspace.clear(STAGING)
                job.workspace.forget_other_trees(self._state)
                drop_unwanted(job.workspace, wanted, self._state)
                self._trim_quarantine()
            except OSError as error:
                self._failures.append(failure_to("clear what was staged", error).message)
        goes_back = self._unhealthy and job.settings.auto_rollback and not job.is_rollback
        rebooted = False if goes_back else self._conclude()
        return plan.report._replace(
            applied=True,
            previous_image=previous.name if previous else None,
            quarantine=quarantine.batch_path(self._batch[0]) if self._batch else None,
            received_bytes=job.image_source.received,
            failures=[*plan.report.failures, *self._failures],
            service_actions=self._actions,
            rebooted=rebooted,
            new_kernel=self._state.trial_kernel,
            unhealthy=self._unhealthy if self._state.target is None else (),
        )

    def _trim_quarantine(self) -> None:
        if self._batch:
            job = self._job
            sparing = (*self._batch, *(() if job.state.target is None else self._state.displaced))
            for batch in quarantine.trim(job.workspace, job.settings.quarantine_size, sparing):
                self._notice(f"the quarantine is full: its folder {batch} is deleted")

    def _intention(self) -> PatchState:
        state, plan, services = self._state, self._plan, self._services
        names = {restart.service for restart in self._restarts}
        unlabelled = [lossless(path) for path in self._staging.places] if services.relabel_command else []
        reboots = plan.report.reboot and (services.reboot_command or state.reboot_from)
        fired = {trigger.service for trigger in plan.fired}
        goes_on = bool(state.target) or is_same(state.image, self._job.record)
        turns_back = self._job.is_rollback and not state.rolling_back
        left = [it.name for it in [state.target or state.image] if it and turns_back and is_image(it)]
        taken = None if state.failed_because else self._job.record.name
        may_go_back = state.image and is_image(state.image) and state.image.filter is None
        created = [os.fsdecode(it.path) for it in plan.report.changes if may_go_back and not it.old]
        return state._replace(
            created=tuple(dict.fromkeys([*state.created, *created])),
            rejected=tuple(name for name in (*state.rejected, *left) if name != taken)[-_REJECTIONS_KEPT:],
            repairing=is_same(state.image, self._job.record) and (state.repairing or not state.is_unfinished),
            unit_actions=tuple(plan.report.unit_actions),
            unchecked=self._to_check(),
            boot_changed=bool(plan.boot_command),
            fallback_kernel=kernels.running_kernel(self._job.root)
            if plan.boot_command
            else state.fallback_kernel,
            displaced=(*(state.displaced if goes_on and not turns_back else ()), *self._batch),
            restoring=self._job.restoring,
            target=self._job.record,
            rolling_back=self._job.is_rollback,
            forced=plan.forced,
            disruption_allowed=plan.disruption_allowed,
            triggers=tuple(each._replace(do_reboot=False) for each in plan.triggers if each.service in names),
            stopped=tuple(name for name in state.stopped if name in names - fired),
            units_changed=state.units_changed or services.defines_units(changed_paths(plan.report.changes)),
            tmpfiles=tuple(dict.fromkeys([*state.tmpfiles, *services.tmpfiles_in(plan.report.changes)])),
            unlabelled=tuple(dict.fromkeys([*state.unlabelled, *unlabelled])),
            check_after=self._check_after(bool(reboots or plan.boot_command)),
            reboot_from=boot_id() if reboots else "",
        )

    def _check_after(self, needs_reboot: bool) -> str:
        if self._job.is_rollback:
            return ""
        return boot_id() if needs_reboot else self._state.check_after

    def _to_check(self) -> tuple[str, ...]:
        plan, services, state = self._plan, self._services, self._state
        if state.failed_because and state.check_after and (plan.report.reboot or plan.boot_command):
            return ()  # What the last boot has broken stays broken until the next.
        units = [
            unit_name(each.service)
            for each in self._restarts
            if each.action == "restart" and not each.retired
        ]
        actions = (each.split(" ", 1) for each in plan.report.unit_actions)
        units += [unit for action, unit in actions if action.endswith("start")]
        if is_same(state.target or state.image, self._job.record) and not self._job.is_rollback:
            units += [name for name in state.unchecked if not name.startswith("/")]
        checks = [os.fsdecode(path) for path in checks_in(self._job.tree)]
        if checks and not services.can_check:
            self._notice("no health check is run: the root is not /, and the settings have no HealthCommand")
        return tuple(dict.fromkeys([*units * services.is_systemd, *checks * services.can_check]))

    def _act_on_units(self, *, stopping: bool) -> None:
        for owed in self._state.unit_actions:
            action, unit = owed.split(" ", 1)
            if (action == "stop") != stopping:
                continue
            self._notice(owed)
            try:
                self._services.act_on_unit(action, unit)
                self._actions.append((unit, action))
                self._save(unit_actions=tuple(each for each in self._state.unit_actions if each != owed))
            except CommandError as error:
                self._failures.append(message := f"cannot {owed}: {error.message}")
                self._unhealthy += [] if stopping else [message]

    def _check_health(self) -> None:
        job, unchecked = self._job, self._state.unchecked
        if self._state.target or self._unhealthy or not unchecked:
            return
        units = [name for name in unchecked if not name.startswith("/")]
        checks = [os.fsencode(name) for name in unchecked if name.startswith("/")]
        self._unhealthy = health_failures(
            self._services, units, checks, job.settings.health_timeout, job.deadline
        )
        self._failures += self._unhealthy
        if not self._unhealthy or job.is_rollback:
            self._save(unchecked=())

    def _update_boot(self) -> None:
        """Only once all files are in place, or the loader could get half a kernel."""
        if not self._state.boot_changed or self._state.target:
            return
        kernel, running = self._plan.report.new_kernel, kernels.running_kernel(self._job.root)
        self._notice(f"update the boot loader for kernel {kernel}")
        try:
            if self._job.settings.boot_command or self._plan.boot_command != kernels.GRUB_COMMAND:
                self._services.update_boot(self._plan.boot_command, kernel)
            else:
                grub.update_menu(self._job, kernel, running)
        except CommandError as error:
            self._failures.append(message := f"cannot update the boot loader: {error.message}")
            self._unhealthy.append(message)
            return
        is_awaited = running and not (self._job.is_rollback and kernel == running)
        self._save(boot_changed=False, trial_kernel=kernel if is_awaited else "", trial_from=boot_id())

    def _stop_services(self) -> tuple[str, ...]:
        """One that will not stop does not hold up the update, which may be what mends it."""
        if self._plan.report.restarts and not self._services.can_act:
            self._notice("no service is touched: the root is not /, and the settings have no ServiceCommand")
        return tuple(
            restart.service
            for restart in self._restarts
            if restart.action != "reload"
            and (restart.service in self._state.stopped or self._act(restart, "stop"))
        )

    def _settle_files(self) -> None:
        """What has to come between the new files and the start of the services."""
        try:
            if self._state.unlabelled:
                self._services.relabel(self._state.unlabelled)
                self._save(unlabelled=() if self._state.target is None else self._state.unlabelled)
        except CommandError as error:
            self._failures.append(f"cannot set SELinux labels: {error.message}")
        try:
            if self._state.units_changed:
                self._services.reload_units()
                self._save(units_changed=False)
        except CommandError as error:
            self._failures.append(f"cannot make systemd read its units: {error.message}")
        for name in self._state.tmpfiles:
            try:
                self._services.make_tmpfiles(name)
            except CommandError as error:  # The health checks tell whether it matters.
                self._notice(f"warning: cannot make all files of {name}: {error.message}")
        if self._state.tmpfiles and self._state.target is None:
            self._save(tmpfiles=())
        for name in self._job.state.unchecked:
            if not name.startswith("/"):
                self._services.forget_failure(name)

    def _start(self, restart: Restart, stopped: tuple[str, ...]) -> None:
        if restart.action == "reload":
            is_done = self._act(restart, "reload")
        else:
            # If the stop failed, the old program may still run, so the next run restarts it again.
            is_done = (restart.action == "stop" or self._act(restart, "start")) and restart.service in stopped
        if is_done or restart.retired:
            self._save(
                triggers=tuple(each for each in self._state.triggers if each.service != restart.service),
                stopped=tuple(name for name in self._state.stopped if name != restart.service),
            )

    def _act(self, restart: Restart, action: Action) -> bool:
        self._notice(f"{action} {restart.service}")
        try:
            self._services.act(restart.service, action)
        except CommandError as error:
            message = f"cannot {action} {restart.service}: {error.message}"
            if restart.retired and action != "stop":
                self._notice(f"{message}; the image no longer has a trigger for it")
            else:
                self._failures.append(message)
                self._unhealthy += [] if action == "stop" else [message]
            return False
        self._actions.append((restart.service, action))
        return True

    def _conclude(self) -> bool:
        """Does what may end this process. Returns whether a reboot was begun."""
        try:
            if self._state.reboot_from:
                return self._reboot()
            if self._plan.report.reboot:
                self._notice("a reboot is due: the root is not /, and the settings have no RebootCommand")
            for restart in self._own:
                self._services.restart_later(restart.service)
        except CommandError as error:
            self._failures.append(
                f"cannot {'reboot' if self._state.reboot_from else 'restart'}: {error.message}"
            )
        return False

    def _reboot(self) -> bool:
        if self._failures or not self._services.reboot_command:
            cause = "after these failures" if self._failures else "without a RebootCommand"
            self._failures.append(f"the machine is not rebooted {cause}; the next run tries again")
            return False
        self._notice("reboot")
        self._services.reboot()
        self._save(reboot_from="")
        return True

    def _save(self, **fields: object) -> None:
        """A disk that has filled up must not keep services from starting."""
        state = self._state._replace(**fields)  # type: ignore[arg-type]
        self._state = state._replace(rolling_back=state.rolling_back and state.is_unfinished)
        try:
            self._job.workspace.write_state(self._state)
        except PatchError as error:
            self._failures += [] if error.message in self._failures else [error.message]

    def _notice(self, message: str) -> None:
        notify(self._job.progress, message)
