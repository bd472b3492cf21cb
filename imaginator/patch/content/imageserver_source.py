"""An image from a Dominator's imageserver, which names files by another hash than a patch goes by.

The root's own file is read to learn both, where it may be the same. Only the rest is downloaded.
"""

import contextlib
import functools
import os
import stat
import tempfile
import weakref
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import IO, cast

from imaginator.deadline import Deadline
from imaginator.errors import ImageNotFoundError, TreeError
from imaginator.filesystem.reading import read_chunks
from imaginator.image.objects import CHUNK_SIZE, EMPTY_DIRECTORY, Digest, NoObjects
from imaginator.image.record import Record
from imaginator.patch.content.image_source import Directories, ImageSource, Take
from imaginator.patch.errors import PatchError
from imaginator.patch.root import PatchRoot
from imaginator.patch.workspace import PatchState, Workspace
from imaginator.progress import Meter, Progress
from imaginator.store.errors import trying_to
from imaginator.store.journals.following import follow
from imaginator.store.remotes.backends.files import retrying
from imaginator.store.remotes.dominator.hashes import HashedObject, ObjectHashes
from imaginator.store.remotes.dominator.imageserver import Sha512
from imaginator.store.remotes.dominator.pulling import IncomingImage, download
from imaginator.store.remotes.dominator.remote import DominatorRemote
from imaginator.store.remotes.remote import Remote
from imaginator.store.store import Store


class ImageServerSource(ImageSource):
    def __init__(
        self,
        store: Store,
        remote: Remote,
        cache: Path,
        workspace: Workspace,
        state: PatchState,
        deadline: Deadline,
        root: PatchRoot,
    ) -> None:
        super().__init__(store, None, cache, workspace, state, deadline)
        self._imageserver, self._root = cast(DominatorRemote, remote), root
        self._directories: dict[Digest, Directories] = {}
        """By the digest of the tree."""
        self._spooled: dict[Digest, int] = {}
        """Where each download of this run starts."""
        self._hashed: dict[Digest, HashedObject] = {}

    @property
    def received(self) -> int:
        return self._imageserver.server.received

    @property
    def credential_files(self) -> list[Path]:
        """A patch that removed them would be the machine's last."""
        certificates, ca = self._imageserver.address.credentials
        keys = (path.with_suffix(".key") for path in certificates)
        return [path.absolute() for path in (*certificates, *keys, ca) if path]

    def find(self, reference: str, arch: str | None, progress: Progress) -> Record:
        remote = self._imageserver
        try:
            name = follow(remote, reference, progress, arch=arch).name
        except ImageNotFoundError:
            if remembered := next((it for it in self._state.records if it.name == reference), None):
                return remembered
            raise
        served = remote.find(name)
        assert served
        try:
            image = IncomingImage.of(remote, served)
            with trying_to(f"take {name} from {remote}"), ObjectHashes(self._cache) as hashes:
                known = self._known(image, hashes, progress)
            record, tree = image.finished(known, NoObjects())
        except TreeError as error:
            raise remote.unsound(served.name, error.message) from error
        digests = {entry.digest for _, entry in tree.walk() if entry.is_directory} - {EMPTY_DIRECTORY}
        self._directories[record.digest] = Directories(
            {it: tree.objects.read_directory(it) for it in digests}
        )
        self._hashed = {it.digest: it for it in known.values()}
        return record

    def directories(self, record: Record) -> Directories:
        return self._directories.get(record.digest) or super().directories(record)

    def to_fetch(self, digests: Collection[Digest]) -> set[Digest]:
        return set(digests).difference(self._stored(digests))

    def unavailable(self, digests: Collection[Digest]) -> set[Digest]:
        lacking = self.to_fetch(digests) - self._hashed.keys()
        if lacking:  # A rollback, to an image that the server may have dropped.
            known = ObjectHashes(self._cache).by_digest([*lacking])
            missing = set(self._imageserver.server.missing([it.sha512 for it in known.values()]))
            self._hashed |= {digest: it for digest, it in known.items() if it.sha512 not in missing}
        return lacking - self._hashed.keys()

    def fetch(self, sizes: Mapping[Digest, int], take: Take, progress: Progress) -> None:
        if self.unavailable(sizes):
            raise PatchError(f"neither the root nor {self._imageserver} has the content of some files")
        lacking = self.to_fetch(sizes)
        super().fetch(
            {digest: size for digest, size in sizes.items() if digest not in lacking}, take, progress
        )
        with trying_to(f"fetch from {self._imageserver}"), ObjectHashes(self._cache) as hashes:
            wanted = [self._hashed[digest] for digest in lacking - self._spooled.keys()]
            self._download({it.sha512: it.size for it in wanted}, hashes, progress)
        for digest in lacking:
            if digest not in self._spooled:
                hashes.discard()
                raise PatchError(f"the hashes in {self._cache} were damaged", "run the command again")
            take(digest, self._read_spooled(digest, sizes[digest]))

    def _known(
        self, image: IncomingImage, hashes: ObjectHashes, progress: Progress
    ) -> dict[Sha512, HashedObject]:
        sizes = image.sizes
        known = hashes.by_sha512([*sizes])
        for path, entry in self._deadline.checked(image.files.entries.items()):
            if entry.size and entry.digest not in known:
                with contextlib.suppress(OSError, TreeError), self._root.place(path) as place:
                    status = os.lstat(place)
                    if stat.S_ISREG(status.st_mode) and status.st_size == entry.size:
                        hashed = hashes.work_out(read_chunks(place))
                        known[hashed.sha512] = hashed
        return known | self._download({it: sizes[it] for it in sizes if it not in known}, hashes, progress)

    def _download(
        self, sizes: Mapping[Sha512, int | None], hashes: ObjectHashes, progress: Progress
    ) -> dict[Sha512, HashedObject]:
        done: dict[Sha512, HashedObject] = {}
        meter = Meter(progress, "fetch", sum(filter(None, sizes.values())))

        def attempt() -> None:
            pending = {sha512: size for sha512, size in sizes.items() if sha512 not in done}
            for hashed in download(self._imageserver.server, pending, hashes, self._spool, meter):
                self._spooled[hashed.digest] = self._spool.tell() - hashed.size
                done[hashed.sha512] = hashed
            self._spool.flush()

        if sizes:
            retrying(attempt, progress, self._deadline)
        return done

    def _read_spooled(self, digest: Digest, size: int) -> Iterator[bytes]:
        for start in range(0, size, CHUNK_SIZE):
            yield os.pread(self._spool.fileno(), min(CHUNK_SIZE, size - start), self._spooled[digest] + start)

    @functools.cached_property
    def _spool(self) -> IO[bytes]:
        spool = tempfile.TemporaryFile(dir=self._cache if os.access(self._cache, os.W_OK) else None)  # noqa: SIM115
        weakref.finalize(self, spool.close)
        return spool
