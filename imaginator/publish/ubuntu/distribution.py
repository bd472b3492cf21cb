"""Brings a build that the catalogue has into regions and accounts. Each step is skipped where it is done."""

import threading
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import zstandard

from imaginator.errors import ExportError
from imaginator.export import formats
from imaginator.export.compression import compressing
from imaginator.export.request import ExportedImage, ExportOptions, ExportRequest
from imaginator.filesystem.writing import write_sparse
from imaginator.image.entry import Entry
from imaginator.image.objects import CHUNK_SIZE
from imaginator.progress import Notice
from imaginator.publish.artifacts import Artifact, artifact_at, chunks_of
from imaginator.publish.request import PublishError, PublishFailure, Release, ReleaseStatus
from imaginator.publish.storage.release_storage import Creation
from imaginator.publish.ubuntu.catalogue import CataloguedBuild, CopyState, RegionCopy
from imaginator.publish.ubuntu.ec2.blocks import Blocks, blocks_of
from imaginator.publish.ubuntu.manifests import MANIFEST, MARKER
from imaginator.publish.ubuntu.names import Class
from imaginator.publish.ubuntu.target import UbuntuTarget, attempt

if TYPE_CHECKING:
    from imaginator.publish.ubuntu.ec2.amis import FoundAmi


class BuildFiles:
    """Threads may share one."""

    def __init__(self, place: UbuntuTarget, folder: Path) -> None:
        self.holders: Sequence[CataloguedBuild] = ()
        """The builds that have the same files."""
        self.files: dict[str, Artifact] = {}
        self._place, self._deadline, self._folder = place, place.request.deadline, folder
        self._raw = folder / "disk.raw"
        self._blocks: Blocks | None = None
        self._lock = threading.RLock()

    def copy_out(self, part: str, image: ExportedImage, entry: Entry) -> None:
        with (self._folder / part).open("wb") as file:
            file.writelines(self._deadline.checked(image.tree.stream(entry)))
        self.files[part] = artifact_at(self._folder / part, self._deadline)

    def make_disk(self, image: ExportedImage) -> None:
        options = ExportOptions(size=self._place.options.disk_size)
        try:
            formats.write(ExportRequest(image, self._raw, self._deadline, options), "raw")
        except ExportError as error:
            raise ExportError(
                error.message, error.hint and error.hint.replace("--size", "DiskSize")
            ) from error
        packed = self._folder / "disk"
        with packed.open("wb") as file, compressing("zstd", file.write) as write:
            for chunk in chunks_of(self._raw, self._deadline):
                write(chunk)
        self.files["disk"] = artifact_at(packed, self._deadline)

    def file(self, part: str) -> Artifact:
        with self._lock:
            if part not in self.files:
                self.files[part] = self._fetched(part)
            return self.files[part]

    def blocks(self) -> Blocks:
        with self._lock:
            if self._blocks is None:
                if not self._raw.exists():
                    self._unpack()
                self._blocks = blocks_of(self._raw, self._deadline)
            return self._blocks

    def _unpack(self) -> None:
        # Under another name, so that the next region does not take half a disk for a whole one.
        unfinished = self._folder / "unpacking"
        unfinished.unlink(missing_ok=True)
        with zstandard.open(self.file("disk").path, "rb") as disk:
            write_sparse(bytes(unfinished), self._deadline.checked(iter(lambda: disk.read(CHUNK_SIZE), b"")))
        unfinished.rename(self._raw)

    def _fetched(self, part: str) -> Artifact:
        faults = []
        for manifest, copies in self.holders:
            for region in copies:
                try:
                    storage, name = self._place.buckets.at(manifest.path(part, region), region)
                    fetched = storage.download(name, self._folder / part)
                except PublishError as error:
                    faults.append(error.message)
                    continue
                if fetched.sha256 == manifest.files[part].sha256:
                    return fetched
                faults.append(f"{storage.location(name)} is not what was published")
        raise PublishError(f"no region has the {part}: {'; '.join(faults[:3])}", "restore it from a backup")


def spread(
    place: UbuntuTarget,
    build: CataloguedBuild,
    build_files: BuildFiles,
    regions: tuple[str, ...],
    source: str,
) -> Iterator[Release | PublishFailure]:
    """Yields the release if any region has it, then the failures."""
    shipments = [_Shipment(place, build, build_files, region) for region in regions]
    place.side_by_side(_Shipment.run, shipments)
    manifest, failures = build.manifest, [failure for each in shipments for failure in each.failures]
    if not place.request.dry_run and (failure := attempt("the index", place.write_indexes)):
        failures.append(failure)
    if done := [shipment for shipment in shipments if not shipment.failures]:
        disks = [place.buckets.location(manifest.path("disk", each.region)) for each in done]
        offer = CataloguedBuild(
            manifest, {each.region: RegionCopy(CopyState.WHOLE, each.amis) for each in done}
        ).offer()
        digest = manifest.files["disk"].sha256
        yield Release(
            (source,),
            (str(manifest.name), *disks, *offer.ami_lines()),
            ReleaseStatus.PUBLISHED if any(each.has_changed for each in done) else ReleaseStatus.UNCHANGED,
            digest and f"sha256:{digest}",
            sum(each.sent for each in shipments),
            {"name": str(manifest.name), "regions": offer.to_json()},
        )
    yield from failures


