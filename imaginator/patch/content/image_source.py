"""Where an image comes from: what the root remembers, the store, and a remote, in that order.

Nothing is added to the store. It may hold only whole images, and a patch fetches only what the root lacks.
"""

import contextlib
import functools
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from imaginator.deadline import Deadline
from imaginator.errors import ImageNotFoundError, StoreError, TreeError
from imaginator.image.entry import Kind
from imaginator.image.objects import Digest, NoObjects
from imaginator.image.record import Record
from imaginator.image.tree import Tree
from imaginator.patch.errors import PatchError
from imaginator.patch.workspace import PatchState, Workspace
from imaginator.progress import Meter, Progress
from imaginator.store.journals.following import NO_MACHINE, follow
from imaginator.store.layout import StoreLayout
from imaginator.store.packs.pack import PackedObject, Piece
from imaginator.store.store import Store

if TYPE_CHECKING:
    from imaginator.store.packs.catalogue import PackCatalogue
    from imaginator.store.remotes.remote import Remote

Take = Callable[[Digest, Iterable[bytes]], None]
"""Reads a file's content, which raises if it is damaged."""


class Directories(NoObjects):
    """An `ObjectSource` with all the directories of one tree, and no file."""

    def __init__(self, encoded: Mapping[Digest, bytes]) -> None:
        self.encoded = encoded

    def read_directory(self, digest: Digest) -> bytes:
        return self.encoded.get(digest) or super().read_directory(digest)


class ImageSource:
    def __init__(
        self,
        store: Store,
        remote: "Remote | None",
        cache: Path,
        workspace: Workspace,
        state: PatchState,
        deadline: Deadline,
    ) -> None:
        self._store, self._remote, self._cache = store, remote, cache
        self._workspace, self._state, self._deadline = workspace, state, deadline
        self.follower = NO_MACHINE

    @property
    def received(self) -> int:
        return self._remote.files.received if self._remote else 0

    def find(self, reference: str, arch: str | None, progress: Progress) -> Record:
        """A stream means what its followers get, of that architecture if it has any."""
        try:
            if self._remote:
                self._remote.check_exists()
            return follow(self._remote or self._store, reference, progress, arch=arch, follower=self.follower)
        except ImageNotFoundError:
            if remembered := next((it for it in self._state.records if it.name == reference), None):
                return remembered
            raise

    def directories(self, record: Record) -> Directories:
        from imaginator.store.maintenance.reachability import Reachability

        known: dict[Digest, bytes] = {}
        for remembered in self._state.records:
            known |= self._workspace.read_directories(remembered)
        encoded: dict[Digest, bytes] = {}

        def read(digests: Collection[Digest], found: Callable[[Digest, bytes], None]) -> None:
            for digest in self._deadline.checked(self._stored([it for it in digests if it not in known])):
                with self._unless_remote_has_it():
                    known[digest] = self._store.objects.read_directory(digest)
            if lacking := [digest for digest in digests if digest not in known]:
                self._catalogue_for(f"the list of files of {record.name}").read_directories(
                    lacking, known.__setitem__
                )
            for digest in digests:
                encoded[digest] = known[digest]
                found(digest, known[digest])

        if self._remote is None:
            Reachability([record], read)
            return Directories(encoded)
        from imaginator.store.remotes.pull.tree_checks import CheckedReachability, check_hard_links

        try:
            CheckedReachability([record], read)
            check_hard_links(Tree(record.root, Directories(encoded)))
        except TreeError as error:
            raise PatchError(f"cannot take {record.name} from {self._remote}: {error.message}") from error
        return Directories(encoded)

    def to_fetch(self, digests: Collection[Digest]) -> set[Digest]:
        """With a remote, those that the store lacks too."""
        return set(digests).difference(self._stored(digests) if self._remote else ())

    def unavailable(self, digests: Collection[Digest]) -> set[Digest]:
        lacking = set(digests).difference(self._stored(digests))
        if lacking and self._remote:
            self._catalogue_for("files").refresh()
            lacking.difference_update(self._catalogue_for("files").places)
        return lacking

    def fetch(self, sizes: Mapping[Digest, int], take: Take, progress: Progress) -> None:
        meter, lacking = Meter(progress, "fetch", sum(sizes.values())), set(sizes)

        def metered(chunks: Iterable[bytes]) -> Iterator[bytes]:
            for chunk in chunks:
                yield chunk
                meter.add(len(chunk))

        def take_packed(packed: PackedObject, pieces: Iterator[Piece]) -> None:
            if (packed.kind, packed.size) != (Kind.FILE, sizes[packed.digest]):
                raise PatchError(
                    f"the object {packed.digest.hex()} is not a file of the size that it should be"
                )
            take(packed.digest, metered(piece for _, piece in pieces))

        for digest in self._stored(sizes):
            with self._unless_remote_has_it():
                take(digest, metered(self._store.objects.read_file(digest)))
                lacking.remove(digest)
        if lacking:
            self._catalogue_for("the content of some files").fetch(lacking, take_packed)

    def _stored(self, digests: Collection[Digest]) -> list[Digest]:
        """In the order of the packs."""
        places = self._store.index.places(list(digests)) if digests else {}
        return sorted(places, key=lambda digest: (places[digest].pack, places[digest].packed.offset))

    def _unless_remote_has_it(self) -> contextlib.AbstractContextManager[None]:
        return contextlib.suppress(StoreError) if self._remote else contextlib.nullcontext()

    def _catalogue_for(self, what: str) -> "PackCatalogue":
        if self._remote is None:
            raise PatchError(
                f"neither the root nor the store {self._store.path} has {what}",
                hint="give --pull-from a remote that has the image",
            )
        return self._catalogue

    @functools.cached_property
    def _catalogue(self) -> "PackCatalogue":
        from imaginator.store.packs.catalogue import PackCatalogue
        from imaginator.store.remotes.packs import RemotePacks

        assert self._remote
        self._remote.check_exists()
        return PackCatalogue(RemotePacks(self._remote.files, StoreLayout(self._cache)), self._deadline)
