"""Package indexes and downloads, shared between all builds that have the same sources."""

import json
import os
import time
from collections import deque
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from imaginator.deadline import Deadline
from imaginator.engine.cache.keys import key_of
from imaginator.engine.execution.commands import PACKAGER
from imaginator.engine.repositories.cached_files import CachedFiles, Files, files_in
from imaginator.engine.repositories.deb.apt import Apt
from imaginator.engine.repositories.finder import RepositoryFinder
from imaginator.engine.repositories.kind import (
    NoPredictionError,
    Purpose,
    RepositoryKind,
    UnreachableRepositoryError,
    Versions,
    versions_of,
)
from imaginator.engine.repositories.listed_pins import has_version, listed_pins
from imaginator.engine.repositories.listing import list_packages
from imaginator.engine.repositories.outages import Outages, may_lag, outages_after
from imaginator.engine.repositories.rpm.dnf import Dnf
from imaginator.filesystem.locks import locked
from imaginator.filesystem.reading import hash_chunks, read_chunks
from imaginator.image import paths
from imaginator.image.record import NOTHING
from imaginator.image.tree import Tree
from imaginator.sandbox.command import Command, CommandFailedError, InjectedFile, Mount, Output
from imaginator.sandbox.sandbox import CommandResult, Sandbox
from imaginator.sandbox.snapshots.snapshot import Snapshot

KINDS: tuple[RepositoryKind, ...] = (Apt(), Dnf())
_UPGRADE_AND_INSTALL = f'{PACKAGER} upgrade && {{ [ "$#" = 0 ] || {PACKAGER} install "$@"; }}'
_CERTIFICATES = (b"/etc/ssl/certs/ca-certificates.crt", b"/etc/pki/tls/certs/ca-bundle.crt")


class Indexes(NamedTuple):
    directory: Path
    fetched: float
    fingerprint: str | None
    """None if they can change without an update."""
    failure: str | None
    """If set, some are missing or old."""
    outages: Outages = NOTHING
    """The sources that did not answer. Without a `failure`, all of them may lag."""
    certificates: str = ""
    """A digest of those that the update trusted. With others, one that failed may succeed."""