class _Made(NamedTuple):
    account: str
    ami: "FoundAmi | None"
    sent: int = 0


class _Shipment:
    """A build on its way into one region. It turns public only when all of it is there."""

    def __init__(
        self, place: UbuntuTarget, build: CataloguedBuild, build_files: BuildFiles, region: str
    ) -> None:
        self.region, self.has_changed, self.sent = region, False, 0
        self.failures: list[PublishFailure] = []
        self._copy = build.copies.get(region, RegionCopy(CopyState.BEGUN, {}))
        self.amis = dict(self._copy.amis)
        self._place, self._manifest, self._build_files = place, build.manifest, build_files
        self._is_public = build.manifest.name.kind is not Class.SANDBOX
        self._dry_run = place.request.dry_run

    def run(self) -> None:
        if self._copy.state in (CopyState.UNPUBLISHED, CopyState.REMOVING):
            self._place.request.progress(Notice(f"{self._manifest.name} stays unpublished in {self.region}"))
        elif failure := attempt(self.region, self._ship):
            self.failures.append(failure)

    def _ship(self) -> None:
        self.has_changed = self._copy.state is CopyState.BEGUN
        has_amis = self.region in self._place.options.ami_regions
        accounts = self._place.accounts(self.region) if has_amis else {}
        for part, file in self._manifest.files.items():
            if self._lacks(path := self._manifest.path(part, self.region), file.sha256) and not self._dry_run:
                self._create(path, self._build_files.file(part))
                self.sent += file.size
        made = self._without_failures(self._place.side_by_side(self._try_ami, accounts))
        self.sent += sum(each.sent for each in made)
        for account, ami, _ in made:
            self.has_changed |= ami is None or ami.id != self.amis.get(account)
            self.amis[account] = ami.id if ami else ""
        if not self.failures:
            self._without_failures(self._place.side_by_side(self._try_opening, made))
        if not self.failures and not self._dry_run:
            self._finish()

    def _finish(self) -> None:
        if not self._is_public:
            storage, name = self._place.buckets.at(
                self._manifest.beside_disk(MARKER, self.region), self.region
            )
            storage.create(name, f"{self._place.request.now().date()}\n".encode())
        path = self._manifest.beside_disk(MANIFEST, self.region)
        self.has_changed |= self._create(path, self._manifest.published()) is Creation.NEW
        self._place.catalogue.change_copy(
            self._manifest.name,
            self.region,
            lambda copy: RegionCopy(
                CopyState.WHOLE if copy.state is CopyState.BEGUN else copy.state,
                {**copy.amis, **{account: ami for account, ami in self.amis.items() if ami}},
            ),
        )

    def _lacks(self, path: str, sha256: str) -> bool:
        storage, name = self._place.buckets.at(path, self.region)
        if self._place.buckets.size(path, self.region) is None:
            self.has_changed = True
            return True
        if self._copy.state is CopyState.BEGUN and sha256:
            if storage.sha256(name) != sha256:
                raise _taken(storage.location(name))
            if not self._dry_run:  # A kernel turns private with the last public build that uses it.
                storage.set_public(name, self._is_public)
        return False

    def _create(self, path: str, content: bytes | Artifact) -> Creation:
        storage, name = self._place.buckets.at(path, self.region)
        self._place.buckets.prepare(storage)
        if (creation := storage.create(name, content, public=self._is_public)) is Creation.TAKEN:
            raise _taken(storage.location(name))
        return creation

    def _try_ami(self, account: str) -> _Made | PublishFailure:
        def make() -> _Made:
            ami = self._place.ami(self._manifest, account, self.region)
            if self._dry_run:
                return _Made(account, ami.find())
            self._place.catalogue.change_copy(
                self._manifest.name, self.region, lambda copy: copy._replace(amis={account: "", **copy.amis})
            )
            return _Made(account, ami.make(self._build_files.blocks, self._place.request.progress), ami.sent)

        return attempt(f"{self.region}, account {account}", make)

    def _try_opening(self, made: _Made) -> PublishFailure | None:
        def open_up() -> None:
            ami = self._place.ami(self._manifest, made.account, self.region)
            if made.ami and ami.make_public(made.ami, dry_run=self._dry_run):
                self.has_changed = True

        return attempt(f"{self.region}, account {made.account}", open_up)

    def _without_failures(
        self, results: list[_Made | PublishFailure] | list[PublishFailure | None]
    ) -> list[_Made]:
        self.failures += [result for result in results if isinstance(result, PublishFailure)]
        return [result for result in results if isinstance(result, _Made)]


def _taken(location: str) -> PublishError:
    return PublishError(f"{location} is there already, with other bytes", "move it away, and run this again")
