"""The native runtime's snapshots as stacks of overlayfs layers."""

import contextlib
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

from imaginator.deadline import Deadline
from imaginator.image import paths
from imaginator.image.tree import Tree
from imaginator.sandbox.injection import Injection
from imaginator.sandbox.native.bubblewrap import SandboxRoot
from imaginator.sandbox.snapshots.cache import Cache
from imaginator.sandbox.snapshots.on_disk import SandboxWriter
from imaginator.sandbox.snapshots.overlay_layers import read_layer, write_layer
from imaginator.sandbox.snapshots.scratch import Scratch
from imaginator.sandbox.snapshots.snapshot import Snapshot
from imaginator.sandbox.snapshots.snapshots import Layer


def mount_options(lower: Sequence[str], upper: str, work: str, *, rootless: bool) -> str:
    # volatile skips every sync. redirect_dir lets a step rename an inherited directory, but needs root.
    features = "userxattr" if rootless else "redirect_dir=on"
    layers = f"lowerdir={':'.join(lower)},upperdir={upper},workdir={work}"
    return f"{layers},volatile,index=off,metacopy=off,{features}"


class Overlays:
    def __init__(self, cache: Cache, scratch: Scratch, arch: str, *, rootless: bool) -> None:
        self._has_wide_inodes = arch not in ("386", "arm")
        self._cache = cache
        self._scratch = scratch
        self.rootless = rootless
        self._marks = b"user.overlay." if rootless else b"trusted.overlay."

    def write(self, base: Tree, tree: Tree, deadline: Deadline) -> Layer:
        return write_layer(self._scratch.new_directory(), base, tree, deadline)

    def adopt(self, directory: Path, deadline: Deadline) -> tuple[Layer, Tree]:
        return read_layer(directory, Tree.empty(), self._marks, deadline)

    @contextlib.contextmanager
    def root(
        self,
        snapshot: Snapshot,
        injection: Injection,
        deadline: Deadline,
        watcher: Path | None = None,
        *,
        one_device: bool = False,
    ) -> Iterator[SandboxRoot]:
        """`watcher` is where a `LookupWatcher` will be mounted."""
        injected, upper, work, merged = (self._scratch.new_directory() for _ in range(4))
        write_layer(injected, snapshot.tree, injection.tree, deadline, injection.host_files)
        # The merged root takes its mode and owner from the writable layer.
        writer = SandboxWriter(os.fsencode(upper))
        writer.add(paths.ROOT, snapshot.tree.root)
        writer.finish()

        # Relative paths are short, and hold no comma or colon whatever the cache is called.
        def relative(path: Path) -> str:
            return os.path.relpath(path, self._cache.path)

        lower = [
            relative(path)
            for path in (watcher, injected, *map(self._cache.directory, snapshot.layers))
            if path
        ]
        options = mount_options(lower, relative(upper), relative(work), rootless=self.rootless)
        if watcher:
            # With xino, files keep the device of their directories, but a listing looks each entry up.
            options += f",xino={'on' if one_device and self._has_wide_inodes else 'off'}"
        yield SandboxRoot(
            merged,
            (self._cache.path, options),
            lambda: read_layer(upper, snapshot.tree, self._marks, deadline),
        )
