"""Stores a root that was made elsewhere as an image, which manifests can then build on."""

import time
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from imaginator.deadline import Deadline
from imaginator.engine.repositories.index_cache import KINDS
from imaginator.engine.repositories.kind import in_order
from imaginator.engine.roots.local import read_root
from imaginator.engine.steps.machine_identity import identity_warnings
from imaginator.errors import BuildError, Problem, TreeError, UsageError
from imaginator.image.record import NOTHING, Package, Record
from imaginator.image.tree import Tree
from imaginator.manifest.bootstrap.image_references import LocalImage
from imaginator.manifest.model import PackagerType
from imaginator.manifest.names import closest, did_you_mean, host_arch, name_fault
from imaginator.manifest.project.project import Project
from imaginator.quoting import printable, quoted
from imaginator.sandbox.snapshots.scratch import Scratch, ScratchSpace
from imaginator.store.store import Store
from imaginator.units import format_size

# By the byte order and the machine of an ELF header.
_ELF_ARCHITECTURES = {
    b"\1\x03\0": "386",
    b"\1\x15\0": "ppc64le",
    b"\1\x28\0": "arm",
    b"\1\x3e\0": "amd64",
    b"\1\xb7\0": "arm64",
    b"\1\xf3\0": "riscv64",
    b"\2\0\x16": "s390x",
}


class Import(NamedTuple):
    stream: str
    source: LocalImage
    packager: str | None = None
    tags: Mapping[str, str] = NOTHING
    arch: str | None = None


class Imported(NamedTuple):
    image: Record
    is_new: bool
    warnings: list[Problem]


def check_import(request: Import, project: Project) -> None:
    if fault := name_fault(request.stream):
        raise UsageError(f"{quoted(request.stream)} cannot name a stream: {fault}")
    if project.has_stream(request.stream):
        raise UsageError(
            f"the project defines {request.stream}, so its next build would replace the import",
            "import under another name, and give that as a SourceImage",
        )
    if request.packager is not None and request.packager not in project.packagers:
        choices = f"use one of {printable(', '.join(sorted(project.packagers)))}"
        hint = did_you_mean(closest(request.packager, project.packagers)) or choices
        raise UsageError(f"{quoted(request.packager)} is not a packager type", hint)
    if not request.source.path.exists():
        raise UsageError(f"{quoted(str(request.source.path))} does not exist")


def import_image(
    request: Import, project: Project, store: Store, cache_directory: Path, deadline: Deadline
) -> Imported:
    check_import(request, project)
    (cache_directory / "imports").mkdir(mode=0o700, parents=True, exist_ok=True)
    space = ScratchSpace(cache_directory.absolute() / "imports/scratch")
    space.clear_leftovers()
    with space.lease() as scratch, store.lock_stream(request.stream, deadline):
        tree, stated_arch = read_root(*request.source, request.arch, scratch, deadline)
        if not tree.root.paths:
            raise TreeError(f"{printable(str(request.source.path))} holds no files")
        name = request.packager or next(
            (kind.packager_name for kind in KINDS if kind.is_at_home(tree)), "none"
        )
        packages, warnings = _packages(tree, project.packagers[name], scratch)
        warnings += identity_warnings(tree)
        draft = Record(
            request.stream,
            tree.root,
            stated_arch or _architecture(tree, request.arch),
            tags=dict(sorted(request.tags.items())),
            packages=packages,
            extra={"PackagerType": name},
            confirmed=time.time(),
        )
        older = [image for image in store.images(request.stream) if image.arch == draft.arch]
        if older and draft.is_same_image(older[-1]) and not store.is_misdated(older[-1]):
            store.mend(tree, deadline)
            if store.has_log(older[-1]):
                return Imported(older[-1], False, warnings)
        log = scratch.path / "log"
        log.write_text(_log_text(draft, request.source, warnings), encoding="utf-8")
        return Imported(store.commit(draft, tree, log, deadline), True, warnings)


def _packages(
    tree: Tree, packager: PackagerType, scratch: Scratch
) -> tuple[tuple[Package, ...], list[Problem]]:
    """From the database itself, since an import runs nothing of what it imports."""
    if not packager.list:
        return (), []
    kinds = [kind for kind in KINDS if kind.is_at_home(tree)]
    kinds.sort(key=lambda kind: kind.packager_name != packager.name)
    try:
        found = kinds[0].packages(tree, scratch.new_directory()) if kinds else None
    except BuildError as error:
        return (), [Problem(None, error.message, error.hint, warning=True)]
    if found is None:
        hint = "images that are built on it do list theirs"
        return (), [Problem(None, "its packages cannot be listed without running it", hint, warning=True)]
    return tuple(in_order(found)), []


def _architecture(tree: Tree, given: str | None) -> str:
    shell = tree.find(b"/bin/sh")
    header = next(tree.stream(shell), b"") if shell and shell.is_file else b""
    found = _ELF_ARCHITECTURES.get(header[5:6] + header[18:20]) if header.startswith(b"\x7fELF") else None
    return given or found or host_arch()


def _log_text(image: Record, source: LocalImage, warnings: list[Problem]) -> str:
    origin = printable(":".join(filter(None, [str(source.path.absolute()), source.name])))
    lines = [
        f"Importing {image.stream} from {origin}",
        f"{image.root.paths} paths, {format_size(image.root.size)}, for {image.arch}",
        f"PackagerType {image.extra['PackagerType']}, {len(image.packages)} packages",
        *map(str, warnings),
    ]
    return "".join(f"{line}\n" for line in lines)
