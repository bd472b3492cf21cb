"""The content that a root has already, under whatever name: in its files, kept for rollback, or staged."""

import contextlib
import os
import stat
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from imaginator.filesystem.reading import hash_chunks, read_chunks
from imaginator.image import paths
from imaginator.image.objects import Digest
from imaginator.patch.plan.scan import Findings
from imaginator.patch.plan.scan_cache import ScanCache
from imaginator.patch.root import WORKSPACE, PatchRoot, Scope, names_in
from imaginator.patch.workspace import KEPT, STAGING, Workspace


class LocalContent(NamedTuple):
    root: PatchRoot
    workspace: Workspace
    scope: Scope
    findings: Findings
    cache: ScanCache

    def find(self, sizes: Mapping[Digest, int]) -> dict[Digest, bytes]:
        """A path for each that the root has. Only files of a wanted size are read."""
        found: dict[Digest, bytes] = {}
        by_name = {digest.hex().encode(): digest for digest in sizes}
        for folder in (STAGING, KEPT):
            for name in self.workspace.names(folder):
                if (digest := by_name.get(name.partition(b".")[0])) and digest not in found:
                    with contextlib.suppress(OSError):
                        if hash_chunks(read_chunks(self.workspace.place(folder, name)), digest)[0] == digest:
                            found[digest] = b"/".join([WORKSPACE, folder, name])
        wanted = {size for digest, size in sizes.items() if digest not in found}
        for path, status in self._files() if wanted else ():
            if status.st_size in wanted and (held := self.digest_of(path, status)) in sizes:
                found.setdefault(held, path)
                if len(found) == len(sizes):
                    break
        return found

    def digest_of(self, path: bytes, status: os.stat_result) -> Digest:
        """Empty for anything but a regular file that can be read."""
        if stat.S_ISREG(status.st_mode):
            with contextlib.suppress(OSError), self.root.place(path) as place:
                return self.cache.digest(place, status)
        return b""

    def _files(self) -> Iterator[tuple[bytes, os.stat_result]]:
        yield from self.findings.files.items()
        pending = list(self.findings.unexplored)
        while pending:
            top, children = pending.pop(), {}
            with contextlib.suppress(OSError), self.root.directory(top) as directory:
                for name in names_in(directory):
                    if not self.scope.ignores(path := paths.join(top, name)):
                        children[path] = os.lstat(name, dir_fd=directory)
            yield from children.items()
            if top.count(b"/") < paths.MAX_DEPTH:
                pending += [path for path, status in children.items() if stat.S_ISDIR(status.st_mode)]
