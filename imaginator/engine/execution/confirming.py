"""Confirms an image by its evidence, on a machine whose cache has never seen its steps."""

from imaginator.engine.cache.evidence import StepEvidence, encode_evidence, evidence_of
from imaginator.engine.cache.keys import key_of
from imaginator.engine.cache.step_cache import StepCache
from imaginator.engine.cache.step_keys import key_parts
from imaginator.engine.execution.job import Job
from imaginator.engine.progress.build_log import BuildLog
from imaginator.engine.steps.recipe import steps_of
from imaginator.engine.steps.step import Assembly, Pass, Result, Step
from imaginator.image.record import Record
from imaginator.image.tree import Tree
from imaginator.sandbox.sandbox import Sandbox
from imaginator.sandbox.snapshots.snapshot import Snapshot

_STEP = "confirm"


def needs_evidence(job: Job, sandbox: Sandbox, results: StepCache) -> Record | None:
    """The image that is only too old, if the cache cannot vouch for it."""
    image, request = job.earlier.confirmable, job.request
    if image is None or image.inputs != job.inputs or not image.confirmed:
        return None
    if not request.use_cache or request.check_cache:
        return None
    return None if results.noted(built_here(job)) and sandbox.find(image.digest) else image


def built_here(job: Job) -> str:
    """Is noted once the job's steps are in the cache."""
    return f"built {job.inputs}"


def confirm_by_evidence(
    job: Job, image: Record, tree: Tree, sandbox: Sandbox, log: BuildLog
) -> Record | None:
    """The image with its new confirmation, or None if its steps must be gone through.

    Each step is asked about the finished image, since the snapshots that it had are gone.
    """
    steps, evidence = [step for step in steps_of(job.recipe) if step.expires], evidence_of(image)
    keys = [key_of(key_parts(step, job.node, job.commands, job.request))[:16] for step in steps]
    if evidence is None or keys != [known.key for known in evidence]:
        return None
    pairs = list(zip(steps, evidence, strict=True))
    if any(job.freshness.step_complaint(known.ran, step.max_age(known.note)) for step, known in pairs):
        return None
    if any(step.why_unconfirmable(known.note) for step, known in pairs):
        return None
    log.start(_STEP, f"checking the repositories: {job.freshness.complaint(image.confirmed)}")
    parent = job.parent and sandbox.find(job.parent.digest)
    snapshot, confirmed = sandbox.save(tree, parent), []
    for step, known in pairs:
        if (renewed := _confirmed(job, step, known, snapshot, sandbox, log)) is None:
            log.finish(_STEP)
            return None
        confirmed.append(renewed)
    log.finish(_STEP)
    checked = Assembly(snapshot, snapshot, image.packages)
    for check in job.recipe:
        checked = check.apply(checked, sandbox, log.warn) if isinstance(check, Pass) else checked
    if not checked.is_confirmed:
        return None
    return image._replace(confirmed=job.freshness.started, evidence=encode_evidence(job.inputs, confirmed))


def _confirmed(
    job: Job, step: Step, known: StepEvidence, image: Snapshot, sandbox: Sandbox, log: BuildLog
) -> StepEvidence | None:
    if not step.follows_sources(known.note):
        return known
    old = Result(image, known.note)
    if not step.can_confirm(image, old, sandbox, log.output):
        return None
    confirmation = step.confirm(image, old, sandbox, log.output)
    # Where the indexes have changed, the answer is a simulation. Later steps must not have swayed that.
    is_sound = confirmation.note == known.note or job.repositories.simulates_as(known.sources, image, sandbox)
    return known._replace(note=confirmation.note) if confirmation.confirmed and is_sound else None
