"""Takes the root of a bootstrap stream from a `BootstrapTarball` or a `BootstrapImage`."""

import functools
import re
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from imaginator.engine.progress.events import package_changes
from imaginator.engine.steps.step import Confirmation, Result, Step
from imaginator.errors import BuildError
from imaginator.filesystem.reading import hash_chunks, read_chunks
from imaginator.image.tree import Tree
from imaginator.manifest.bootstrap.bootstraps import SHA256
from imaginator.manifest.bootstrap.image_references import LocalImage, RegistryImage
from imaginator.manifest.model import Tarball
from imaginator.manifest.reading.urls import local_path
from imaginator.manifest.variables import expand
from imaginator.quoting import printable, quoted
from imaginator.sandbox.command import Output
from imaginator.sandbox.snapshots.snapshot import Snapshot

if TYPE_CHECKING:
    from imaginator.sandbox.sandbox import Sandbox


class UnpackTarball(Step):
    """Its digest says all about it, so moving it to another place changes nothing."""

    runs_commands = False

    def __init__(self, tarball: Tarball, variables: Mapping[str, str], arch: str, project_root: Path) -> None:
        super().__init__("bootstrap")
        self._url = expand(tarball.url, variables).strip()
        self._root = project_root
        self._arch = arch
        digests = tarball.sha256
        self._sha256 = (
            expand(digests, variables) if isinstance(digests, str) else digests.get(arch, "")
        ).lower()

    def inputs(self) -> object:
        return self._sha256

    def run(self, before: Snapshot, sandbox: "Sandbox", output: Output) -> Result:
        from imaginator.engine.roots.download import download, sha256_of
        from imaginator.engine.roots.local import read_tarball

        if not re.fullmatch(SHA256, self._sha256):
            raise BuildError(
                f"BootstrapTarball has no valid Sha256 for {self._arch}",
                "give the 64 digits that sha256sum prints",
            )
        scratch, deadline = sandbox.scratch, sandbox.deadline
        path = local_path(self._url, self._root)
        if path is None:
            path = scratch.new_directory() / "tarball"
            download(self._url, path, output, deadline)
        elif not path.is_file():
            raise BuildError(
                f"the tarball {quoted(str(path))} is not a file", "check Url in BootstrapTarball"
            )
        if (found := sha256_of(path.resolve(), deadline)) != self._sha256:
            raise BuildError(
                f"the tarball's SHA-256 is {found}, not {self._sha256}",
                "if its publisher gives that digest too, put it in Sha256",
            )
        return Result(_saved(read_tarball(path, scratch, deadline), sandbox))


class UnpackImage(Step):
    runs_commands = False

    def __init__(self, image: LocalImage, arch: str) -> None:
        super().__init__("bootstrap")
        self._image = image
        self._arch = arch

    def inputs(self) -> object:
        return self._digest, self._image.name

    def run(self, before: Snapshot, sandbox: "Sandbox", output: Output) -> Result:
        from imaginator.engine.roots.local import read_root

        root = read_root(*self._image, self._arch, sandbox.scratch, sandbox.deadline)
        if root.arch is None:
            raise BuildError(
                f"{printable(str(self._image.path))} holds no container image",
                "the archive of a root is a BootstrapTarball",
            )
        return Result(_saved(root.tree, sandbox))

    @functools.cached_property
    def _digest(self) -> bytes:
        """A layout's index names all the rest by digest."""
        path = self._image.path / "index.json" if self._image.path.is_dir() else self._image.path
        if not path.is_file():
            raise BuildError(
                f"{printable(str(path))} does not exist",
                "BootstrapImage takes an OCI layout or archive, by its path from the project's root",
            )
        return hash_chunks(read_chunks(path.resolve()))[0]


class PullImage(Step):
    """Its note is the digest of the image's manifest."""

    runs_commands = False

    def __init__(self, image: RegistryImage, arch: str) -> None:
        super().__init__("bootstrap")
        self.expires = image.digest is None
        self._image = image
        self._arch = arch

    def inputs(self) -> object:
        return self._image.digest or str(self._image)

    def run(self, before: Snapshot, sandbox: "Sandbox", output: Output) -> Result:
        from imaginator.engine.roots.registry import SourceRegistry

        registry = SourceRegistry(self._image, sandbox.scratch, sandbox.deadline)
        digest = registry.manifest_digest(self._arch)
        output(f"fetching {self._image.repository}@{digest}")
        return Result(_saved(registry.pull(digest, self._arch), sandbox), digest)

    def can_confirm(self, before: Snapshot, old: Result, sandbox: "Sandbox", output: Output) -> bool:
        return True

    def confirm(self, before: Snapshot, old: Result, sandbox: "Sandbox", output: Output) -> Confirmation:
        from imaginator.engine.roots.registry import SourceRegistry

        registry = SourceRegistry(self._image, sandbox.scratch, sandbox.deadline)
        digest, name = registry.manifest_digest(self._arch), str(self._image)
        return Confirmation(
            digest == old.note, digest, package_changes({name: old.note[:19]}, {name: digest[:19]})
        )


def _saved(tree: Tree, sandbox: "Sandbox") -> Snapshot:
    if not tree.root.paths:
        raise BuildError("it holds no files", "check the definition of the bootstrap stream")
    return sandbox.save(tree)
