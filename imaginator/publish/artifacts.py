"""Files on their way to a target. They lie in the cache, where the next run removes those of a killed one."""

import contextlib
import hashlib
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

from imaginator.deadline import Deadline
from imaginator.export import formats
from imaginator.export.request import ExportedImage, ExportRequest
from imaginator.image.objects import CHUNK_SIZE
from imaginator.progress import Meter, Notice
from imaginator.publish.request import PublishError, PublishRequest
from imaginator.sandbox.snapshots.scratch import ScratchSpace


class Artifact(NamedTuple):
    path: Path
    size: int
    sha256: str
    md5: str
    """Both in hex."""


class RequestBody:
    """Unlike an open file, it starts anew when it is sent again, as after a redirect or a new login."""

    def __init__(self, file: BinaryIO, meter: Callable[[], Meter], deadline: Deadline) -> None:
        self._file, self._meter, self._deadline = file, meter, deadline
        self._size = file.seek(0, os.SEEK_END)

    def __len__(self) -> int:
        return self._size

    def __iter__(self) -> Iterator[bytes]:
        self._file.seek(0)
        meter = self._meter()
        for chunk in self._deadline.checked(iter(lambda: self._file.read(CHUNK_SIZE), b"")):
            yield chunk
            meter.add(len(chunk))


def chunks_of(path: Path, deadline: Deadline, size: int = CHUNK_SIZE) -> Iterator[bytes]:
    with path.open("rb") as file:
        yield from deadline.checked(iter(lambda: file.read(size), b""))


def artifact_at(path: Path, deadline: Deadline) -> Artifact:
    sha256, md5 = hashlib.sha256(), hashlib.md5(usedforsecurity=False)
    for chunk in chunks_of(path, deadline):
        sha256.update(chunk)
        md5.update(chunk)
    return Artifact(path, path.stat().st_size, sha256.hexdigest(), md5.hexdigest())


@contextlib.contextmanager
def scratch_folder(request: PublishRequest) -> Iterator[Path]:
    """An empty, private folder for the length of the block."""
    with contextlib.ExitStack() as stack:
        try:
            request.cache_directory.mkdir(mode=0o700, parents=True, exist_ok=True)
            space = ScratchSpace(request.cache_directory / "publishing")
            space.clear_leftovers()
            folder = stack.enter_context(space.lease()).new_directory()
        except OSError as error:
            message = f"cannot write to the cache: {PublishError.from_os_error(error)}"
            raise PublishError(message, "choose another place with --cache-dir") from error
        yield folder


@contextlib.contextmanager
def exported(request: PublishRequest, image: ExportedImage, format: str) -> Iterator[Artifact]:
    """The image as one file, in one of the export `FORMATS`, for the length of the block."""
    with scratch_folder(request) as folder:
        path = folder / f"image.{format}"
        for warning in formats.write(ExportRequest(image, path, request.deadline), format):
            request.progress(Notice(f"warning: {warning}"))
        yield artifact_at(path, request.deadline)
