"""Says what a build would do, and why. It may check the repositories, but runs no step and stores nothing."""

import contextlib
import itertools
import tempfile
import time
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from imaginator.deadline import Deadline
from imaginator.engine.cache.freshness import Freshness
from imaginator.engine.cache.step_cache import StepCache
from imaginator.engine.execution.confirming import built_here, confirm_by_evidence, needs_evidence
from imaginator.engine.execution.job import (
    EarlierImages,
    Job,
    commands_for,
    earlier_images,
    job_for,
    why_no_image,
)
from imaginator.engine.execution.sandboxes import Sandboxes
from imaginator.engine.execution.standing import parent_in_place_of
from imaginator.engine.execution.step_runner import MustRunError, StepRunner, unpack
from imaginator.engine.graph.node import Node
from imaginator.engine.progress.build_log import BuildLog
from imaginator.engine.progress.events import Event, Listener, PackageChange, ProblemFound, package_changes
from imaginator.engine.repositories.finder import RepositoryFinder
from imaginator.engine.request import Request
from imaginator.engine.run import valid_graph
from imaginator.engine.steps.recipe import steps_of
from imaginator.engine.updates.notes import UpdateNotes
from imaginator.engine.updates.outdated import check_image
from imaginator.engine.updates.survey import MissedUpdate
from imaginator.errors import BuildError, SandboxError, StoreError
from imaginator.image.record import Record
from imaginator.image.tree import Tree
from imaginator.manifest.project.project import Project
from imaginator.sandbox.sandbox import Sandbox
from imaginator.store.names import key_and_stamp
from imaginator.store.store import Store


class Forecast(NamedTuple):
    stream: str
    """Its label, as in events."""
    reason: str | None = None
    """Why it would be built. None if it would not."""
    step: str | None = None
    """The first step that would run, where that is known. `reason` is then the step's."""
    image: str | None = None
    """The image that would stay."""
    lock_updates: tuple[PackageChange, ...] = ()
    """The versions that the repositories have beyond its lock."""
    doubt: str | None = None
    """What could not be checked."""
    replayed: tuple[str, ...] = ()
    """The steps before `step` whose commands would be replayed."""
    is_pulled: bool = False
    """Whether `image` would come from the remote."""
    missed_updates: tuple[MissedUpdate, ...] = ()
    """The newer versions that the image which would stay does not have."""


def plan(
    project: Project,
    store: Store,
    cache_directory: Path,
    request: Request,
    listener: Listener = lambda event: None,
    *,
    offline: bool = False,
) -> list[Forecast]:
    """Parents first. `offline` answers from the project and the store alone."""
    forecasts = []
    images: dict[Node, Record | None] = {}
    with (
        Sandboxes(
            request.runtime, cache_directory, project.settings.build_cache_limit, listener
        ) as sandboxes,
        contextlib.closing(
            _Planner(project, store, sandboxes, request, listener, offline=offline)
        ) as planner,
    ):
        for node in valid_graph(project, store, cache_directory, request, listener).nodes:
            forecast, image = planner.forecast(node, images)
            images[node] = image and (node.image or parent_in_place_of(image, node.label, store, listener))
            if (image := images[node]) and project.settings.check_for_updates and node.pins is None:
                forecast = planner.with_missed_updates(forecast, node, image)
            forecasts.append(planner.with_lock_updates(forecast, node) if node.has_lock else forecast)
    return forecasts