class Repositories:
    """The repositories that one snapshot's sources name."""

    def __init__(
        self,
        kind: RepositoryKind,
        snapshot: Snapshot,
        finder: RepositoryFinder,
        sandbox: Sandbox,
        output: Output,
    ) -> None:
        self.finder = finder
        commands, pins, freshness = finder.commands, finder.pins, finder.freshness
        self.kind = kind
        self.snapshot = snapshot
        self._commands = commands
        self._pins = pins
        self._sandbox = sandbox
        self._cache = sandbox.cache
        self._freshness = freshness
        self._output = output
        source_paths = self._source_paths = list(kind.source_paths(snapshot.tree))
        self.has_sources = bool(source_paths)
        self.sources = self._sources_key(snapshot.tree, source_paths)
        self._index_files = CachedFiles(f"indexes {self.sources}", sandbox.cache, sandbox.scratch)
        self._downloads = CachedFiles(f"downloads {self.sources}", sandbox.cache, sandbox.scratch)

    def fresh_indexes(self) -> Indexes:
        """Fetched during this run, and whole."""
        indexes = self._indexes(
            lambda known: known.failure is None and known.fetched >= self._freshness.started
        )
        if indexes.failure:
            raise UnreachableRepositoryError(
                indexes.failure, "check the network and the sources; offline, raise --max-source-age"
            )
        return indexes

    def indexes_for_script(self, *, this_run: bool = False) -> Indexes | None:
        """A script may be what makes a repository usable, so it runs with whichever indexes can be had."""

        def will_do(known: Indexes) -> bool:
            return known.fetched >= self._freshness.started or (
                not this_run and known.failure is None and self._freshness.holds(known.fetched)
            )

        return self._indexes(will_do) if self.has_sources else None

    def install(self, packages: tuple[str, ...], indexes: Indexes) -> CommandResult:
        """Upgrades, then installs."""
        from imaginator.engine.repositories.downloads import drop_unlisted

        downloads = self._downloads.working_copy()
        drop_unlisted(downloads, files_in(indexes.directory), self.kind)
        command = self.lend(self.install_command(packages), Purpose.INSTALL, indexes)
        mount = Mount(downloads, self.kind.download_directory, writable=True)
        try:
            return self._sandbox.run(
                self.snapshot, command._replace(mounts=(*command.mounts, mount)), self._output
            )
        finally:
            self._keep_downloads(downloads)

    def predict(self, packages: tuple[str, ...], indexes: Indexes) -> Versions:
        """The versions that `install` would leave."""
        command = self.lend(self.install_command(packages), Purpose.SIMULATE, indexes)
        simulation = self._sandbox.capture_output(self.snapshot, command, self._output)
        versions = self.kind.after_simulation(self.installed(self.snapshot), simulation)
        if versions is None:
            raise NoPredictionError("the packager did not say what it would install")
        return versions

    def recent_indexes(self, *, even_failed: bool = False) -> Indexes:
        """Within the maximum source age. An update that failed in an earlier run counts only if asked."""
        return self._indexes(
            lambda known: (
                known.fetched >= self._freshness.started
                or ((even_failed or not known.failure) and self._freshness.holds(known.fetched))
            )
        )

    def survey(self, names: Sequence[str], indexes: Indexes) -> str:
        """The output for the kind's `offers`."""
        command = self._commands.installing(
            self.snapshot.tree, "/bin/sh", "-c", self.kind.survey, "sh", *names
        )
        return self._sandbox.capture_output(
            self.snapshot, self.lend(command, Purpose.SURVEY, indexes), self._output
        )

    def digests(self, versions: Versions, indexes: Indexes) -> dict[str, list[str]]:
        from imaginator.engine.repositories.downloads import listed_digests

        return listed_digests(versions, files_in(indexes.directory), self.kind)

    def installed(self, snapshot: Snapshot) -> Versions:
        packages = self.kind.packages(snapshot.tree, self._sandbox.scratch.new_directory())
        return versions_of(packages or list_packages(snapshot, self._commands, self._sandbox, self._output))

    def _sources_key(self, tree: Tree, source_paths: list[bytes]) -> str:
        script = tree.read(PACKAGER.encode()) or self._commands.packager_script
        contents = [entry and (entry.content or entry.digest) for entry in map(tree.find, source_paths)]
        variables = {k: v for k, v in self._commands.environment.items() if os.fsencode(k) in script}
        mounts = [mount.target for mount in self._commands.mounts]
        return key_of([script, contents, variables, mounts])

    def install_command(self, packages: tuple[str, ...]) -> Command:
        argv = ("/bin/sh", "-c", _UPGRADE_AND_INSTALL, "sh", *packages)
        return self._commands.installing(self.snapshot.tree, *argv)

    def lend(self, command: Command, purpose: Purpose, indexes: Indexes | None) -> Command:
        folder = self.kind.index_directory
        files = files_in(indexes.directory) if indexes else {}
        injected = [InjectedFile(paths.join(folder, os.fsencode(name)), file) for name, file in files.items()]
        settings = self.kind.settings(self.snapshot.tree, purpose, self._pins_for(purpose))
        return command._replace(
            injected=(*command.injected, *injected),
            stand_ins=(*command.stand_ins, *settings),
            unkept=(*command.unkept, folder),
            derived={folder: tuple(self._source_paths)},
        )

    def _pins_for(self, purpose: Purpose) -> Versions | None:
        if purpose is Purpose.SURVEY:
            return None
        if (
            self._pins is not None
            or purpose is Purpose.UPDATE
            or not any(map(has_version, self.finder.listed))
        ):
            return self._pins
        return listed_pins(self.finder.listed, self.installed(self.snapshot)) or None

    def _indexes(self, will_do: Callable[[Indexes], bool]) -> Indexes:
        known = self._known_indexes()
        if known and self._applies(known) and will_do(known):
            return known
        # 256 lock files serve all sources, so that they cannot pile up.
        with locked(self._cache.path / f"update-{self.sources[:2]}.lock", self._sandbox.deadline):
            known = self._known_indexes()
            return known if known and self._applies(known) and will_do(known) else self._update(known)

    def _known_indexes(self) -> Indexes | None:
        found = self._index_files.find()
        indexes = found and Indexes(found[0], *json.loads(found[1]))
        return self._excused(indexes) if indexes and indexes.fetched <= time.time() else None

    def _applies(self, known: Indexes) -> bool:
        return not known.failure or known.certificates == self._certificates()

    def _certificates(self) -> str:
        return key_of([entry and entry.digest for entry in map(self.snapshot.tree.find, _CERTIFICATES)])

    def _excused(self, indexes: Indexes) -> Indexes:
        is_excused = may_lag(indexes.outages, self.finder.source_lag, time.time())
        return indexes._replace(failure=None) if is_excused else indexes

    def _update(self, known: Indexes | None) -> Indexes:
        started, folder = time.time(), self._index_files.working_copy()
        lines: deque[str] = deque(maxlen=1000)
        failure = self._fetch_into(folder, lines)
        if failure and self.kind.distrusts_cache(lines):
            empty = self._sandbox.scratch.new_directory(0o755)
            if not self._fetch_into(empty, deque(maxlen=0)):
                folder, failure = empty, None
        for pause in self.kind.retry_pauses:
            if failure:
                self._output(f"{failure}: trying again in {pause}s")
                self._sandbox.deadline.sleep(pause)
                lines.clear()
                failure = self._fetch_into(folder, lines)
        files = {name: file for name, file in files_in(folder).items() if self.kind.is_index(name)}
        # The last release noted a failure without its sources.
        before = (
            (known.outages, known.fetched) if known and (known.outages or not known.failure) else ({}, None)
        )
        outages = outages_after(self.kind.unreachable(lines), *before) if failure else {}
        note = (started, self._fingerprint(files), failure, outages, self._certificates())
        return self._excused(Indexes(self._index_files.keep(files, json.dumps(note).encode()), *note))

    def _fetch_into(self, folder: Path, lines: deque[str]) -> str | None:
        """Returns what went wrong, if anything did. The output is added to `lines`."""

        def output(line: str) -> None:
            lines.append(line)
            self._output(line)

        command = self._commands.changing(self.snapshot.tree, PACKAGER, "update", network=True, mounts=True)
        command = self.lend(command, Purpose.UPDATE, None)
        command = command._replace(mounts=(*command.mounts, Mount(folder, self.kind.index_directory, True)))
        try:
            self._sandbox.run_and_discard(self.snapshot, command, output, self._sandbox.deadline)
        except CommandFailedError as error:
            names = ", ".join(self.kind.unreachable(lines))
            return f"cannot fetch the repository {names}" if names else f"the packager's update {error}"
        return None

    def _fingerprint(self, indexes: Files) -> str | None:
        telling = {name: file for name, file in indexes.items() if self.kind.shows_changes(name)}
        # The index of a repository that is a folder may be a link into it. An update may also do nothing.
        if not telling or any(file.is_symlink() for file in indexes.values()):
            return None
        return key_of({name: hash_chunks(read_chunks(file)) for name, file in telling.items()})

    def _keep_downloads(self, folder: Path) -> None:
        """One file for each package: the one that arrived last, here or in a parallel build."""
        with locked(self._cache.path / "downloads.lock", Deadline()):
            known = self._downloads.files()
            # The others are still links to the cache's files.
            arrived = {name: file for name, file in files_in(folder).items() if file.lstat().st_nlink == 1}
            slots = {self.kind.download_slot(n): (n, file) for n, file in [*known.items(), *arrived.items()]}
            slots.pop(None, None)
            if (kept := dict(slots.values())).keys() & arrived.keys():
                self._downloads.keep(kept)
