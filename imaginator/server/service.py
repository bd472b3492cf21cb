"""The build service, without HTTP: what the API and the pages can ask for, and who may."""

import contextlib
import os
import threading
from collections import Counter
from collections.abc import Iterator, Mapping
from datetime import timedelta
from typing import Self

from imaginator.deadline import Deadline
from imaginator.engine.cache.keys import key_of
from imaginator.engine.graph.graph import Graph, resolve_graph
from imaginator.engine.graph.node import Node
from imaginator.engine.progress.events import Status
from imaginator.engine.request import DEFAULT_MAX_SOURCE_AGE
from imaginator.errors import ImaginatorError, InvalidProjectError, UsageError
from imaginator.filesystem.locks import opened, try_lock
from imaginator.image.record import Owners
from imaginator.manifest.names import closest, did_you_mean, host_arch
from imaginator.manifest.project.project import Project
from imaginator.memo import Memo, memo_in
from imaginator.progress import Notice, Progress, silent
from imaginator.quoting import quoted
from imaginator.server.access.rights import Caller, ForbiddenError, check_may_build, check_may_operate
from imaginator.server.builds import Build, BuildRequest, BuildState, Cause, Outcome, now
from imaginator.server.decisions import Decisions
from imaginator.server.errors import BusyError
from imaginator.server.history import History
from imaginator.server.options import ServerOptions, Site
from imaginator.server.project.loading import Loader, fingerprints
from imaginator.server.queue.assignment import Assignment, Hooks, request_of
from imaginator.server.queue.build_queue import BuildQueue
from imaginator.server.queue.logs import Logs
from imaginator.server.remote.replica import follow
from imaginator.server.scheduling.cycles import Cycles, Schedule
from imaginator.server.scheduling.pauses import Pausable, Pause, Pauses
from imaginator.server.scheduling.periodic_tasks import PeriodicTask
from imaginator.server.status.checks import Checks, CheckTask
from imaginator.server.status.overview import Overview, StreamState
from imaginator.server.status.troubles import Alerts, Troubles
from imaginator.store.maintenance.garbage_collection import collect
from imaginator.store.maintenance.retention import KeepRule
from imaginator.store.store import Store

_COLLECTION_SECONDS = 3600
_ALERT_SECONDS = 15
_STOPPING_SECONDS = 5


class Admission:
    """Decides whether a caller may have a build, and how far its options reach up the chain."""

    def __init__(
        self, caller: Caller, request: BuildRequest, project: Project, store: Store, memo: Memo
    ) -> None:
        if not request.streams:
            raise UsageError("the request names no stream")
        self._caller, self._request, self._store, self._memo = caller, request, store, memo
        self._project, self._for_arch = project, project.seen_with(request.arch, {})

    def draft(self, deadline: Deadline) -> tuple[Build, str]:
        """Also returns its key, which equal requests share while the files are the same."""
        caller, request = self._caller, self._request
        for stream in request.streams:
            self._check_named(stream)
        draft = Build(
            id=0,
            state=BuildState.QUEUED,
            cause=Cause.REQUEST,
            wish=request,
            users=(caller.user,),
            trusted=bool(request.variables) and caller.is_admin,
            queued=now(),
        )
        graph = self._graph(draft)
        if not graph.is_valid:
            raise InvalidProjectError(graph.problems)
        foreign = [node for node in graph.nodes if not caller.may_act_for(self._builders(node.name))]
        for node, option in self._altered(foreign, draft):
            raise ForbiddenError(
                f"{caller.user} may not build or push {node.name}, which {option} would change",
                "that parent's BuilderUsers and BuilderGroups decide",
            )
        shielded = sorted({node.name for node in foreign}) if _has_terms_of_its_own(request) else []
        marks = sorted(fingerprints(graph.nodes, self._project, deadline).values())
        same = request.model_dump() | {"streams": sorted(set(request.streams))}
        key = key_of([same, draft.trusted, shielded, marks])
        return draft.model_copy(update={"shielded": tuple(shielded)}), key

    def _check_named(self, stream: str) -> None:
        try:
            check_may_build(self._caller, stream, self._builders(stream))
        except ForbiddenError:
            if self._for_arch.has_stream(stream):
                raise
            hint = did_you_mean(closest(stream, self._for_arch.stream_names()))
            raise UsageError(f"{quoted(stream)} is not a stream of the server's project", hint) from None

    def _altered(self, parents: list[Node], draft: Build) -> Iterator[tuple[Node, str]]:
        """Those that would get an image of the caller's making, which is then their newest."""
        request, built = self._request, [node for node in parents if node.image is None]
        yield from ((node, "the request's variables") for node in built if node.is_swayed)
        if self._for_arch.arch != host_arch():
            # One with the architecture in its name is not the host's stream.
            yield from ((node, "--arch") for node in built if self._project.has_stream(node.name))
        if request.ref and any(node.variant for node in built):
            without_ref = self._graph(
                draft.model_copy(update={"wish": request.model_copy(update={"ref": ""})})
            )
            usual = {(node.name, node.variant) for node in without_ref.nodes}
            yield from ((it, "--ref") for it in built if it.variant and (it.name, it.variant) not in usual)

    def _graph(self, draft: Build) -> Graph:
        return resolve_graph(self._project, request_of(draft), self._store, self._memo)

    def _builders(self, stream: str) -> Owners:
        return self._for_arch.builders(stream)


