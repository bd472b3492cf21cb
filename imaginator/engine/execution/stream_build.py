"""One stream's build, from top to bottom: keep its image, pull one, or take the steps and store one."""

import contextlib
import functools
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, Protocol

from imaginator.deadline import Deadline
from imaginator.engine.cache.freshness import Freshness
from imaginator.engine.execution.job import TIME_LIMIT_HINT, EarlierImages, Job, earlier_images, job_for
from imaginator.engine.execution.mounts import prepare_mounts, trim_cache_mount
from imaginator.engine.execution.sandboxes import Sandboxes
from imaginator.engine.graph.node import Node
from imaginator.engine.progress.events import (
    Failure,
    Listener,
    Status,
    StreamFinished,
    StreamStarted,
    StreamWaiting,
    package_changes,
)
from imaginator.engine.request import Request
from imaginator.errors import BuildError, CancelledError, ImaginatorError, Problem
from imaginator.image.record import Origin, Record
from imaginator.image.tree import Tree
from imaginator.manifest.project.project import Project
from imaginator.store.store import Store

# A run that finds every image current does without these.
if TYPE_CHECKING:
    from imaginator.engine.progress.build_log import BuildLog
    from imaginator.sandbox.sandbox import Sandbox


class StreamOutcome(NamedTuple):
    result: StreamFinished
    image: Record | None = None
    """What its children are built on."""


class NewImage(NamedTuple):
    """What the steps gave. It is not stored yet."""

    draft: Record
    tree: Tree


class Executor(Protocol):
    """Has the steps taken on another machine. Several threads call it."""

    def streams_at_once(self, request: Request) -> int: ...

    def build(
        self, job: Job, reason: str, log: "BuildLog", deadline: Deadline, held: contextlib.ExitStack
    ) -> NewImage | Failure:
        """The tree can be read until `held` ends."""

    def share(self, image: Record, log: "BuildLog", deadline: Deadline) -> bool:
        """Offers an image to the other machines. If that fails, it warns and returns False."""