class _Planner:
    def __init__(
        self,
        project: Project,
        store: Store,
        sandboxes: Sandboxes,
        request: Request,
        listener: Listener,
        *,
        offline: bool,
    ) -> None:
        self._project, self._store, self._sandboxes = project, store, sandboxes
        self._request, self._offline = request, offline
        with contextlib.suppress(StoreError):  # One that may only be read.
            store.forget_lost_packs(Deadline())
        self._freshness = Freshness(time.time(), request.max_source_age)
        self._jobs: dict[Node, Job] = {}
        self._held = contextlib.ExitStack()
        self._puller = None
        if request.pull_from and not offline:
            from imaginator.engine.execution.pulling import Puller

            def warn(event: Event) -> None:
                if isinstance(event, ProblemFound):
                    listener(event)

            self._puller = Puller(
                request.pull_from,
                request.trust,
                store,
                warn,
                project.settings.dominator,
                only_looks=True,
            )

    def close(self) -> None:
        self._held.close()

    def forecast(self, node: Node, images: Mapping[Node, Record | None]) -> tuple[Forecast, Record | None]:
        """Also gives the image that would stay, as `images` does for the nodes before it."""
        label, store = node.label, self._store
        if node.image and not store.view(node.name).named(node.image.name):
            return Forecast(label, f"{node.image.name} would be pulled"), None
        if node.image:
            return Forecast(label, image=node.image.name), node.image
        earlier = earlier_images(node, store)
        if unbuilt := next((it for it in node.prerequisites if not images[it]), None):
            return Forecast(
                label, f"{unbuilt.label} would be built" if earlier.predecessor else "it has no image"
            ), None
        if earlier.previous is None and not self._puller:
            return Forecast(label, why_no_image(node, earlier.predecessor)), None
        request, cache = self._request, self._sandboxes.cache_directory
        parent = images[node.parent] if node.parent else None
        donors = [(image, self._tree_of(it, image)) for it in node.donors if (image := images[it])]
        job = self._jobs[node] = job_for(
            node, parent, request, self._freshness, self._project, store, cache, Deadline(), earlier, donors
        )
        puller = self._puller if job.reason_for_work() or not node.is_requested else None
        if theirs := puller.find(job, Deadline()) if puller else None:
            job = job._replace(earlier=EarlierImages(theirs, theirs, theirs))
        previous, reason = job.earlier.previous, job.reason_for_work()
        forecast = Forecast(label, reason)
        if previous and reason and not self._offline:
            try:
                forecast = self._checked(job, reason)
            except (BuildError, SandboxError) as error:
                forecast = Forecast(label, reason, doubt=error.message)
        if forecast.reason or previous is None:
            return forecast, None
        is_pulled = earlier.previous is None or earlier.previous.name != previous.name
        return Forecast(label, image=previous.name, is_pulled=is_pulled), previous

    def with_missed_updates(self, forecast: Forecast, node: Node, image: Record) -> Forecast:
        """Where a build would not ask the repositories, what the last one was told."""
        told = UpdateNotes(self._sandboxes.cache_directory, node).updates
        updates = [it for it in told if image.versions.get(it.package) == it.installed]
        if not (self._offline or node.image or self._freshness.holds(image.confirmed)):
            places = (self._project, self._store, self._sandboxes)
            checked = check_image(image, node, *places, self._freshness, self._time_limit(node))
            updates = [*checked.updates] or (updates if checked.doubt else [])
        return forecast._replace(missed_updates=tuple(updates))

    def with_lock_updates(self, forecast: Forecast, node: Node) -> Forecast:
        """Any image of the stream will do: it only supplies the sources and the names of the packages."""
        image = earlier_images(node, self._store).predecessor
        commands = commands_for(node, False, self._request, self._project, self._sandboxes.cache_directory)
        try:
            if self._offline or image is None:
                raise BuildError("this is offline" if self._offline else "it has no image")
            with self._sandbox(node) as sandbox:
                snapshot = sandbox.find(image.digest) or sandbox.save(self._store.tree(image))
                finder = RepositoryFinder(commands, None, self._freshness)
                repositories = finder.find(snapshot, sandbox, lambda line: None)
                if repositories is None:
                    raise BuildError("its packager cannot be asked")
                newest = repositories.predict((), repositories.fresh_indexes())
        except (BuildError, SandboxError) as error:
            return forecast._replace(doubt=f"its lock was not checked: {error.message}")
        updates = package_changes(node.pins or {}, newest)
        return forecast._replace(
            lock_updates=tuple(update for update in updates if update.old and update.new)
        )

    def _tree_of(self, donor: Node, image: Record) -> Tree:
        """A plan stores nothing, so what only the remote has goes into a store that does not last."""
        if self._puller is None or self._store.layout.record(*key_and_stamp(image.name)).exists():
            return self._store.tree(image)
        (cache := self._sandboxes.cache_directory).mkdir(parents=True, exist_ok=True)
        folder = self._held.enter_context(tempfile.TemporaryDirectory(prefix="plan-", dir=cache))
        spare = self._held.enter_context(Store(Path(folder) / "store"))
        if self._puller.take(self._jobs[donor], image, spare, Deadline()) is None:
            raise BuildError(f"{image.name} cannot be pulled")
        return spare.tree(image)

    def _checked(self, job: Job, reason: str) -> Forecast:
        """Goes as a build would, up to the first step that would run."""
        label, confirmable, store = job.node.label, job.earlier.confirmable, self._store
        with self._sandbox(job.node) as sandbox, contextlib.ExitStack() as stack:
            log = BuildLog(label, lambda event: None, sandbox.scratch.path / "log", self._project.secrets)
            stack.callback(log.close)
            results = stack.enter_context(contextlib.closing(StepCache(sandbox.cache.path)))
            spare = stack.enter_context(Store(sandbox.scratch.path / "store")) if self._puller else store

            def holder_of(image: Record | None) -> Store:
                """A plan stores nothing, so what only the remote has goes into a store that does not last."""
                if (
                    image is None
                    or self._puller is None
                    or store.layout.record(*key_and_stamp(image.name)).exists()
                ):
                    return store
                if self._puller.take(job, image, spare, sandbox.deadline) is None:
                    raise BuildError(f"{image.name} cannot be pulled")
                return spare

            if old := needs_evidence(job, sandbox, results):
                if confirm_by_evidence(job, old, holder_of(old).tree(old), sandbox, log):
                    return Forecast(label)
                if not results.noted(built_here(job)):
                    return Forecast(label, f"{reason}, and it cannot be confirmed without its steps")
            # The steps after these give the same image for the same inputs.
            changing = list(itertools.takewhile(lambda step: not step.only_looks, steps_of(job.recipe)))
            runner = StepRunner(job, sandbox, results, log, dry_run=True)
            try:
                runner.follow(changing, unpack(job.parent, holder_of(job.parent), sandbox, log))
            except MustRunError as first:
                return Forecast(label, first.reason, first.step, replayed=tuple(runner.replayed))
        only_too_old = confirmable is not None and confirmable.inputs == job.inputs
        return Forecast(label) if only_too_old else Forecast(label, reason, replayed=tuple(runner.replayed))

    def _sandbox(self, node: Node) -> contextlib.AbstractContextManager[Sandbox]:
        return self._sandboxes.open(node.arch, self._time_limit(node))

    def _time_limit(self, node: Node) -> Deadline:
        return Deadline().within(self._request.time_limit(node.stream), "the check", "try --offline")
