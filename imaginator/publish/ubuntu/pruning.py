"""The removal policy, and how a region carries it out. Each stage changes the catalogue last, for reruns."""

import datetime
import functools
import hashlib
from collections.abc import Iterable
from typing import NamedTuple

from imaginator.publish.request import Action, PublishError, PublishFailure, Retirement
from imaginator.publish.storage.notes import record_removals
from imaginator.publish.storage.release_storage import ReleaseStorage
from imaginator.publish.ubuntu.catalogue import CatalogueContents, CopyState, RegionCopy
from imaginator.publish.ubuntu.manifests import MANIFEST, MARKER, BuildManifest
from imaginator.publish.ubuntu.names import Class, ImageName, Series
from imaginator.publish.ubuntu.options import Policy
from imaginator.publish.ubuntu.target import UbuntuTarget, attempt


class Held(NamedTuple):
    """A build of which a region has something."""

    name: ImageName
    is_whole: bool = True
    unpublished: datetime.date | None = None
    """The date in its marker."""


class RemovalDecision(NamedTuple):
    unpublish: list[ImageName]
    delete: list[ImageName]


def judge(builds: Iterable[Held], today: datetime.date, policy: Policy) -> RemovalDecision:
    """Milestones and releases are never named, nor the latest dailies of a series."""
    passing = sorted(build for build in builds if build.name.kind in (Class.TESTING, Class.SANDBOX))
    by_series: dict[Series, list[Held]] = {}
    for build in passing:
        by_series.setdefault(build.name.series, []).append(build)
    verdict = RemovalDecision([], [])
    for name, is_whole, unpublished in passing:
        # A run of failed uploads must not push out the last good builds, but must not pile up either.
        newer = sum(
            other.name.serial > name.serial and (other.is_whole or not is_whole)
            for other in by_series[name.series]
        )
        if name.kind is Class.TESTING and newer < policy.public_builds:
            continue
        if unpublished is None:
            verdict.unpublish.append(name)
        elif (today - unpublished).days >= policy.private_days:
            verdict.delete.append(name)
    return verdict