class StreamBuilder:
    def __init__(
        self,
        project: Project,
        store: Store,
        sandboxes: Sandboxes,
        request: Request,
        executor: Executor | None,
        emit: Listener,
    ) -> None:
        self._project = project
        self._store = store
        self._sandboxes = sandboxes
        self._executor = executor
        self._emit = emit
        self._started = time.time()
        self._look_for_packs = functools.cache(lambda: store.forget_lost_packs(Deadline()))
        self._puller = None
        if request.pull_from:
            from imaginator.engine.execution.pulling import Puller

            self._puller = Puller(request.pull_from, request.trust, store, emit, project.settings.dominator)

    def make_current(
        self, node: Node, images: Mapping[Node, Record], request: Request, deadline: Deadline
    ) -> StreamOutcome:
        """`images` are those of its prerequisites. A failure is an outcome. Only cancellation raises."""
        if len(images) < len(node.prerequisites):
            return StreamOutcome(StreamFinished(node.label, Status.SKIPPED, requested=node.is_requested))
        started = time.monotonic()
        try:
            with self._store.lock_stream(node.name, deadline, lambda: self._emit(StreamWaiting(node.label))):
                limited = deadline.within(request.time_limit(node.stream), "the build", TIME_LIMIT_HINT)
                result, image = self._keep_pull_or_build(node, images, request, limited)
                image = image and self._for_children(image, node, request)
        except CancelledError:
            raise
        except (ImaginatorError, OSError) as fault:
            error, mask = self._sandboxes.explained(fault), self._project.secrets.mask
            failure = Failure(mask(error.message), error.hint and mask(error.hint))
            result, image = StreamFinished(node.label, Status.FAILED, failure=failure), None
        return StreamOutcome(
            result._replace(
                seconds=time.monotonic() - started, requested=node.is_requested, given=bool(node.image)
            ),
            image,
        )

    def _for_children(self, image: Record, node: Node, request: Request) -> Record:
        if node.image or not (image.why_trial or self._store.has_journal(image.stream)):
            return image
        from imaginator.engine.execution.standing import adopt_unless_trial, parent_in_place_of

        adopt_unless_trial(image, node, request, self._project, self._store)
        return parent_in_place_of(image, node.label, self._store, self._emit)

    def _keep_pull_or_build(
        self, node: Node, images: Mapping[Node, Record], request: Request, deadline: Deadline
    ) -> StreamOutcome:
        store, cache = self._store, self._sandboxes.cache_directory
        self._look_for_packs()
        if node.image and node.is_requested and not store.has_tree(node.image, deadline):
            raise BuildError(
                f"{node.image.name} has lost files", 'run "imaginator verify --repair --from URL"'
            )
        if node.image:
            return self._kept(node, request, node.image, Status.CURRENT)
        freshness = Freshness(self._started, request.max_source_age)
        parent = images[node.parent] if node.parent else None
        donors = [(images[donor], store.tree(images[donor])) for donor in node.donors]
        job_after = functools.partial(
            job_for, node, parent, request, freshness, self._project, store, cache, deadline, donors=donors
        )
        job = job_after(earlier_images(node, store))
        reason = job.reason_for_work()
        puller = self._puller if reason or not node.is_requested else None
        theirs = puller.find(job, deadline) if puller else None
        if puller and theirs and (taken := puller.take(job, theirs, store, deadline)):
            image, status = taken
            if freshness.holds(image.confirmed):
                return StreamOutcome(StreamFinished(node.label, status, image=image.name), image)
            job = job_after(earlier_images(node, store))
            reason = job.reason_for_work()
        if reason is None and job.earlier.previous:
            return self._kept(node, request, job.earlier.previous, Status.CURRENT)
        self._emit(StreamStarted(node.label, reason or ""))
        with holding_images(store, parent, job.earlier, job.donors) as earlier:
            job = job if earlier is job.earlier else job_after(earlier)
            if self._executor:
                return self._build_elsewhere(self._executor, job, reason or "", deadline)
            return self._build_here(job, reason or "", deadline)

    def _build_here(self, job: Job, reason: str, deadline: Deadline) -> StreamOutcome:
        with opened_build(job, reason, self._project, self._sandboxes, self._emit, deadline) as (
            sandbox,
            log,
        ):
            try:
                origin = self._ask_for_origin(job)
                return self._store_image(
                    job, take_steps(job, self._store, sandbox, log), origin, log, deadline
                )
            except CancelledError:
                raise
            except (ImaginatorError, OSError) as fault:
                failure = log.failure(self._sandboxes.explained(fault))
                outcome = self._failed(job, failure, log)
                if sandbox.keeps_failures:
                    from imaginator.engine.shell import shell_at_failure

                    shell_at_failure(sandbox, job.node.label, failure, job.commands.secrets, self._emit)
                return outcome

    def _build_elsewhere(
        self, executor: Executor, job: Job, reason: str, deadline: Deadline
    ) -> StreamOutcome:
        import tempfile

        from imaginator.engine.progress.build_log import BuildLog

        with contextlib.ExitStack() as held:
            path = Path(held.enter_context(tempfile.NamedTemporaryFile(prefix="imaginator-log-")).name)
            log = BuildLog(job.node.label, self._emit, path, self._project.secrets)
            held.callback(log.close)
            held.enter_context(deadline.paused())  # The other machine keeps to the limit, without its queue.
            try:
                new = executor.build(job, reason, log, deadline, held)
                if isinstance(new, Failure):
                    return self._failed(job, new, log)
                outcome = self._store_image(job, new, self._ask_for_origin(job), log, deadline)
                if outcome.image:
                    executor.share(outcome.image, log, deadline)
                return outcome
            except CancelledError:
                raise
            except (ImaginatorError, OSError) as fault:
                return self._failed(job, log.failure(self._sandboxes.explained(fault)), log)

    def _store_image(
        self,
        job: Job,
        new: NewImage,
        origin: Callable[[], Origin | None],
        log: "BuildLog",
        deadline: Deadline,
    ) -> StreamOutcome:
        store, predecessor = self._store, job.earlier.predecessor
        confirmable = job.earlier.confirmable or job.earlier.mendable
        if "Audit" in new.draft.extra:
            from imaginator.audit.gate import check_findings

            log.start("audit", "its manifest asks for it")
            cache = self._sandboxes.cache_directory
            check_findings(new.draft, new.tree, self._project, store, cache, deadline, log.warn)
            log.finish("audit")
        if confirmable and new.draft.is_same_image(confirmable):
            store.mend(new.tree, deadline)
            confirmed = new.draft.confirmed or confirmable.confirmed
            image = store.confirm(confirmable, new.draft.inputs, confirmed, new.draft.evidence)
            status = Status.CONFIRMED if new.draft.confirmed else Status.UNCONFIRMED
            return self._kept(job.node, job.request, image, status)
        if predecessor:
            _warn_of_renumbering(store.tree(predecessor), new.tree, predecessor.name, log)
        log.start("store", "the image is new")
        from imaginator.engine.graph.trials import why_trial

        draft = new.draft._replace(origin=origin(), trial=why_trial(job.node, job.request, self._project))
        image = store.commit(
            draft, new.tree, log.log_path, deadline, job.request.expiry(of_trial=bool(draft.trial))
        )
        log.finish("store")
        changes = package_changes(predecessor.versions, image.versions) if predecessor else ()
        return StreamOutcome(
            StreamFinished(job.node.label, Status.BUILT, image=image.name, package_changes=changes), image
        )

    def _kept(self, node: Node, request: Request, image: Record, status: Status) -> StreamOutcome:
        """An image that stands in for a new one lives at least as long as that would have."""
        expiry = request.expiry(of_trial=bool(image.trial))
        if expiry is not None and (self._store.expiry(image) or expiry) < expiry:
            self._store.set_expiry(image, expiry)
        return StreamOutcome(StreamFinished(node.label, status, image=image.name), image)

    def _failed(self, job: Job, failure: Failure, log: "BuildLog") -> StreamOutcome:
        with contextlib.suppress(ImaginatorError, OSError):  # The failure matters more than its log.
            self._store.keep_failure_log(job.node.name, log.log_path)
        return StreamOutcome(StreamFinished(job.node.label, Status.FAILED, failure=failure))

    def _ask_for_origin(self, job: Job) -> Callable[[], Origin | None]:
        """It takes git, so where a new image is likely, git runs beside the steps."""
        ask = functools.cache(lambda: self._project.origin(job.node.stream, job.node.paths))
        if job.earlier.previous and job.earlier.previous.inputs == job.inputs:
            return ask

        def ask_early() -> None:
            with contextlib.suppress(ImaginatorError, OSError):  # Asking again will raise it.
                ask()

        early = threading.Thread(target=ask_early)
        early.start()

        def answer() -> Origin | None:
            early.join()
            return ask()

        return answer


