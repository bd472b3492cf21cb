"""Updates, upgrades and installs packages, and confirms an earlier result against the repositories."""

from typing import TYPE_CHECKING, Any, NamedTuple

from imaginator.engine.execution.commands import PACKAGER
from imaginator.engine.progress.events import PackageChange, package_changes
from imaginator.engine.repositories.finder import RepositoryFinder
from imaginator.engine.repositories.kind import NoPredictionError, Purpose, Versions, versions_of
from imaginator.engine.repositories.listing import list_packages
from imaginator.engine.steps.step import Confirmation, RecordedStep, Result
from imaginator.sandbox.command import Command, CommandFailedError, Output
from imaginator.sandbox.snapshots.snapshot import Snapshot

if TYPE_CHECKING:
    from imaginator.engine.repositories.index_cache import Repositories
    from imaginator.sandbox.sandbox import Sandbox

_ALL_THREE = f'{PACKAGER} update && {PACKAGER} upgrade && {{ [ "$#" = 0 ] || {PACKAGER} install "$@"; }}'


class InstallNote(NamedTuple):
    fingerprint: str | None
    """Of the indexes that are known to lead to the step's result."""
    digests: dict[str, list[str]]
    """Of the packages that it installed. A repository may publish a new file under an old version."""

    @classmethod
    def of(cls, note: Any) -> "InstallNote":
        match note:
            case [str() | None as fingerprint, dict(digests)] if all(
                isinstance(it, list) for it in digests.values()
            ):
                return cls(fingerprint, digests)
        return cls(note if isinstance(note, str) else None, {})  # An older release's.


class InstallPackages(RecordedStep):
    """Its note is an `InstallNote`."""

    expires = True

    def __init__(
        self, packages: tuple[str, ...], repositories: RepositoryFinder, name: str = "install packages"
    ) -> None:
        super().__init__(name)
        self._repositories, self._commands = repositories, repositories.commands
        self._packages = packages

    def inputs(self) -> object:
        inherited = [line for line in self._repositories.listed if line not in self._packages]
        return (
            (self._packages, inherited) if inherited and self._repositories.pins is None else self._packages
        )

    def command(self, before: Snapshot, sandbox: "Sandbox", output: Output) -> Command:
        if repositories := self._repositories.find(before, sandbox, output):
            return repositories.lend(repositories.install_command(self._packages), Purpose.INSTALL, None)
        return self._commands.installing(before.tree, "/bin/sh", "-c", _ALL_THREE, "sh", *self._packages)

    def run(self, before: Snapshot, sandbox: "Sandbox", output: Output) -> Result:
        from imaginator.engine.steps.checks.findings import conduct_findings

        if repositories := self._repositories.find(before, sandbox, output):
            indexes = repositories.fresh_indexes()
            done = repositories.install(self._packages, indexes)
            added = repositories.installed(done.snapshot).items() - repositories.installed(before).items()
            note = [indexes.fingerprint, repositories.digests(dict(sorted(added)), indexes)]
        else:
            done, note = sandbox.run(before, self.command(before, sandbox, output), output), None
        return Result(
            done.snapshot,
            note,
            conduct_findings(before.tree, done, self._commands.proxy_ports),
            done.recording,
        )

    def can_confirm(self, before: Snapshot, old: Result, sandbox: "Sandbox", output: Output) -> bool:
        return self._repositories.find(before, sandbox, output) is not None

    def confirm(self, before: Snapshot, old: Result, sandbox: "Sandbox", output: Output) -> Confirmation:
        repositories = self._repositories.find(before, sandbox, output)
        if repositories is None:
            return Confirmation(False)
        pins = self._repositories.pins
        if pins is not None and self._listed(old.snapshot, sandbox, output).items() <= pins.items():
            return Confirmation(True, old.note)
        return confirm_versions(repositories, self._packages, old)

    def _listed(self, snapshot: Snapshot, sandbox: "Sandbox", output: Output) -> Versions:
        """As a lock has them: a packager type may list in a form of its own."""
        return versions_of(list_packages(snapshot, self._commands, sandbox, output))


class InstallLocked(InstallPackages):
    """Brings a bootstrap root, whose command knows nothing of the lock, to the locked versions."""

    def __init__(self, repositories: RepositoryFinder) -> None:
        super().__init__((), repositories, "install locked versions")

    def run(self, before: Snapshot, sandbox: "Sandbox", output: Output) -> Result:
        repositories, pins = self._repositories.find(before, sandbox, output), self._repositories.pins or {}
        if repositories is None or (installed := self._listed(before, sandbox, output)) == pins:
            return Result(before)
        missing = tuple(name for name in pins if name not in installed)
        return Result(repositories.install(missing, repositories.fresh_indexes()).snapshot)


def confirm_versions(repositories: "Repositories", packages: tuple[str, ...], old: Result) -> Confirmation:
    """Whether installing `packages` now would leave the versions that `old` has."""
    indexes, (fingerprint, then) = repositories.fresh_indexes(), InstallNote.of(old.note)
    if indexes.fingerprint and indexes.fingerprint == fingerprint:
        return Confirmation(True, old.note)
    try:
        predicted = repositories.predict(packages, indexes)
    except (CommandFailedError, NoPredictionError):
        return Confirmation(False)  # The rerun will say why.
    updates = package_changes(repositories.installed(old.snapshot), predicted)
    if not updates:
        now = repositories.digests({name: predicted[name] for name in then if name in predicted}, indexes)
        updates = tuple(
            PackageChange(name, predicted[name], f"{predicted[name]} (published again)")
            for name, digests in now.items()
            if not any(digest in then[name] for digest in digests)
        )
    return Confirmation(not updates, [indexes.fingerprint, then], updates)
