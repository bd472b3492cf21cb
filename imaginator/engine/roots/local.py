"""Roots on this machine: a tarball, a directory, an OCI layout, or an archive of one or of `docker save`."""

import contextlib
import hashlib
import json
import os
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from imaginator.deadline import Deadline
from imaginator.engine.roots.tarballs import Unpacker, decompressed, file_chunks
from imaginator.errors import BuildError
from imaginator.filesystem.mounts import read_mounts
from imaginator.image.editor import TreeEditor
from imaginator.image.tree import Tree
from imaginator.manifest.names import host_arch
from imaginator.quoting import printable, quoted
from imaginator.sandbox.snapshots.scanning import scan
from imaginator.sandbox.snapshots.scratch import Scratch

_Files = Callable[[str], Iterable[bytes]]
Blobs = Callable[[str], Iterable[bytes]]
"""Gives the content that has a digest. It is not trusted."""

_MAX_DOCUMENT = 16 << 20
_MAX_NESTING = 8
# Of several builds for one architecture, that for the oldest processors which Debian's port needs.
_USUAL_VARIANTS = {"amd64": "v1", "arm64": "v8", "arm": "v7"}


class ImportedRoot(NamedTuple):
    tree: Tree
    arch: str | None
    """None if its source does not say."""


@contextlib.contextmanager
def expecting_an_image() -> Iterator[None]:
    """For code that takes a document's fields to be there, and of the right type."""
    try:
        yield
    except (LookupError, TypeError, ValueError, AttributeError, RecursionError) as error:
        fault = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
        raise BuildError(
            f"the image's description is malformed: {printable(fault)}", "make it again"
        ) from error


def checked(chunks: Iterable[bytes], digest: str) -> Iterator[bytes]:
    """Fails at the end if the content is not that of the digest."""
    algorithm, expected = split_digest(digest)
    hasher = hashlib.new(algorithm)
    for chunk in chunks:
        hasher.update(chunk)
        yield chunk
    if hasher.hexdigest() != expected:
        raise BuildError(f"the image's part {digest} does not match its digest", "fetch or make it again")


def split_digest(digest: str) -> tuple[str, str]:
    if not re.fullmatch("sha256:[0-9a-f]{64}|sha512:[0-9a-f]{128}", digest):
        raise ValueError(f"{quoted(digest)} is not a digest")
    return digest[:6], digest[7:]


def _document(chunks: Iterable[bytes]) -> Any:
    text = bytearray()
    for chunk in chunks:
        text += chunk
        if len(text) > _MAX_DOCUMENT:
            raise ValueError(f"a document is larger than {_MAX_DOCUMENT >> 20} MiB")
    return json.loads(text)


def choose_manifest(descriptors: list[Any], blobs: Blobs, arch: str | None) -> str:
    """Follows indexes to one image's manifest. Without `arch`: the only image, or else this machine's."""
    for _ in range(_MAX_NESTING):
        digest: str = _for_platform(descriptors, arch)["digest"]
        descriptors = _document(checked(blobs(digest), digest)).get("manifests")
        if descriptors is None:
            return digest
    raise ValueError("its indexes are nested too deeply")


def read_image(digest: str, blobs: Blobs, arch: str | None, unpacker: Unpacker) -> ImportedRoot:
    manifest = _document(checked(blobs(digest), digest))
    config = manifest["config"]["digest"]
    actual = _architecture_of(_document(checked(blobs(config), config)), arch)
    for layer in (layer["digest"] for layer in manifest["layers"]):
        # A first pass, so that nothing unchecked is parsed, and damage is called by its name.
        for _ in checked(blobs(layer), layer):
            pass
        unpacker.add(blobs(layer), whiteouts=True)
    return ImportedRoot(unpacker.finish(), actual)


def _architecture_of(config: Any, wanted: str | None) -> str:
    system, arch = str(config["os"]), str(config["architecture"])
    if system != "linux" or wanted not in (None, arch):
        raise _not_for(wanted or arch, [f"{system}/{arch}"])
    return arch


def _for_platform(descriptors: list[Any], arch: str | None) -> Any:
    def platform(descriptor: Any) -> str:
        fields = descriptor.get("platform")
        return f"{fields['os']}/{fields['architecture']}" if fields else ""

    # Attestations are listed as images of an unknown platform.
    images = {d["digest"]: d for d in descriptors if platform(d) != "unknown/unknown"}.values()
    if not images:
        raise ValueError("its index is empty")
    if len(images) == 1:
        return next(iter(images))
    wanted = arch or host_arch()
    fitting = [image for image in images if platform(image) in ("", f"linux/{wanted}")]
    if not fitting:
        raise _not_for(wanted, map(platform, images))
    usual = (None, "", _USUAL_VARIANTS.get(wanted))
    fitting = [d for d in fitting if (d.get("platform") or {}).get("variant") in usual] or fitting
    if len(fitting) > 1:
        names = printable(", ".join(sorted(_name_of(image) or image["digest"] for image in fitting)))
        raise BuildError(f"there are several images: {names}", "choose one with PATH:NAME")
    return fitting[0]


