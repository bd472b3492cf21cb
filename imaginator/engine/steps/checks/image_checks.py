"""Passes that look an image over, and warn or fail."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from imaginator.engine.progress.events import package_changes
from imaginator.engine.steps.step import Assembly, Pass, Warn
from imaginator.errors import BuildError, Problem
from imaginator.quoting import printable
from imaginator.units import format_size

if TYPE_CHECKING:
    from imaginator.sandbox.sandbox import Sandbox


class LockMismatchError(BuildError):
    pass


class CheckLock(Pass):
    def __init__(self, pins: Mapping[str, str]) -> None:
        self._pins = pins

    def apply(self, image: Assembly, sandbox: "Sandbox", warn: Warn) -> Assembly:
        installed = {package.name: package.version for package in image.packages}
        faults = [
            f"{name} is {new or 'missing'}, locked at {old}" if old else f"{name} {new} is not in the lock"
            for name, old, new in package_changes(self._pins, installed)
        ]
        if faults:
            hint = "use a repository that keeps old versions, or run `imaginator lock` to move on"
            raise LockMismatchError(f"the packages differ from the lock: {'; '.join(faults)}", hint)
        return image


class CheckSize(Pass):
    def __init__(self, limit: int) -> None:
        self._limit = limit

    def apply(self, image: Assembly, sandbox: "Sandbox", warn: Warn) -> Assembly:
        tree = image.snapshot.tree
        if tree.root.size <= self._limit:
            return image
        from imaginator.engine.disk_usage import largest_directories

        size, excess = format_size(tree.root.size), format_size(tree.root.size - self._limit)
        largest = (
            f"{printable(str(it.name))} ({format_size(it.size)})" for it in largest_directories(tree)[:3]
        )
        raise BuildError(
            f"the image has {size}, which is {excess} over its MaxSize of {format_size(self._limit)}",
            f"the most is in {', '.join(largest)}; FilterLines drops paths",
        )


class WarnOfContent(Pass):
    def __init__(self, accepted_identity: Sequence[str]) -> None:
        self._accepted = accepted_identity

    def apply(self, image: Assembly, sandbox: "Sandbox", warn: Warn) -> Assembly:
        from imaginator.engine.steps.checks.findings import content_warnings
        from imaginator.engine.steps.machine_identity import identity_warnings

        tree = image.snapshot.tree
        for warning in (
            *content_warnings(image.findings, tree),
            *identity_warnings(tree, image.findings, self._accepted),
        ):
            warn(warning)
        if not tree.root.paths:
            hint = 'after a line "!", FilterLines must also match each directory above what it keeps'
            warn(Problem(None, "the image is empty", hint, warning=True))
        return image