def _has_terms_of_its_own(request: BuildRequest) -> bool:
    options = (request.expires_in, request.timeout, request.source_date_epoch, request.trial)
    return (
        request.no_cache
        or request.max_source_age < DEFAULT_MAX_SOURCE_AGE
        or any(it is not None for it in options)
    )


class Service:
    """Nothing runs before `start`."""

    def __init__(self, site: Site, options: ServerOptions, progress: Progress = silent) -> None:
        self.site, self.options, self._progress = site, options, progress
        self._schedule = Schedule(options.interval, options.cron)
        self._deadline, self._reporting = Deadline(), threading.Lock()
        self._unchecked: list[Build] = []
        """The cycles that have ended since the last check began."""
        self.is_stopping = False
        """Those who follow a log would never hang up. They are sent away, and connect again."""
        self.changes = Counter[BuildState]()
        """How often a build has entered each state."""
        with contextlib.ExitStack() as parts:
            self._claim_state(parts)
            self.store = parts.enter_context(Store(site.store))
            self.history = parts.enter_context(contextlib.closing(History(site.state / "history.sqlite")))
            self.logs = Logs(site.state / "logs", options.log_quota)
            self.troubles, self.pauses = Troubles(self.history), Pauses(self.history)
            self.checks = Checks(self.history)
            self.loader = Loader(site, self.store, self.history, self._deadline)
            self.overview = Overview(self.store, self.history)
            self.decisions = Decisions(self.store, self.builders, options.follow, self.overview.outdate)
            hooks = Hooks(self._assign, self._on_outcome, self._on_change, self._mask)
            self.queue = BuildQueue(self.history, self.logs, self.store, options, hooks)
            self.cycles = Cycles(self._schedule, self.loader, self.queue, self.pauses, self.history)
            self._periodic_tasks = self._make_periodic_tasks()
            self._parts = parts.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._deadline.cancel()
        self.queue.close()
        self.checks.stop()
        for task in self._periodic_tasks.values():
            task.stop(_STOPPING_SECONDS)
        self._parts.close()

    def start(self) -> None:
        self.queue.start()
        for task in self._periodic_tasks.values():
            task.start()

    def is_healthy(self) -> bool:
        return self.queue.is_healthy() and all(task.is_alive() for task in self._periodic_tasks.values())

    def streams(self) -> Mapping[str, StreamState]:
        defined = self.loader.survey.streams
        return self.overview.recent(defined) or self.overview.renew(
            defined,
            self.queue.activity(),
            self._schedule.lifetime(self.cycles.last() or now()),
        )

    def builders(self, stream: str) -> Owners:
        return self.loader.survey.project.builders(stream)

    def request(self, caller: Caller, request: BuildRequest) -> tuple[Build, bool]:
        """Also returns whether it shares an earlier one."""
        try:
            project = self.loader.fresh_project(request.streams)
        finally:
            self._report_project()
        admission = Admission(caller, request, project, self.store, memo_in(self.site.cache))
        draft, key = admission.draft(self._deadline)
        if pause := self.pauses.of(Pausable.REQUESTS):
            reason = f": {pause.reason}" if pause.reason else ""
            raise BusyError(
                f"{pause.user} has paused requests until {pause.until:%Y-%m-%d %H:%M} UTC{reason}"
            )
        return self.queue.submit(draft, key)

    def cancel(self, caller: Caller, number: int) -> Build:
        build = self.queue.build(number)
        if build.cause is not Cause.REQUEST:
            check_may_operate(caller)
        elif {caller.user} != set(build.users):
            for stream in build.wish.streams:
                check_may_build(caller, stream, self.builders(stream))
        return self.queue.cancel(number, caller.user)

    def start_cycle(self, caller: Caller) -> Build:
        self.reload(caller)
        return self.cycles.start_by_hand(caller.user)

    def pause(self, caller: Caller, what: Pausable, seconds: float, reason: str = "") -> None:
        """0 seconds ends a pause."""
        check_may_operate(caller)
        until = now() + timedelta(seconds=seconds)
        self.pauses.set(what, Pause(until=until, user=caller.user, reason=reason) if seconds else None)
        self._tell(
            f"{caller.user} paused {what} until {until:%Y-%m-%d %H:%M} UTC"
            if seconds
            else f"{caller.user} resumed {what}"
        )
        self._periodic_tasks["schedule"].wake()

    def reload(self, caller: Caller) -> None:
        check_may_operate(caller)
        self.loader.reload()
        self._report_project()

    def note_push(self) -> None:
        self.cycles.note_push()
        self._periodic_tasks["schedule"].wake()

    def _claim_state(self, parts: contextlib.ExitStack) -> None:
        os.makedirs(self.site.state, 0o700, exist_ok=True)
        (self.site.state / "server.lock").touch()
        if not try_lock(parts.enter_context(opened(self.site.state / "server.lock"))):
            raise ImaginatorError(
                f"another server is using {self.site.state}", "give each its own --state-dir"
            )

    def _make_periodic_tasks(self) -> dict[str, PeriodicTask]:
        rounds = {"schedule": (self._keep_schedule, 1.0), "collection": (self._collect, _COLLECTION_SECONDS)}
        rounds["checks"] = (self._check, _COLLECTION_SECONDS)
        if self.options.follow:
            rounds["replica"] = (self._follow, self.options.follow_interval)
        if self.options.alert_url:
            alerts = Alerts(self.options.alert_url, self.history)
            rounds["alerts"] = (lambda: self._alert(alerts), _ALERT_SECONDS)
        for dropped in {"replica", "alerts"} - rounds.keys():
            self.troubles.report(dropped, None)
        return {name: PeriodicTask(name, work, pause, self._report) for name, (work, pause) in rounds.items()}

    def _keep_schedule(self) -> None:
        self.cycles.do_what_is_due()
        self._report_project()
        self.cycles.check_none_is_stuck()

    def _collect(self) -> None:
        settings = self.loader.survey.project.settings
        rules, lately = [KeepRule(*rule) for rule in settings.keep_rules], settings.keep_releases_for
        collected = collect(self.store, rules, keep_releases_for=lately, deadline=self._deadline)
        for name, reason in collected.images.removed.items():
            self._tell(f"removed {name}: {reason}")

    def _check(self) -> None:
        if not (cycles := list(self._unchecked)):
            return
        # The indexes that the cycle has just fetched will do.
        age = (now() - (cycles[-1].started or now())).total_seconds() + (cycles[-1].wish.max_source_age or 0)
        task = CheckTask(
            site=self.site,
            secrets=dict(self.loader.secrets.values),
            last_good=self.loader.survey.last_good,
            runtime=self.options.runtime,
            max_source_age=age,
        )
        self.checks.run(task)
        del self._unchecked[: len(cycles)]
        if alerts := self._periodic_tasks.get("alerts"):
            alerts.wake()

    def _follow(self) -> None:
        for name in follow(self.store, self.options.follow or "", silent, self._deadline):
            self._tell(f"replicated {name}")

    def _alert(self, alerts: Alerts) -> None:
        alerts.send(
            {subject: text for subject, text in self.troubles.present().items() if subject != "alerts"}
        )
        alerts.send_findings(self.checks)

    def _assign(self, build: Build) -> Assignment:
        options, survey = self.options, self.loader.survey
        return Assignment(
            site=self.site,
            build=build,
            secrets=dict(self.loader.secrets.values),
            last_good=survey.last_good,
            held=() if build.cause is Cause.REQUEST else survey.held,
            cycle_lifetime=self._schedule.lifetime(now()),
            jobs=options.jobs,
            runtime=options.runtime,
            push=options.push,
            publish=options.publish,
            broker=options.broker,
        )

    def _on_outcome(self, outcome: Outcome) -> None:
        is_latest = self.overview.note(outcome)
        with contextlib.suppress(ImaginatorError):  # A full disk must not end the build, or hide its failure.
            self.history.add_outcome(outcome, is_latest=is_latest)
        if outcome.status is Status.BUILT:
            self._tell(f"build {outcome.build}: built {outcome.image}")
        if outcome.is_plain and outcome.status is not Status.SKIPPED:
            self._report(f"stream {outcome.stream}", str(outcome.error) if outcome.error else None)

    def _on_change(self, build: Build) -> None:
        self.overview.outdate()
        self.changes[build.state] += 1
        subject = " ".join((build.cause, *build.wish.streams[:5]))
        by = f" by {build.cancelled_by}" if build.cancelled_by else ""
        self._tell(f"build {build.id} ({subject}): {build.state}{by}")
        if build.state is BuildState.FAILED:  # Its process has read the project later than the server did.
            self.cycles.reload_soon()
        if build.cause is not Cause.REQUEST and build.state in (BuildState.SUCCEEDED, BuildState.FAILED):
            # Only a cycle tries everything again, so only its success shows a recovery.
            if build.error or build.cause is Cause.CYCLE:
                self._report("cycle", str(build.error) if build.error else None)
            self._periodic_tasks["collection"].wake()
            self._unchecked.append(build)
            self._periodic_tasks["checks"].wake()

    def _report_project(self) -> None:
        with self._reporting:
            errors, project = self.loader.errors_by_file(), self.loader.survey.project
            wanted = {f"project {name}".strip(): text for name, text in errors.items()}
            for subject in {*wanted, *self.troubles.present()}:
                if subject.partition(" ")[0] == "project":
                    self._report(subject, wanted.get(subject))
            troubled = (
                it.removeprefix("stream ") for it in self.troubles.present() if it.startswith("stream ")
            )
            for name in {*troubled, *self.overview.failed_streams()}:
                # An automatic stream that has lost its manifest is patched no more, which is no recovery.
                if not (project.has_stream(name) or name in project.settings.auto_rebuild):
                    self.overview.forget(name)
                    with contextlib.suppress(ImaginatorError):
                        self.history.forget_latest(name)
                    self._report(f"stream {name}", None)

    def _report(self, subject: str, message: str | None) -> None:
        if self.troubles.report(subject, message and self._mask(message)):
            self._tell(f"{subject} failed: {message}" if message else f"{subject} recovered")
            if subject != "alerts" and (alerts := self._periodic_tasks.get("alerts")):
                alerts.wake()

    def _tell(self, message: str) -> None:
        with contextlib.suppress(OSError):  # The output may go to a full disk, or a pipe that has closed.
            self._progress(Notice(self._mask(message)))

    def _mask(self, text: str) -> str:
        return self.loader.secrets.mask(text)
