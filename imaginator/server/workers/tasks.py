"""A task tells a worker what the server planned, so that it builds that or nothing.

The worker resolves no graph: its branches may have moved, and its store knows other images. It reads one
stream, at the server's commit, and compares the inputs.
"""

import json
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

from imaginator.engine.cache.keys import key_of
from imaginator.engine.cache.step_keys import key_parts
from imaginator.engine.execution.job import Job
from imaginator.engine.graph.commit_variables import COMMIT_VARIABLES
from imaginator.engine.graph.environment import stream_variables
from imaginator.engine.graph.node import Node
from imaginator.engine.request import Request
from imaginator.engine.steps.recipe import steps_of
from imaginator.errors import BuildError
from imaginator.manifest.model import Bootstrap, Manifest
from imaginator.manifest.project.project import Project
from imaginator.manifest.project.secrets import Secrets, has_password

VERSION = 1
SAME_PROJECT = "give the worker the server's project and settings; with -C URL on both, it follows commits"
_PARTS = {
    "code": ("the version of imaginator", "install one release on all machines"),
    "secrets": ("the secrets", "give the worker's variables file the same values as the server's"),
    "environment": ("the variables", SAME_PROJECT),
    "mounts": ("BindMounts or Cache", SAME_PROJECT),
    "build files": ("the build files", SAME_PROJECT),
    "inputs": ("the files or the definition", SAME_PROJECT),
}


class WorkerTask(NamedTuple):
    stream: str
    label: str
    reason: str
    arch: str
    variant: str
    project_commit: str
    """Set if the project is a repository's URL."""
    commit: str
    """Set if the stream is read from git."""
    packager: str
    variables: Mapping[str, str]
    """Those that were asked of the stream."""
    place_variables: Mapping[str, str]
    """Those of the request that choose its repository or folder."""
    commit_variables: Mapping[str, str]
    is_swayed: bool
    trusted: bool
    pins: Mapping[str, str] | None
    parent: str | None
    predecessor: str | None
    may_confirm: bool
    """Whether the predecessor will do, if the steps give the same."""
    max_source_age: float
    time_limit: float
    use_cache: bool
    source_date_epoch: int | None
    inputs: str
    parts: Mapping[str, Mapping[str, str]]
    """Digests for each step, only to say what differs."""
    donors: Sequence[str] = ()
    """The image for each item of `CopyFrom`."""

    def encode(self) -> str:
        # Older workers insist on a time zone.
        return json.dumps({"version": VERSION, "time_zone": None, **self._asdict()}, default=dict)

    @classmethod
    def decode(cls, text: str) -> Self:
        try:
            fields = {**cls._field_defaults, **json.loads(text)}
            if fields["version"] > VERSION:
                message = f"the task has version {fields['version']}, and the worker reads up to {VERSION}"
                raise BuildError(message, "upgrade imaginator on the worker")
            return cls(*(fields[name] for name in cls._fields))
        except (ValueError, KeyError, TypeError):
            raise BuildError("the worker cannot read the task", _PARTS["code"][1]) from None

    def request(self) -> Request:
        return Request(
            (self.stream,),
            self.place_variables,
            max_source_age=self.max_source_age,
            timeout=self.time_limit,
            use_cache=self.use_cache,
            source_date_epoch=self.source_date_epoch,
            arch=self.arch,
            trusted=self.trusted,
        )


def task_for(job: Job, reason: str, project: Project) -> WorkerTask:
    node, request, predecessor = job.node, job.request, job.earlier.predecessor
    if node.name in request.manifests:
        raise BuildError("a worker cannot read a manifest outside the project", "build it without workers")
    manifest = node.stream if isinstance(node.stream, Manifest) else None
    placing = manifest.place_variables if manifest and request.trusted else ()
    place_variables = {name: value for name, value in request.variables.items() if name in placing}
    _refuse_secrets({**place_variables, **node.requested_variables}, project.secrets)
    return WorkerTask(
        stream=node.name,
        label=node.label,
        reason=reason,
        arch=node.arch,
        variant=node.variant,
        project_commit=project.repository.commit if project.repository else "",
        commit=manifest.origin.commit if manifest and manifest.origin else "",
        packager=node.packager.name,
        variables=node.requested_variables,
        place_variables=place_variables,
        commit_variables={name: node.variables[name] for name in COMMIT_VARIABLES if name in node.variables},
        is_swayed=node.is_swayed,
        trusted=request.trusted,
        pins=node.pins,
        parent=job.parent.name if job.parent else None,
        predecessor=predecessor.name if predecessor else None,
        may_confirm=job.earlier.confirmable is not None,
        max_source_age=request.max_source_age,
        time_limit=request.time_limit(node.stream),
        use_cache=request.use_cache,
        source_date_epoch=request.source_date_epoch,
        inputs=job.inputs,
        parts=_parts_of(job),
        donors=[donor.name for donor in job.donors],
    )


def node_for(task: WorkerTask, project: Project) -> Node:
    """In the worker's project."""
    project = project.seen_with(task.arch, task.place_variables if task.trusted else {})
    stream, problems, *_ = project.load(task.stream, task.commit)
    errors = [problem for problem in (*project.problems, *problems) if not problem.warning]
    if errors or stream is None:
        lines = "\n".join(str(error._replace(hint=None)) for error in errors)
        raise BuildError(f"the worker cannot read {task.stream} from its project: {lines}", SAME_PROJECT)
    if isinstance(stream, Bootstrap) and task.is_swayed and not task.trusted:
        message = f"a variable of the request would reach the bootstrap stream {task.stream}"
        raise BuildError(message, "only an administrator's request may set it")
    if task.packager not in project.packagers:
        raise BuildError(f"the worker's project has no PackagerType {task.packager}", SAME_PROJECT)
    variables = {**task.commit_variables, **stream_variables(stream, task.arch, task.variables)}
    packager = project.packagers[task.packager]
    return Node(
        stream, None, task.arch, packager, task.label, task.variant, task.variables, variables, task.pins
    )


def check_inputs(task: WorkerTask, job: Job) -> None:
    if job.inputs == task.inputs:
        return
    start, ours = f"the worker's {task.stream} differs from the server's", _parts_of(job)
    if odd := sorted(ours.keys() ^ task.parts.keys()):
        raise BuildError(f"{start}: only one of them has the step {odd[0]}", SAME_PROJECT)
    for step, parts in ours.items():
        for part, (what, hint) in _PARTS.items():
            if parts.get(part) != task.parts[step].get(part):
                raise BuildError(f"{start} in {what}, at the step {step}", hint)
    hint = "give the worker the server's project, settings and release of imaginator"
    raise BuildError(f"{start} in its tags, filter, triggers or other metadata", hint)


def _parts_of(job: Job) -> dict[str, dict[str, str]]:
    return {
        step.name: {
            name: key_of(value)[:8]
            for name, value in (
                *key_parts(step, job.node, job.commands, job.request).items(),
                *([("build files", step.build_files())] if step.build_files() else []),
            )
            if name in _PARTS
        }
        for step in steps_of(job.recipe)
    }


def _refuse_secrets(variables: Mapping[str, str], secrets: Secrets) -> None:
    for name, value in variables.items():
        if has_password(value) or any(form in value.encode(errors="replace") for form in secrets.forbidden()):
            raise BuildError(
                f"the variable {name} holds a password or secret, which must not pass through the broker",
                "put it in the variables file of each machine, and list it under Secrets",
            )