def _warn_of_renumbering(old: Tree, new: Tree, old_name: str, log: "BuildLog") -> None:
    from imaginator.image.accounts import renumbered_accounts

    # A damaged earlier image must not fail the build that replaces it.
    with contextlib.suppress(ImaginatorError):
        if renumbered := renumbered_accounts(old, new):
            message = f"accounts have other numbers than in {old_name}: {', '.join(renumbered)}"
            hint = "if data disks move between machines, make these accounts in a pre-install script"
            log.warn(Problem(None, message, hint, warning=True))


@contextlib.contextmanager
def holding_images(
    store: Store, parent: Record | None, earlier: EarlierImages, donors: Sequence[Record] = ()
) -> Iterator[EarlierImages]:
    """Keeps `gc` away from the images that a build reads. Gives no earlier ones if they have just gone."""
    with contextlib.ExitStack() as held:
        if parent and not held.enter_context(store.holding(parent)):
            raise BuildError(f"its source image {parent.name} has just been deleted", "build again")
        for donor in donors:
            if not held.enter_context(store.holding(donor)):
                raise BuildError(f"{donor.name}, which it copies from, has just been deleted", "build again")
        is_gone = earlier.predecessor and not held.enter_context(store.holding(earlier.predecessor))
        yield EarlierImages() if is_gone else earlier


@contextlib.contextmanager
def opened_build(
    job: Job, reason: str, project: Project, sandboxes: Sandboxes, emit: Listener, deadline: Deadline
) -> Iterator[tuple["Sandbox", "BuildLog"]]:
    from imaginator.engine.progress.build_log import BuildLog

    label, made_since = job.node.label, 0 if job.request.use_cache else job.freshness.started
    with sandboxes.open(job.node.arch, deadline, made_since) as sandbox:
        sandbox.keeps_failures = job.request.shell_on_failure
        log = BuildLog(label, emit, sandbox.scratch.path / "log", project.secrets)
        try:
            log.note(f"Building {label} on {job.draft.source_image or 'nothing'}: {reason}")
            yield sandbox, log
        finally:
            log.close()
            trim_cache_mount(job.commands.mounts, project.settings.cache)


def take_steps(job: Job, store: Store, sandbox: "Sandbox", log: "BuildLog") -> NewImage:
    from imaginator.engine.cache.evidence import encode_evidence
    from imaginator.engine.cache.step_cache import StepCache
    from imaginator.engine.execution.confirming import built_here, confirm_by_evidence, needs_evidence
    from imaginator.engine.execution.step_runner import StepRunner, unpack

    prepare_mounts(job.commands.mounts)
    with contextlib.closing(StepCache(sandbox.cache.path)) as results:
        if (old := needs_evidence(job, sandbox, results)) and (
            confirmed := confirm_by_evidence(job, old, tree := store.tree(old), sandbox, log)
        ):
            return NewImage(confirmed, tree)
        runner = StepRunner(job, sandbox, results, log)
        image = runner.follow(job.recipe, unpack(job.parent, store, sandbox, log))
        results.note(built_here(job), True)
    draft = job.draft._replace(
        root=image.snapshot.tree.root,
        packages=image.packages,
        inputs=job.inputs,
        confirmed=runner.oldest_fetch if image.is_confirmed else 0.0,
        evidence=encode_evidence(job.inputs, runner.evidence),
    )
    return NewImage(draft, image.snapshot.tree)
