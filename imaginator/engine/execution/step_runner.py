"""Takes an image through a recipe. Each step's result is reused, or replayed, or made by running the step."""

import contextlib
import time
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from imaginator.engine.cache.evidence import StepEvidence, evidence_of
from imaginator.engine.cache.keys import key_of
from imaginator.engine.cache.settling import real_differences, some_of
from imaginator.engine.cache.step_cache import CachedResult, StepCache, StepRun, new_run_id
from imaginator.engine.cache.step_keys import explain_miss, key_parts, seen_parts, unfinished
from imaginator.engine.execution.bytecode import compiled_sources, follow_mtimes
from imaginator.engine.execution.finishing import finish_step
from imaginator.engine.execution.job import Job
from imaginator.engine.progress.build_log import BuildLog
from imaginator.engine.progress.events import summarise
from imaginator.engine.steps.checks.findings import conduct_warnings
from imaginator.engine.steps.checks.image_checks import LockMismatchError
from imaginator.engine.steps.recipe import Recipe
from imaginator.engine.steps.step import Assembly, Pass, RecordedStep, Result, Step
from imaginator.errors import BuildError, Problem, SandboxError
from imaginator.image.record import Record
from imaginator.image.tree import Tree
from imaginator.sandbox.command import NoReplayError
from imaginator.sandbox.sandbox import FailurePoint, Sandbox
from imaginator.sandbox.snapshots.snapshot import Snapshot
from imaginator.store.store import Store

_CHECKING = "to check the cache"


class _Known(NamedTuple):
    result: Result
    run: StepRun
    is_replay: bool = False


class MustRunError(Exception):
    """Ends a dry run."""

    def __init__(self, step: str, reason: str) -> None:
        self.step, self.reason = step, reason


