"""Gives files that have not changed the mtimes that they have in the stream's previous image."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from imaginator.engine.steps.step import Assembly, Pass, Warn
from imaginator.errors import Problem, StoreError
from imaginator.image.filter import PathFilter
from imaginator.image.record import Record
from imaginator.store.store import Store

if TYPE_CHECKING:
    from imaginator.sandbox.sandbox import Sandbox


class CopyMtimes(Pass):
    def __init__(self, store: Store, previous: Record, exceptions: Sequence[str]) -> None:
        self._store, self._previous, self._exceptions = store, previous, exceptions

    def apply(self, image: Assembly, sandbox: "Sandbox", warn: Warn) -> Assembly:
        from imaginator.engine.execution.mtimes import copy_mtimes

        try:
            older = self._store.tree(self._previous)
            tree = copy_mtimes(older, image.snapshot.tree, PathFilter(self._exceptions))
        except StoreError as error:
            message = f"no mtimes are copied from {self._previous.name}: {error.message}"
            warn(Problem(None, message, error.hint, warning=True))
            return image
        return image._replace(snapshot=sandbox.save(tree, image.snapshot))
