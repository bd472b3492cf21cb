"""Brings the objects that images lack from a remote into the store, checking their trees on the way."""

from collections.abc import Callable, Collection, Iterator, Sequence

from imaginator.deadline import Deadline
from imaginator.errors import StoreError, TreeError
from imaginator.filesystem.atomic_file import AtomicFile
from imaginator.image.objects import Digest
from imaginator.image.record import Record
from imaginator.image.tree import Tree
from imaginator.progress import Meter, Progress
from imaginator.store.packs.catalogue import PackCatalogue, check_directory
from imaginator.store.packs.copying import PackFiller, content_of, metered
from imaginator.store.packs.local_packs import LocalPacks
from imaginator.store.packs.pack import DamagedPackError, PackedObject, Piece
from imaginator.store.reading import MissingObjectError
from imaginator.store.remotes import packs
from imaginator.store.remotes.pull.tree_checks import CheckedReachability, check_hard_links
from imaginator.store.remotes.remote import Remote
from imaginator.store.store import Store

_PUSH_AGAIN = "if the remote is damaged, delete any pack that is named here from it, and push the image again"
_REPAIR_THERE = 'run "imaginator verify --repair" on the server, and push the image again'


class Fetcher:
    """The caller keeps objects from being removed."""

    def __init__(self, store: Store, remote: Remote, progress: Progress, deadline: Deadline) -> None:
        self.whole: set[Digest] = set()
        """The directories of the images that were completed."""
        self._store, self._remote, self._progress, self._deadline = store, remote, progress, deadline
        self._catalogue = PackCatalogue(packs.RemotePacks(remote.files, store.layout), deadline)

    def complete(self, records: Sequence[Record]) -> dict[str, StoreError]:
        """Returns the images that are damaged or unsound, each with its error. The others are complete."""
        try:
            self._fetch(records)
        except (DamagedPackError, MissingObjectError, TreeError) as error:
            if len(records) == 1:
                message = f"cannot take {records[0].name} from {self._remote}: {error.message}"
                is_ours = str(self._store.layout.packs) in error.message
                theirs = _REPAIR_THERE if self._remote.is_server else _PUSH_AGAIN
                return {records[0].name: StoreError(message, error.hint if is_ours else theirs)}
            half = len(records) // 2
            return self.complete(records[:half]) | self.complete(records[half:])
        return {}

    def _fetch(self, records: Sequence[Record]) -> None:
        index = self._store.index
        self._store.forget_lost_packs(self._deadline)
        with LocalPacks(self._store.layout).filler(
            lambda name, objects: index.add_pack(name, objects, self._deadline), packs.TRANSFER_PACK_SIZE
        ) as filler:
            needs = CheckedReachability(
                records, lambda digests, found: self._directories(digests, found, filler)
            )
            here = index.places(list(needs.files))
            for place in here.values():
                needs.check_file(place.packed)
            wanted = needs.files - here.keys()
            length = sum(place.packed.length for place in self._catalogue.locate(wanted))
            add = metered(filler.add, Meter(self._progress, f"pull from {self._remote}", length))

            def take(packed: PackedObject, pieces: Iterator[Piece]) -> None:
                needs.check_file(packed)
                add(packed, pieces)

            self._catalogue.fetch(wanted, take)
        for record in self._deadline.checked(records):
            check_hard_links(Tree(record.root, self._store.objects))
        self.whole.update(needs.directories)

    def _directories(
        self,
        digests: Collection[Digest],
        found: Callable[[Digest, bytes], None],
        filler: PackFiller[AtomicFile],
    ) -> None:
        """Those that the store has are checked too: what an entry says of one may still be false."""

        def take(packed: PackedObject, pieces: Iterator[Piece]) -> None:
            check_directory(packed)
            checked = list(pieces)
            found(packed.digest, content_of(checked))
            filler.add(packed, checked)

        here = self._store.index.places(list(digests))
        for digest, place in self._deadline.checked(here.items()):
            check_directory(place.packed)
            found(digest, self._store.objects.read_directory(digest))
        self._catalogue.fetch((digest for digest in digests if digest not in here), take)
