"""Opens a shell in an image, or where a build failed. Nothing that it changes is kept."""

import os
from collections.abc import Sequence
from pathlib import Path

from imaginator.deadline import Deadline
from imaginator.engine.execution.commands import Commands
from imaginator.engine.execution.sandboxes import Sandboxes
from imaginator.engine.graph.environment import step_environment
from imaginator.engine.progress.events import Failure, Listener, ProblemFound, ShellOpening
from imaginator.engine.secrets.secret_files import MOUNT_POINT, with_secrets
from imaginator.errors import BuildError, Problem, SandboxError
from imaginator.image.record import Record
from imaginator.manifest.model import PackagerType
from imaginator.manifest.project.project import Project
from imaginator.manifest.project.secrets import Secrets
from imaginator.sandbox.sandbox import FailurePoint, Sandbox
from imaginator.store.store import Store


def shell_in_image(
    project: Project,
    store: Store,
    cache_directory: Path,
    image: Record,
    argv: Sequence[str],
    runtime: str | None,
    listener: Listener,
) -> int:
    """Runs `argv`, or a shell if that is empty. Returns its exit status."""
    with Sandboxes(runtime, cache_directory, project.settings.build_cache_limit, listener) as sandboxes:
        store.clear_leftovers()
        sandboxes.clear_leftovers()
        with sandboxes.open(image.arch, Deadline()) as sandbox:
            snapshot = sandbox.save(store.tree(image))
            commands = Commands(PackagerType("none"), step_environment({}, None), ())
            return open_shell(
                sandbox,
                FailurePoint(snapshot, commands.changing(snapshot.tree, network=True, mounts=False)),
                argv,
            )


def open_shell(sandbox: Sandbox, point: FailurePoint, argv: Sequence[str] = ()) -> int:
    """With the environment, the mounts and the injected files of the point's command."""
    shells = [shell for shell in ("/bin/bash", "/bin/sh") if point.snapshot.tree.find(shell.encode())]
    if not argv and not shells:
        raise BuildError(
            "the image has no /bin/bash or /bin/sh", "name a program to run, or use `imaginator ls`"
        )
    environment = {"TERM": os.environ.get("TERM", "dumb"), **point.command.environment}
    return sandbox.interact(
        point.snapshot,
        point.command._replace(argv=(*(argv or shells[:1]),), environment=environment),
    )


def shell_at_failure(
    sandbox: Sandbox, label: str, failure: Failure, secrets: Secrets, emit: Listener
) -> None:
    point = sandbox.failure_point
    try:
        if point is None or not point.snapshot.tree.root.paths:
            raise BuildError("there is no root yet")
        emit(ShellOpening(label, failure))
        # The failed command's secrets went with it.
        mounts = tuple(mount for mount in point.command.mounts if mount.target != MOUNT_POINT)
        shown = secrets if mounts != point.command.mounts else secrets.only(())
        with with_secrets(point.command._replace(mounts=mounts), shown) as command:
            open_shell(sandbox, point._replace(command=command))
    except (BuildError, SandboxError) as error:
        emit(ProblemFound(Problem(None, f"no shell: {error.message}", warning=True), label))
