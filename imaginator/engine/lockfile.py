"""Writes the lock of a stream."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from imaginator.engine.graph.graph import resolve_graph
from imaginator.engine.graph.node import Node
from imaginator.engine.progress.events import Listener, PackageChange, RunFinished, package_changes
from imaginator.engine.request import Request
from imaginator.engine.run import build
from imaginator.errors import UsageError
from imaginator.filesystem.atomic_file import replacing
from imaginator.image.record import Record
from imaginator.manifest.model import Manifest, Stream
from imaginator.manifest.project.project import Project
from imaginator.manifest.stream.layout import LOCK_FILE
from imaginator.manifest.stream.locks import ChainVersions, donor_prefix, load_lock, lock_path, lock_text
from imaginator.memo import memo_in
from imaginator.store.store import Store


class Locked(NamedTuple):
    run: RunFinished
    changes: Mapping[Path, tuple[PackageChange, ...]]
    """For each lock that was written, how it differs from the one before."""


def lock(
    project: Project, store: Store, cache_directory: Path, request: Request, listener: Listener
) -> Locked:
    """Builds each requested chain as if its stream had no lock, and records the versions that it got."""
    project = project.seen_with(request.arch, request.variables, request.manifests)
    for name in request.streams:
        _check_writable(project, project.load(name, request.ref).stream)
    request = request._replace(ignore_own_locks=True, max_source_age=0)
    finished = build(project, store, cache_directory, request, listener)
    images = {result.stream: store.find(result.image) for result in finished.results if result.image}
    nodes = resolve_graph(project, request, store, memo_in(cache_directory)).nodes
    changes = (
        _write_lock(project, images[node.label], _versions(node, images, store))
        for node in nodes
        if node.is_requested and node.label in images
    )
    return Locked(finished, dict(changes))


def _versions(node: Node, images: Mapping[str, Record], store: Store) -> ChainVersions:
    """Those of its chain, and of the chains that it copies from."""
    chain = [images[node.label]]
    while chain[0].source_image:
        chain.insert(0, store.find(chain[0].source_image))
    return {link.stream: link.versions for link in chain} | {
        donor_prefix(link.name, donor.name) + name: versions
        for link in node.chain()
        for donor in link.donors
        if not donor.image
        for name, versions in _versions(donor, images, store).items()
    }


def _check_writable(project: Project, stream: Stream | None) -> None:
    if project.repository:
        raise UsageError("a lock cannot be written to a project's URL", "clone it, and run lock there")
    if isinstance(stream, Manifest) and stream.origin and stream.root:
        folder, url = stream.directory.relative_to(stream.root), stream.origin.url or "its repository"
        raise UsageError(
            f"{stream.stream} is read from a commit of {url}, so its lock cannot be written here",
            f"clone that, run `imaginator lock --manifest {Path('CLONE', folder)} {stream.stream}` here,"
            f" and commit {LOCK_FILE}",
        )


def _write_lock(
    project: Project, image: Record, versions: ChainVersions
) -> tuple[Path, tuple[PackageChange, ...]]:
    stream = project.load(image.stream).stream
    if stream is None:
        raise UsageError(f"{image.stream} is no longer a stream")
    old, _ = load_lock(project.root, stream, None)
    architectures = dict(old.architectures) if old else {}
    before = architectures.get(image.arch, {}).get(image.stream, image.versions)
    architectures[image.arch] = versions
    path = lock_path(project.root, stream)
    _replace(path, lock_text(architectures))
    return path, package_changes(before, image.versions)


def _replace(path: Path, text: str) -> None:
    """Atomically. Under sudo the file still belongs to whoever owns the folder, who will commit it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as file:
        file.write(text.encode())
        if os.geteuid() == 0:
            folder = path.parent.stat()
            os.fchown(file.fileno(), folder.st_uid, folder.st_gid)