def _name_of(descriptor: Any) -> str | None:
    name: str | None = (descriptor.get("annotations") or {}).get("org.opencontainers.image.ref.name")
    return name


def _not_for(arch: str, platforms: Iterable[str]) -> BuildError:
    offered = printable(", ".join(sorted(set(platforms))))
    return BuildError(
        f"the image is for {offered}, not linux/{printable(arch)}", "check the image and --arch"
    )


def read_root(
    path: Path, name: str | None, arch: str | None, scratch: Scratch, deadline: Deadline
) -> ImportedRoot:
    """`name` chooses among container images. Only those have an architecture."""
    unpacker = Unpacker(scratch.new_directory(), deadline)
    if (path / "oci-layout").is_file():
        return _read_layout(lambda file: deadline.checked(file_chunks(path / file)), name, arch, unpacker)
    if path.is_dir():
        tree = _without_mounts(scan(path, deadline), path)
    else:
        tree = read_tarball(path, scratch, deadline)
        if tree.find(b"/oci-layout"):
            return _read_layout(_files_of(tree), name, arch, unpacker)
        if re.match(rb'\s*\[\s*\{.*"Layers"', tree.read(b"/manifest.json") or b"", re.DOTALL):
            return _read_docker_archive(_files_of(tree), name, arch, unpacker)
    if name:
        raise BuildError(f"{path} holds no container image, so {quoted(name)} chooses nothing")
    return ImportedRoot(tree, None)


def read_tarball(path: Path, scratch: Scratch, deadline: Deadline) -> Tree:
    unpacker = Unpacker(scratch.new_directory(), deadline)
    unpacker.add(file_chunks(path))
    return unpacker.finish()


def _read_layout(files: _Files, name: str | None, arch: str | None, unpacker: Unpacker) -> ImportedRoot:
    def blobs(digest: str) -> Iterable[bytes]:
        return files("blobs/{}/{}".format(*split_digest(digest)))

    with expecting_an_image():
        images = _named(name, _document(files("index.json"))["manifests"], lambda d: [_name_of(d)])
        return read_image(choose_manifest(images, blobs, arch), blobs, arch, unpacker)


def _read_docker_archive(
    files: _Files, name: str | None, arch: str | None, unpacker: Unpacker
) -> ImportedRoot:
    """What Docker saved before version 25. Its digests are those of the layers without compression."""
    with expecting_an_image():
        images = _named(name, _document(files("manifest.json")), lambda image: image.get("RepoTags") or [])
        if len(images) > 1:
            names = printable(", ".join(tag for image in images for tag in image.get("RepoTags") or ()))
            raise BuildError(f"there are several images: {names}", "choose one with PATH:NAME")
        config_path = images[0]["Config"]
        digest = "sha256:" + config_path.removesuffix(".json")[-64:]
        config = _document(checked(files(config_path), digest))
        actual = _architecture_of(config, arch)
        for layer, digest in zip(images[0]["Layers"], config["rootfs"]["diff_ids"], strict=True):
            unpacker.add(checked(decompressed(files(layer)), digest), whiteouts=True)
    return ImportedRoot(unpacker.finish(), actual)


def _named(name: str | None, images: list[Any], names_of: Callable[[Any], list[str | None]]) -> list[Any]:
    chosen = [image for image in images if not name or name in names_of(image)]
    if name and not chosen:
        names = printable(", ".join(sorted(filter(None, (n for image in images for n in names_of(image))))))
        raise BuildError(f"there is no image {quoted(name)}", f"it has {names or 'no named image'}")
    return chosen


def _files_of(archive: Tree) -> _Files:
    def read(name: str) -> Iterable[bytes]:
        entry = archive.find(b"/" + name.encode())
        if entry is None or not entry.is_file:
            raise BuildError(f"the archive lacks {quoted(name)}", "make it again")
        return archive.stream(entry)

    return read


def _without_mounts(tree: Tree, directory: Path) -> Tree:
    """A scan tells mounts by their device, which a bind mount may share with the directory."""
    top, editor = os.fsencode(directory.resolve()).rstrip(b"/"), TreeEditor(tree)
    for place in (mount.point for mount in read_mounts()) if os.path.isdir("/proc/self") else ():
        path = place.removeprefix(top)
        if place.startswith(top + b"/") and path != b"/" and (entry := editor.get(path)):
            if entry.is_directory:
                editor.put(path, entry.emptied())
            else:
                editor.remove(path)
    return editor.finish()