class Pruning:
    def __init__(self, place: UbuntuTarget, region: str) -> None:
        self._place, self._region = place, region
        self._request, self._policy, self._today = (
            place.request,
            place.options.policy,
            place.request.now().date(),
        )

    def run(self, contents: CatalogueContents) -> list[Retirement | PublishFailure]:
        copies = {manifest.name: (manifest, copy) for manifest, copy in contents.in_region(self._region)}
        results: list[Retirement | PublishFailure] = []
        held, half_gone = [], []
        for name, (manifest, copy) in copies.items():
            if name.kind not in (Class.TESTING, Class.SANDBOX):
                continue
            if copy.state is CopyState.REMOVING:
                half_gone.append(name)
                continue
            found = attempt(self._region, functools.partial(self._held, manifest, copy))
            if isinstance(found, PublishFailure):
                results.append(found)
            else:
                held.append(found)
        verdict = judge(held, self._today, self._policy)
        for stage, names in (
            (self._unpublish, verdict.unpublish),
            (self._delete, half_gone + verdict.delete),
        ):
            for name in names:
                results.append(attempt(f"{name} in {self._region}", functools.partial(stage, *copies[name])))
        if not self._request.dry_run and (
            failure := attempt(self._region, lambda: self._drop_uploads(contents))
        ):
            results.append(failure)
        return results

    def _drop_uploads(self, contents: CatalogueContents) -> None:
        names: dict[ReleaseStorage, list[str]] = {}
        for manifest, _ in contents.in_region(self._region):
            for part in manifest.files:
                storage, name = self._place.buckets.at(manifest.path(part, self._region), self._region)
                names.setdefault(storage, []).append(name)
        for storage in filter(self._place.buckets.exists, names):
            storage.drop_uploads(names[storage])

    def _held(self, manifest: BuildManifest, copy: RegionCopy) -> Held:
        is_marked = copy.state is CopyState.UNPUBLISHED or manifest.name.kind is Class.SANDBOX
        return Held(
            manifest.name, copy.state is CopyState.WHOLE, self._marked_on(manifest) if is_marked else None
        )

    def _marked_on(self, manifest: BuildManifest) -> datetime.date | None:
        storage, name = self._place.buckets.at(manifest.beside_disk(MARKER, self._region), self._region)
        if not self._place.buckets.exists(storage) or (marker := storage.get(name)) is None:
            return None
        try:
            return datetime.date.fromisoformat(marker.decode("utf-8-sig").strip())
        except ValueError:
            hint = "write one as YYYY-MM-DD, or remove the file to start the days again"
            raise PublishError(f"{storage.location(name)} holds no date", hint) from None

    def _unpublish(self, manifest: BuildManifest, copy: RegionCopy) -> Retirement:
        reason = f"not among the latest {self._policy.public_builds}"
        if manifest.name.kind is Class.SANDBOX:
            reason = "a sandbox build without a marker"
        retirement = self._retirement(manifest, copy, Action.UNPUBLISHED, reason)
        if self._request.dry_run:
            return retirement
        for account in copy.amis:
            self._place.ami(manifest, account, self._region).make_private()
        for path in self._own_files(manifest, CopyState.BEGUN, CopyState.WHOLE):
            storage, name = self._place.buckets.at(path, self._region)
            storage.set_public(name, False)
        storage, name = self._place.buckets.at(manifest.beside_disk(MARKER, self._region), self._region)
        self._place.buckets.prepare(storage)
        storage.write(name, f"{self._today}\n".encode())
        record_removals(self._place.buckets.own, self._request, [retirement])
        self._enter(manifest, CopyState.UNPUBLISHED)
        return retirement

    def _delete(self, manifest: BuildManifest, copy: RegionCopy) -> Retirement:
        reason = f"private for {self._policy.private_days} days or more"
        retirement = self._retirement(manifest, copy, Action.REMOVED, reason)
        if self._request.dry_run:
            return retirement
        amis = [self._place.ami(manifest, account, self._region) for account in copy.amis]
        if copy.state is not CopyState.REMOVING:
            record_removals(self._place.buckets.own, self._request, [retirement])
            self._enter(manifest, CopyState.REMOVING)
        for ami in amis:
            ami.delete()
        files = self._own_files(manifest, CopyState.BEGUN, CopyState.WHOLE, CopyState.UNPUBLISHED)
        for path in (*files, manifest.beside_disk(MARKER, self._region)):
            storage, name = self._place.buckets.at(path, self._region)
            storage.delete([name])
        self._place.catalogue.change_copy(manifest.name, self._region, lambda _: None)
        return retirement

    def _own_files(self, manifest: BuildManifest, *sharing: CopyState) -> list[str]:
        """Those that hold what was published, and that no other build in one of these states uses."""
        region, buckets = self._region, self._place.buckets
        digests = {manifest.beside_disk(MANIFEST, region): hashlib.sha256(manifest.published()).hexdigest()}
        digests |= {manifest.path(part, region): file.sha256 for part, file in manifest.files.items()}
        ours = []
        for path, digest in digests.items():
            storage, name = buckets.at(path, region)
            if buckets.exists(storage) and storage.sha256(name) == digest:
                ours.append(path)
        # Read last, to see a publisher who has begun meanwhile.
        shared = {
            other.path(part, region)
            for other, copy in self._place.catalogue.read().in_region(region)
            if other.name != manifest.name and copy.state in sharing
            for part in other.files
        }
        return [path for path in ours if path not in shared]

    def _enter(self, manifest: BuildManifest, state: CopyState) -> None:
        self._place.catalogue.change_copy(
            manifest.name, self._region, lambda copy: copy._replace(state=state)
        )

    def _retirement(
        self, manifest: BuildManifest, copy: RegionCopy, action: Action, reason: str
    ) -> Retirement:
        amis = {account: ami for account, ami in copy.amis.items() if ami}
        disk = self._place.buckets.location(manifest.path("disk", self._region))
        details = {"region": self._region, "amis": amis}
        return Retirement(
            str(manifest.name), action, f"{reason} in {self._region}", (disk, *amis.values()), details
        )