class StepRunner:
    def __init__(
        self, job: Job, sandbox: Sandbox, results: StepCache, log: BuildLog, *, dry_run: bool = False
    ) -> None:
        self.oldest_fetch = job.freshness.started
        """The results so far are known to agree with the network as it was then."""
        self.evidence: list[StepEvidence] = []
        self.replayed: list[str] = []
        self._job = job
        self._sandbox = sandbox
        self._results = results
        self._log = log
        self._dry_run = dry_run
        self._fetching_runs: list[StepRun] = []

    def follow(self, recipe: Recipe, start: Snapshot) -> Assembly:
        image, host_ports = Assembly(start), self._job.commands.host_ports
        try:
            for step in recipe:
                if isinstance(step, Pass):
                    image = step.apply(image, self._sandbox, self._log.warn)
                elif subject := step.subject(image, self._sandbox):
                    result = self._take(step, subject)
                    for warning in conduct_warnings(step.name, result.findings, host_ports):
                        self._log.warn(warning)
                    image = step.advanced(image, result)._replace(
                        findings=(*image.findings, *result.findings)
                    )
        except LockMismatchError:
            for run in self._fetching_runs:  # The repositories may be mended by the next build.
                self._results.forget(run)
            raise
        return image

    def _take(self, step: Step, before: Snapshot) -> Result:
        job, log = self._job, self._log
        own_parts = key_parts(step, job.node, job.commands, job.request)
        parts, own_key = own_parts | seen_parts(step, before.tree), key_of(own_parts)
        first_ran = self._first_ran(own_key) if isinstance(step, RecordedStep) else 0
        if self._sandbox.keeps_failures:
            command = job.commands.changing(before.tree, network=True, mounts=False)
            self._sandbox.failure_point = FailurePoint(before, command)

        found = self._look_up(step, before, parts, own_key)
        old, reason = (None, found) if isinstance(found, str) else self._check_age(step, before, found)
        if reason is None and job.request.check_cache and isinstance(step, RecordedStep):
            reason = _CHECKING
        if reason and self._dry_run:
            raise MustRunError(step.name, reason)
        differences: list[str] = []
        if old and reason is None:
            known = old
        else:
            log.start(step.name, reason or "")
            with self._noting_no_result(step, parts):
                known = self._run(step.dated(first_ran), before)
            if old:
                known, differences = self._settle(step, old, known, is_check=reason == _CHECKING)

        result, run = known.result, known.run
        if known != found or known.is_replay:
            self._results.keep(
                key_of(parts), own_key, CachedResult(run, result.snapshot.tree.digest, result.findings)
            )
        if not self._dry_run:
            self._results.note(self._identity(step), parts)
        if step.expires:
            self._fetching_runs.append(run)
            self.evidence.append(StepEvidence(own_key[:16], first_ran, round(run.ran), run.sources, run.note))
            if step.follows_sources(run.note):
                self.oldest_fetch = min(self.oldest_fetch, run.fetched)
        is_replay = reason is None and known.is_replay
        self.replayed += [step.name] if is_replay else []
        log.finish(step.name, reused=reason is None, replayed=is_replay, differences=tuple(differences))
        return result

    @contextlib.contextmanager
    def _noting_no_result(self, step: Step, parts: dict[str, Any]) -> Iterator[None]:
        """The first note is for a builder that is killed."""
        self._results.note(self._identity(step), unfinished(parts, has_failed=False))
        try:
            yield
        except BuildError:
            with contextlib.suppress(SandboxError):  # The step's own failure matters more.
                self._results.note(self._identity(step), unfinished(parts, has_failed=True))
            raise

    def _look_up(self, step: Step, before: Snapshot, parts: dict[str, Any], own_key: str) -> _Known | str:
        """An earlier result, however old, or why there is none."""
        if not self._job.request.use_cache:
            return "the cache is not used"
        cached = self._results.find(key_of(parts))
        if cached and (snapshot := before if step.only_looks else self._sandbox.find(cached.tree)):
            return _Known(Result(snapshot, cached.run.note, cached.findings), cached.run)
        last = self._results.noted(self._identity(step))
        if isinstance(step, RecordedStep) and (runs := self._results.recorded_runs(own_key)):
            try:
                return self._replay(step, before, runs)
            except NoReplayError as miss:
                if last is None or last | seen_parts(step, before.tree) == parts:
                    return miss.message
        return explain_miss(last, parts)

    def _replay(self, step: RecordedStep, before: Snapshot, runs: Mapping[str, StepRun]) -> _Known:
        sandbox, epoch = self._sandbox, self._job.request.source_date_epoch
        recording, snapshot = step.replay(before, list(runs), sandbox, self._log.output)
        run = runs[recording]
        snapshot = sandbox.save(follow_mtimes(snapshot.tree, run.compiled), snapshot)
        result = finish_step(
            step, before, Result(snapshot, run.note, run.findings), sandbox, epoch, run.started
        )
        return _Known(result, run, is_replay=True)

    def _check_age(self, step: Step, before: Snapshot, old: _Known) -> tuple[_Known, str | None]:
        """Also says why it is too old, unless it is not or the repositories confirm it."""
        freshness, sandbox, run, output = self._job.freshness, self._sandbox, old.run, self._log.output
        if past_its_time := freshness.step_complaint(run.ran, step.max_age(run.note)):
            return old, past_its_time
        if not step.follows_sources(run.note) or freshness.holds(run.fetched):
            return old, None
        too_old = freshness.complaint(run.fetched)
        if not step.can_confirm(before, old.result, sandbox, output):
            return old, ", and ".join(filter(None, [too_old, step.why_unconfirmable(run.note)]))
        self._log.start(step.name, f"checking the repositories: {too_old}")
        confirmation = step.confirm(before, old.result, sandbox, output)
        if not confirmation.confirmed:
            return old, summarise(confirmation.updates) or confirmation.reason
        run = run._replace(note=confirmation.note, fetched=freshness.started)
        return old._replace(result=old.result._replace(note=run.note), run=run), None

    def _run(self, step: Step, before: Snapshot) -> _Known:
        job, sandbox, now = self._job, self._sandbox, self._job.freshness.started
        started = int(time.time()) - 1  # File times come from a coarser clock.
        result = step.run(before, sandbox, self._log.output)
        compiled = compiled_sources(before.tree, result.snapshot.tree) if result.recording else {}
        sources = job.repositories.sources_of(result.snapshot, sandbox) if step.expires else ""
        run = StepRun(
            new_run_id(), started, now, now, result.note, result.findings, result.recording, compiled, sources
        )
        return _Known(finish_step(step, before, result, sandbox, job.request.source_date_epoch, started), run)

    def _settle(self, step: Step, old: _Known, new: _Known, *, is_check: bool) -> tuple[_Known, list[str]]:
        """The step had the same inputs both times. Also gives the paths that fail a check of the cache."""
        differing = real_differences(
            old.result.snapshot.tree, new.result.snapshot.tree, self._job.volatile_paths
        )
        if not differing or (not is_check and step.fetched_the_same(old.run.note, new.run.note)):
            run = old.run._replace(ran=new.run.ran, fetched=new.run.fetched, note=new.run.note)
            return old._replace(result=old.result._replace(note=run.note), run=run), []
        self._results.forget(old.run)
        if is_check:
            hint = "the cache is at fault, unless the step takes this from the clock, chance or the network"
            for path in differing:
                self._log.warn(
                    Problem(None, f"{step.name}: {path} differs from the cached result", hint, warning=True)
                )
                hint = ""
            return new, differing
        if remedy := step.remedy_for_noise(old.run.note, new.run.note):
            message = f"{step.name} ran again for its age alone, and changed {some_of(differing)}"
            self._log.warn(Problem(None, message, remedy, warning=True))
        return new, []

    def _first_ran(self, own_key: str) -> int:
        """When the step first ran with these inputs, here or where the stream's last image was built."""
        key, older = f"first ran {own_key}", self._job.earlier.predecessor
        if (moment := self._results.noted(key)) is None:
            known = (it.first_ran for it in (older and evidence_of(older)) or () if it.key == own_key[:16])
            moment = next(known, int(time.time()))
            if not self._dry_run:
                self._results.note(key, moment)
        return int(moment)

    def _identity(self, step: Step) -> str:
        # Unlike a variant, this stays when a variable changes, so that the change can be named.
        return key_of([self._job.node.label, step.name])


def unpack(image: Record | None, store: Store, sandbox: Sandbox, log: BuildLog) -> Snapshot:
    """No image is the empty tree."""
    if image is None:
        return sandbox.save(Tree.empty())
    if snapshot := sandbox.find(image.digest):
        return snapshot
    step = f"unpack {image.name}"
    log.start(step, "it is not in the cache")
    snapshot = sandbox.save(store.tree(image))
    log.finish(step)
    return snapshot
