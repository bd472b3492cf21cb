"""The one file that says which builds there are, and how far each has come in each region.

It changes only by compare and swap, so two publishers never take one serial. Whatever is about to be made is
entered first, so `prune` finds all that a killed run left, and nothing that is someone else's.
"""

import enum
import re
import threading
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, TypeVar

from imaginator.publish.request import PublishRequest
from imaginator.publish.storage.notes import reading_note, write_note
from imaginator.publish.storage.release_storage import OWN_FOLDER, ReleaseStorage, open_storage
from imaginator.publish.ubuntu.manifests import BuildManifest, manifest_of
from imaginator.publish.ubuntu.names import ImageName, data_bucket
from imaginator.publish.ubuntu.options import UbuntuOptions
from imaginator.publish.ubuntu.streams import OfferedBuild

_Result = TypeVar("_Result")


class Buckets:
    """Folders below the Url, or real buckets. A path is `<bucket>/<name>`. Threads may share this."""

    def __init__(self, options: UbuntuOptions, request: PublishRequest) -> None:
        self.is_s3 = options.url.lower().startswith("s3://")
        self._are_real = options.url.lower() == "s3://"
        self._options, self._request = options, request
        self._storages: dict[str, ReleaseStorage] = {}
        self._existing: set[str] = set()
        self._prepared: set[str] = set()
        self._lock = threading.Lock()

    @property
    def own(self) -> ReleaseStorage:
        """The storage of what only this tool reads."""
        return self.at(f"{data_bucket(self._options.vendor)}/")[0]

    def at(self, path: str, region: str = "") -> tuple[ReleaseStorage, str]:
        """The storage and the name in it. The data bucket has no region: it is made in the first."""
        url, name = self._options.url, path
        if self._are_real:
            bucket, _, name = path.partition("/")
            url, region = f"s3://{bucket}", region or self._options.regions[0]
        with self._lock:
            if url not in self._storages:
                region = region if self._are_real else ""
                self._storages[url] = open_storage(self._request, url, region=region)
            return self._storages[url], name

    def location(self, path: str) -> str:
        return f"s3://{path}" if self._are_real else self.own.location(path)

    def exists(self, storage: ReleaseStorage) -> bool:
        if storage.url not in self._existing and storage.exists():
            self._existing.add(storage.url)
        return storage.url in self._existing

    def prepare(self, storage: ReleaseStorage) -> None:
        if storage.url not in self._prepared:
            storage.prepare()
            self._prepared.add(storage.url)

    def size(self, path: str, region: str) -> int | None:
        storage, name = self.at(path, region)
        return storage.size(name) if self.exists(storage) else None


class CopyState(enum.Enum):
    BEGUN = "begun"
    WHOLE = "whole"
    UNPUBLISHED = "unpublished"
    REMOVING = "removing"


class RegionCopy(NamedTuple):
    """A build in one region."""

    state: CopyState
    amis: Mapping[str, str]
    """By account. An id is empty while the AMI is being made."""


class CataloguedBuild(NamedTuple):
    manifest: BuildManifest
    copies: dict[str, RegionCopy]

    def offer(self, *states: CopyState) -> OfferedBuild:
        regions = {
            region: {account: ami for account, ami in sorted(copy.amis.items()) if ami}
            for region, copy in sorted(self.copies.items())
            if copy.state in (states or (CopyState.WHOLE,))
        }
        return OfferedBuild(self.manifest, regions)


class CatalogueContents(NamedTuple):
    builds: dict[ImageName, CataloguedBuild]
    digests: dict[str, str]
    """The SHA-256 of every file that was ever named, so that no name is used again for other bytes."""

    def is_free(self, file_name: str, sha256: str) -> bool:
        return self.digests.get(file_name, sha256) == sha256

    def enter(self, manifest: BuildManifest, regions: tuple[str, ...]) -> CataloguedBuild:
        build = self.builds.setdefault(manifest.name, CataloguedBuild(manifest, {}))
        self.digests.update({file.name: file.sha256 for file in build.manifest.files.values()})
        for region in regions:
            build.copies.setdefault(region, RegionCopy(CopyState.BEGUN, {}))
        return build

    def in_region(self, region: str) -> Iterator[tuple[BuildManifest, RegionCopy]]:
        return ((b.manifest, b.copies[region]) for b in self.builds.values() if region in b.copies)

    def offers(self) -> list[OfferedBuild]:
        return [offer for _, build in sorted(self.builds.items()) if (offer := build.offer()).regions]


class BuildCatalogue:
    def __init__(self, buckets: Buckets, vendor: str) -> None:
        self._buckets, self._name = buckets, f"{OWN_FOLDER}/ubuntu/{vendor}.json"
        self._lock = threading.Lock()  # Our own threads need not lose swaps to each other.

    def read(self) -> CatalogueContents:
        storage = self._buckets.own
        return self._decoded(storage.get(self._name) if self._buckets.exists(storage) else None)

    def change(self, edit: Callable[[CatalogueContents], _Result]) -> _Result:
        """`edit` may be called several times."""
        results = []

        def changed(old: bytes | None) -> bytes:
            contents = self._decoded(old)
            results.append(edit(contents))
            return _encoded(contents)

        with self._lock:
            self._buckets.prepare(self._buckets.own)
            # In a directory, other users must be able to resolve names.
            self._buckets.own.update(self._name, changed, public=not self._buckets.is_s3)
        return results[-1]

    def change_copy(
        self, name: ImageName, region: str, edit: Callable[[RegionCopy], RegionCopy | None]
    ) -> None:
        """None removes the copy, and a build goes with its last."""

        def change(contents: CatalogueContents) -> None:
            build = contents.builds.get(name)
            if build and region in build.copies:
                if copy := edit(build.copies.pop(region)):
                    build.copies[region] = copy
                elif not build.copies:
                    del contents.builds[name]

        self.change(change)

    def _decoded(self, data: bytes | None) -> CatalogueContents:
        if data is None:
            return CatalogueContents({}, {})
        with reading_note(data, self._buckets.own.location(self._name), "restore it from a backup") as fields:
            builds = map(_build_of, fields["builds"])
            return CatalogueContents({build.manifest.name: build for build in builds}, {**fields["digests"]})


def _build_of(fields: Any) -> CataloguedBuild:
    copies = {
        region: RegionCopy(CopyState(c["state"]), {**c["amis"]}) for region, c in fields["regions"].items()
    }
    for region, copy in copies.items():
        if not all(re.fullmatch("[a-z0-9-]*", word) for word in (region, *copy.amis, *copy.amis.values())):
            raise ValueError
    return CataloguedBuild(manifest_of(fields), copies)


def _encoded(contents: CatalogueContents) -> bytes:
    builds = []
    for _, (manifest, copies) in sorted(contents.builds.items()):
        regions = {region: {"state": c.state.value, "amis": c.amis} for region, c in sorted(copies.items())}
        builds.append(manifest.to_json() | {"regions": regions})
    return write_note({"builds": builds, "digests": contents.digests})
