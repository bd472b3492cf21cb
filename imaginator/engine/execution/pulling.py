"""Takes an image from a remote in place of building it. One that is past its age is then confirmed here."""

import contextlib
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from imaginator.deadline import Deadline
from imaginator.engine.execution.job import Job
from imaginator.engine.graph.remote_parents import open_trusted
from imaginator.engine.progress.events import (
    Listener,
    ProblemFound,
    Status,
    StepFinished,
    StepStarted,
    StreamStarted,
)
from imaginator.errors import ImageNotFoundError, Problem, StoreError
from imaginator.image.record import Record
from imaginator.progress import silent
from imaginator.store.names import Stamp, key_and_stamp
from imaginator.store.remotes.pull.decisions import take_listed_decisions
from imaginator.store.remotes.pull.pulling import pull
from imaginator.store.store import Store


class Puller:
    def __init__(
        self,
        url: str,
        keys: Sequence[Path],
        store: Store,
        emit: Listener,
        dominator: Mapping[str, str],
        *,
        only_looks: bool = False,
    ) -> None:
        self._only_looks = only_looks
        self._remote, self._store, self._emit = open_trusted(url, keys, store, dominator), store, emit

    def find(self, job: Job, deadline: Deadline) -> Record | None:
        """The remote's image for the job's inputs, however old. A remote that fails costs a warning.

        It is asked even if the store has a current image: the remote's children are built on the remote's
        parents, so they are current only on those.
        """
        node, ours = job.node, job.earlier.previous
        if not job.request.use_cache or job.request.check_cache:
            return None
        with self._tolerating(node.label):
            remote = self._remote.working(silent, deadline)
            theirs = remote.newest_for(node.name, node.variant, job.inputs)
            if theirs is None:
                remote.check_exists()
            elif not self._only_looks:
                take_listed_decisions(self._store, remote, node.name)
            if theirs is None or theirs.inputs != job.inputs:
                return None
            is_fresh = job.freshness.holds(theirs.confirmed)
            is_behind = ours and (_stamp(ours), ours.confirmed) >= (_stamp(theirs), theirs.confirmed)
            if not is_fresh and (is_behind or job.reason_for_work() is None):
                return None
            newest = self._store.newest(node.name)
            # The stream's name would not mean it.
            return None if node.is_requested and newest and _stamp(newest) > _stamp(theirs) else theirs
        return None

    def take(
        self, job: Job, theirs: Record, store: Store, deadline: Deadline
    ) -> tuple[Record, Status] | None:
        with contextlib.suppress(ImageNotFoundError):
            ours = store.find(theirs.name)
            if ours == theirs and store.has_log(ours) and store.has_tree(ours, deadline):
                return ours, Status.CURRENT
        label, step, started = job.node.label, f"pull {theirs.name}", time.monotonic()
        is_fresh = job.freshness.holds(theirs.confirmed)
        with self._tolerating(label):
            self._emit(
                StreamStarted(
                    label, f"{self._remote} has {'a current image' if is_fresh else 'an image to confirm'}"
                )
            )
            self._emit(
                StepStarted(label, step, "it is current there" if is_fresh else "its inputs are the same")
            )
            transfer = pull(store, self._remote, [theirs.name], silent, deadline)
            self._emit(StepFinished(label, step, time.monotonic() - started))
            return store.find(
                theirs.name
            ), Status.PULLED if theirs.name in transfer.copied else Status.CURRENT
        return None

    @contextlib.contextmanager
    def _tolerating(self, label: str) -> Iterator[None]:
        try:
            yield
        except StoreError as error:
            message = f"nothing is taken from {self._remote}: {error.message}"
            self._emit(ProblemFound(Problem(None, message, error.hint, warning=True), label))


def _stamp(image: Record) -> Stamp:
    return key_and_stamp(image.name)[1]
