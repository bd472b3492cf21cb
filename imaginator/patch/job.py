"""All that one run works with, once its root is locked and its image is chosen."""

import contextlib
import functools
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from imaginator import __version__
from imaginator.deadline import Deadline
from imaginator.image.record import Record
from imaginator.image.tree import Tree
from imaginator.patch.content.image_source import Directories, ImageSource
from imaginator.patch.errors import PatchError
from imaginator.patch.fleet import machine_id
from imaginator.patch.plan.scan_cache import ScanCache, SealedDirectory, is_intact
from imaginator.patch.report import PatchReport, PatchRequest
from imaginator.patch.root import PatchRoot, Scope
from imaginator.patch.settings import PatchSettings
from imaginator.patch.workspace import PatchState, Workspace, is_image
from imaginator.progress import Progress
from imaginator.store.journals.following import Follower
from imaginator.store.store import Store

if TYPE_CHECKING:
    from imaginator.patch.content.computed import Computed


class PatchJob:
    def __init__(
        self,
        request: PatchRequest,
        root: PatchRoot,
        workspace: Workspace,
        state: PatchState,
        store: Store,
        cache_directory: Path,
        settings: PatchSettings,
        progress: Progress,
        deadline: Deadline,
    ) -> None:
        self.request, self.root, self.workspace, self.state = request, root, workspace, state
        self.settings, self.progress, self.deadline = settings, progress, deadline
        cache = cache_directory.absolute() / "patch"
        with contextlib.suppress(OSError):
            cache_directory.mkdir(0o700, parents=True, exist_ok=True)
            cache.mkdir(0o700, exist_ok=True)
        self.own_data = [store.path, cache_directory.absolute()]
        remote = None
        if request.pull_from is not None:
            from imaginator.store.remotes.backends.kinds import open_remote

            remote = open_remote(request.pull_from, settings.dominator).working(progress, deadline)
            self.own_data += _folder_of(remote.url)
            if request.trust:
                from imaginator.export.provenance.remote_keys import trust_in

                self.own_data += [key.absolute() for key in request.trust]
                remote.trust = trust_in(request.trust, workspace.trusted(), remembers=not request.dry_run)
        self.image_source = ImageSource(store, remote, cache, workspace, state, deadline)
        if remote and remote.is_imageserver:
            from imaginator.patch.content.imageserver_source import ImageServerSource

            source = self.image_source = ImageServerSource(
                store, remote, cache, workspace, state, deadline, root
            )
            self.settings = settings._replace(files=(*settings.files, *source.credential_files))
        if "@" in (request.image or ""):
            has = state.target or state.image
            self.image_source.follower = Follower(machine_id(root, settings), has.name if has else None)
        self.record = self._choose_image()
        self.is_rollback = request.image is None
        self.restoring = (state.restoring if state.rolling_back else state.displaced) * self.is_rollback
        """The batches of the quarantine that this run puts back."""
        self.scope = Scope(root, self.record)
        self.cache = ScanCache(cache, root)

    @functools.cached_property
    def arch(self) -> str | None:
        """The root's, where it is known."""
        if self.state.image is None and self.root.is_this_machine:
            from imaginator.manifest.names import host_arch

            return host_arch()
        return self.state.image.arch if self.state.image else None

    @functools.cached_property
    def directories(self) -> Directories:
        return self.image_source.directories(self.record)

    @functools.cached_property
    def tree(self) -> Tree:
        return Tree(self.record.root, self.directories)

    @functools.cached_property
    def computed(self) -> "Computed | None":
        if not self.record.computed_files:
            return None
        from imaginator.patch.content.computed import compute_files

        computed = compute_files(self.record, self.tree, self.scope, self.root, self.settings)
        self.scope.unanswered = computed.failures.keys()
        return computed

    @property
    def is_held(self) -> bool:
        """The image was rolled back here, and only a stream or a channel leads to it."""
        is_asked = self.request.force or self.request.image in (None, self.record.name)
        return self.record.name in self.state.rejected and not is_asked

    def report(self, left_alone: dict[bytes, str]) -> PatchReport:
        """Of a root that needs no change."""
        old, previous = self.state.image, self.state.before(self.record)
        return PatchReport(
            self.root.path,
            self.record.name,
            old.name if old and is_image(old) else None,
            previous.name if previous else None,
            left_alone=left_alone,
            received_bytes=self.image_source.received,
            new_kernel=self.state.trial_kernel,
            unfinished=self.state.is_unfinished,
            failures=[*self.computed.failures.values()] if self.computed else [],
        )

    def sealed_report(self) -> PatchReport | None:
        """If the root is just as it was when it was last found equal to this image."""
        key, seal, left_alone = self.cache.read("seal") or (None, [], {})
        if (
            not self.is_rollback
            and key == self._seal_key()
            and is_intact(self.root, [*map(SealedDirectory._make, seal)], self.scope.ignores)
        ):
            return self.report(left_alone)
        return None

    def save_seal(self, seal: list[SealedDirectory], left_alone: dict[bytes, str]) -> None:
        if not self.is_rollback:
            self.cache.write("seal", (self._seal_key(), [*map(tuple, seal)], left_alone))

    def _seal_key(self) -> object:
        """All but the root's files that a scan depends on."""
        entries, failures = (self.computed.entries, self.computed.failures) if self.computed else ({}, {})
        own = [Path(sys.prefix), *self.own_data, *self.settings.needed_files]
        return (
            __version__,
            self.record.digest,
            self.record.filter,
            self.settings.strict,
            (os.uname().release, self.state.fallback_kernel),
            [record and record.digest for record in (self.state.image, self.state.target)],
            {path: entry.digest for path, entry in entries.items()},
            set(failures),
            self.scope.mounts,
            [os.path.abspath(path) for path in own],
        )

    def _choose_image(self) -> Record:
        if self.request.image is not None:
            return self.image_source.find(self.request.image, self.arch, self.progress)
        if record := self.state.rollback_target():
            return record
        raise PatchError(
            f"{self.root.path} remembers no earlier image",
            "name the image to return to in place of --rollback",
        )


def _folder_of(url: str) -> list[Path]:
    """That of a remote which is a directory."""
    return [Path(url)] if os.path.isdir(url) else []
