"""Makes every new file, whole and with its attributes, before any path of the root changes."""

import contextlib
import ctypes
import os
from collections.abc import Collection, Iterable, Iterator

from imaginator.errors import TreeError
from imaginator.filesystem.reading import read_chunks, read_unchanged, read_xattrs
from imaginator.filesystem.writing import TreeWriter
from imaginator.image import paths
from imaginator.image.entry import Entry
from imaginator.image.objects import Digest
from imaginator.patch.errors import NO_ROOM, failure_to
from imaginator.patch.job import PatchJob
from imaginator.patch.plan.planning import Plan
from imaginator.patch.root import WORKSPACE, PatchRoot
from imaginator.patch.workspace import STAGING

_LABEL = b"security.selinux"
# Flushing the whole file system also waits for what others wrote, so it pays only for many files.
_MANY = 200


class Staging:
    """A staged file's name starts with its digest, so that a later run need not fetch it again."""

    def __init__(self, job: PatchJob, plan: Plan) -> None:
        self.places: dict[bytes, bytes] = {}
        """Where each path's replacement is."""
        self._job, self._plan = job, plan
        self._writer = TreeWriter(job.workspace.place(STAGING))
        self._run = os.urandom(4).hex().encode()
        self._files: dict[Digest, list[tuple[bytes, Entry]]] = {}
        self._labels: dict[bytes, bytes | None] = {}
        self._current = paths.ROOT

    def fill(self) -> None:
        try:
            self._fill()
        except OSError as error:
            if error.errno in NO_ROOM:
                self._job.workspace.clear(STAGING)
            raise failure_to(f"stage {paths.shown(self._current)}, so nothing was changed", error) from error

    def _fill(self) -> None:
        job, plan = self._job, self._plan
        job.workspace.clear(STAGING, keeping={paths.split(path)[1] for path in plan.held.values()})
        job.workspace.make_folder(STAGING)
        for path, old, new, _ in job.deadline.checked(plan.report.changes):
            if new is None or path in plan.local_content.findings.in_place:
                continue
            if new.is_file:
                self._files.setdefault(new.digest, []).append((path, new))
            elif not (old and old.is_directory and new.is_directory):
                self._write(path, new)
        at_hand = plan.wanted.at_hand
        for digest in at_hand.keys() & self._files.keys():
            self._take(digest, [at_hand[digest]])
        lacking = {digest: size for digest, size in plan.sizes.items() if not self._copy_held(digest)}
        job.image_source.fetch(lacking, self._take, job.progress)
        self._writer.finish()
        staged = [self.places[path] for names in self._files.values() for path, _ in names]
        flush(job.root, [b"/".join([WORKSPACE, STAGING, paths.split(place)[1]]) for place in staged])

    def _copy_held(self, digest: Digest) -> bool:
        """False also if the file has changed since it was found."""
        if (path := self._plan.held.get(digest)) is None:
            return False
        try:
            self._take(digest, self._read_held(path, digest))
        except TreeError:
            return False
        if paths.is_within(path, paths.join(WORKSPACE, STAGING)):
            os.unlink(self._job.workspace.place(STAGING, paths.split(path)[1]))
        return True

    def _read_held(self, path: bytes, digest: Digest) -> Iterator[bytes]:
        try:
            with self._job.root.place(path) as place:
                yield from read_unchanged(place, digest)
        except OSError as error:
            raise TreeError(f"{paths.shown(path)} has gone") from error

    def _take(self, digest: Digest, content: Iterable[bytes]) -> None:
        first, *others = self._files[digest]
        self._write(*first, content)
        for path, entry in others:
            self._write(path, entry, read_chunks(self.places[first[0]]))

    def _write(self, path: bytes, entry: Entry, content: Iterable[bytes] = ()) -> None:
        self._current = path
        start = entry.digest.hex().encode() if entry.is_file else b"other"
        name = b"/%s.%s.%d" % (start, self._run, len(self.places))
        if (label := self._label(path)) and _LABEL not in dict(entry.xattrs):
            entry = entry._replace(xattrs=(*entry.xattrs, (_LABEL, label)))
        try:
            self._writer.add(name, entry, self._job.deadline.checked(content))
        except BaseException:
            with contextlib.suppress(OSError):
                os.unlink(self._writer.host_path(name))
            raise
        self.places[path] = self._writer.host_path(name)

    def _label(self, path: bytes) -> bytes | None:
        """A rename keeps the SELinux label, so a file gets its forerunner's, or its directory's."""
        if path not in self._labels:
            try:
                with self._job.root.place(path) as place:
                    self._labels[path] = read_xattrs(place).get(_LABEL)
            except OSError:
                self._labels[path] = None if path == paths.ROOT else self._label(paths.split(path)[0])
        return self._labels[path]


def flush(root: PatchRoot, written: Collection[bytes]) -> None:
    """Of regular files and directories, so that a power cut leaves no empty file under a real name."""
    if len(written) > _MANY:
        with root.directory(paths.ROOT) as descriptor:
            if ctypes.CDLL(None, use_errno=True).syncfs(descriptor):
                raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
        return
    for path in written:
        with (
            contextlib.suppress(FileNotFoundError, NotADirectoryError),
            root.place(path) as place,
        ):
            descriptor = os.open(place, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)
