"""The two things that a recipe is made of: steps, whose results are cached, and passes, which always run."""

import abc
import time
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Self

from imaginator.deadline import Deadline
from imaginator.engine.progress.events import PackageChange
from imaginator.errors import Problem
from imaginator.image.editor import TreeEditor
from imaginator.image.record import Package
from imaginator.image.tree import Tree
from imaginator.sandbox.command import Command, NoReplayError, Output
from imaginator.sandbox.snapshots.snapshot import Snapshot

# Steps are also made only for their keys, to tell that an image is current.
if TYPE_CHECKING:
    from imaginator.engine.steps.checks.findings import Finding
    from imaginator.sandbox.sandbox import Sandbox

Warn = Callable[[Problem], None]


class Assembly(NamedTuple):
    """The image as far as the recipe has come."""

    snapshot: Snapshot
    unfiltered: Snapshot | None = None
    """As it was before what does not ship was dropped, once that is done."""
    packages: tuple[Package, ...] = ()
    findings: tuple["Finding", ...] = ()
    scripts_used_sources: bool = False
    """Whether one may have looked at the package indexes."""
    is_confirmed: bool = True
    """False if a script may have missed updates because a source was down."""


class Result(NamedTuple):
    snapshot: Snapshot
    note: Any = None
    """What else the step found out, as JSON values. It is cached with the snapshot."""
    findings: Sequence["Finding"] = ()
    """These are cached too."""
    recording: str | None = None


class Confirmation(NamedTuple):
    """Whether a result that is past the maximum source age is what a rerun would give."""

    confirmed: bool
    note: Any = None
    """If confirmed, the result's new note."""
    updates: tuple[PackageChange, ...] = ()
    """If not, what a rerun would change, where that is known."""
    reason: str = "the repositories did not confirm it"
    """Where it is not."""


class Step(abc.ABC):
    version = 1
    """Raise it with any change to what the step makes of the same inputs."""
    runs_commands = True
    """Only then do the environment, the mounts and the lock count towards its key."""
    only_looks = False
    """It never changes the snapshot."""
    expires = False
    """It may read the network or a mount."""

    def __init__(self, name: str) -> None:
        self.name = name
        """Unique within a stream."""

    @abc.abstractmethod
    def inputs(self) -> object:
        """All that decides its result besides the snapshot and the environment, as `key_of` takes it."""

    def build_files(self) -> str | None:
        """A digest of those that it is lent. A trace can show that a change to them does not matter."""
        return None

    def subject(self, image: Assembly, sandbox: "Sandbox") -> Snapshot | None:
        """The snapshot that it works on. None if it has nothing to do."""
        return image.snapshot

    def reads(self, tree: Tree) -> str:
        """A digest of what it can see of the snapshot. Only a step that `only_looks` may see less."""
        return tree.content_digest.hex()

    @abc.abstractmethod
    def run(self, before: Snapshot, sandbox: "Sandbox", output: Output) -> Result: ...

    def advanced(self, image: Assembly, result: Result) -> Assembly:
        return image if self.only_looks else image._replace(snapshot=result.snapshot)

    def dated(self, first_ran: int) -> Self:
        """The step, knowing when it first ran with these inputs."""
        return self

    def max_age(self, note: Any) -> float | None:
        """The seconds after which it must run again, whatever the sources say."""
        return None

    def follows_sources(self, note: Any) -> bool:
        """Whether its result must be confirmed, or made again, once it is past the maximum source age."""
        return self.expires

    def why_unconfirmable(self, note: Any) -> str | None:
        """Set if the note alone shows that no repository could confirm it."""
        return None

    def fetched_the_same(self, old_note: Any, new_note: Any) -> bool:
        """Whether two runs took the same from outside, so that any difference between them is noise."""
        return False

    def remedy_for_noise(self, old_note: Any, new_note: Any) -> str | None:
        """For a run that differs from the one before. None if that needs no word."""
        return None

    def can_confirm(self, before: Snapshot, old: Result, sandbox: "Sandbox", output: Output) -> bool:
        return False

    def confirm(self, before: Snapshot, old: Result, sandbox: "Sandbox", output: Output) -> Confirmation:
        return Confirmation(confirmed=False)


class RecordedStep(Step):
    """Its work is one command, which can be replayed on another snapshot."""

    @abc.abstractmethod
    def command(self, before: Snapshot, sandbox: "Sandbox", output: Output) -> Command | None:
        """Without package indexes and secrets, so that nothing is fetched. None if it would run none."""

    def after_command(self, snapshot: Snapshot, sandbox: "Sandbox") -> Snapshot:
        return snapshot

    def replay(
        self, before: Snapshot, recordings: Sequence[str], sandbox: "Sandbox", output: Output
    ) -> tuple[str, Snapshot]:
        if (command := self.command(before, sandbox, output)) is None:
            raise NoReplayError("the snapshot before it changed")
        recording, snapshot = sandbox.replay(before, command, recordings)
        return recording, self.after_command(snapshot, sandbox)


class EditStep(Step):
    """Edits the tree in memory, where no path can lead out of the image."""

    runs_commands = False

    @abc.abstractmethod
    def edit(self, editor: TreeEditor, deadline: Deadline) -> None: ...

    def run(self, before: Snapshot, sandbox: "Sandbox", output: Output) -> Result:
        editor = TreeEditor(before.tree, int(time.time()))
        self.edit(editor, sandbox.deadline)
        return Result(sandbox.save(editor.finish(), before))


class Pass(abc.ABC):
    """Quick work of the builder's own. It is done in every build, has no key, and is not reported."""

    @abc.abstractmethod
    def apply(self, image: Assembly, sandbox: "Sandbox", warn: Warn) -> Assembly: ...
