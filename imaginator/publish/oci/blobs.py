"""Gets blobs into a repository with the least work: not compressed if known, not sent if present."""

import contextlib
import io
import json
import zlib
from pathlib import Path
from typing import BinaryIO

from imaginator.export.oci.documents import OciDocument
from imaginator.export.oci.layers import OciLayer, Packed, spooled
from imaginator.filesystem.atomic_file import replacing
from imaginator.image.diff import changes
from imaginator.memo import memo_in
from imaginator.progress import Meter, silent
from imaginator.publish.oci.registry import Registry
from imaginator.publish.request import PublishRequest

_MAX_PLACES = 2000


class Places:
    """Which repository last had each layer. Registries share a layer only when told where it is."""

    def __init__(self, cache_directory: Path) -> None:
        self._path = cache_directory / "published-layers.json"
        self._known: dict[str, str] = {}
        with contextlib.suppress(OSError, ValueError, AttributeError):
            self._known = {key: str(value) for key, value in json.loads(self._path.read_bytes()).items()}

    def find(self, host: str, digest: str) -> str | None:
        return self._known.get(f"{host} {digest}")

    def note(self, host: str, digest: str, repository: str) -> None:
        self._known.pop(f"{host} {digest}", None)
        self._known[f"{host} {digest}"] = repository

    def save(self) -> None:
        with contextlib.suppress(OSError), replacing(self._path) as file:
            file.write(json.dumps(dict(list(self._known.items())[-_MAX_PLACES:])).encode())


class Blobs:
    """Of one repository."""

    def __init__(self, registry: Registry, repository: str, places: Places, request: PublishRequest) -> None:
        self._registry, self._repository, self._places, self._request = registry, repository, places, request
        self._memo = memo_in(request.cache_directory)
        self._sent: set[str] = set()
        self.uploaded = 0

    def put_layer(self, layer: OciLayer) -> Packed:
        with contextlib.ExitStack() as held:
            made: list[tuple[Packed, BinaryIO]] = []

            def make() -> Packed:
                if not made:
                    meter = Meter(
                        self._request.progress, f"compress {layer.image.record.stream}", _size_of(layer)
                    )
                    made.append(held.enter_context(spooled(layer, self._request.deadline, meter.add)))
                    meter.add(_size_of(layer))
                return made[0][0]

            packed = Packed(
                *self._memo.recall(
                    f"layer, zlib {zlib.ZLIB_RUNTIME_VERSION}", layer.key, make, ("export", "publish")
                )
            )
            if not self._has(packed.digest):
                if self._request.dry_run:
                    self._count(packed.digest, packed.size)
                else:
                    packed = make()  # The bytes that are sent count, whatever was remembered.
                    self._upload(
                        packed.digest, packed.size, made[0][1], f"upload {layer.image.record.stream}"
                    )
        if not self._request.dry_run:
            self._places.note(self._registry.host, packed.digest, self._repository)
            self._places.save()
        return packed

    def put_document(self, document: OciDocument) -> None:
        if document.digest in self._sent or self._registry.has_blob(self._repository, document.digest):
            return
        if self._request.dry_run:
            self._count(document.digest, len(document.data))
        else:
            self._upload(document.digest, len(document.data), io.BytesIO(document.data), None)

    def _has(self, digest: str) -> bool:
        if digest in self._sent or self._registry.has_blob(self._repository, digest):
            return True
        source = self._places.find(self._registry.host, digest)
        if source is None or source == self._repository:
            return False
        # A dry run cannot ask for the mount, so it counts on it.
        return self._request.dry_run or self._registry.mount_blob(self._repository, digest, source)

    def _upload(self, digest: str, size: int, file: BinaryIO, task: str | None) -> None:
        progress = self._request.progress if task else silent
        self._registry.put_blob(self._repository, digest, file, lambda: Meter(progress, task or "", size))
        self._count(digest, size)

    def _count(self, digest: str, size: int) -> None:
        self._sent.add(digest)
        self.uploaded += size


def _size_of(layer: OciLayer) -> int:
    """Of its files, which is near enough for showing progress."""
    return sum(new.size for _, _, new in changes(layer.below, layer.image.tree) if new and new.is_file)
