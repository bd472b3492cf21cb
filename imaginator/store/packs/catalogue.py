"""Where every object is, going by the packs' own tables and no index."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping

from imaginator.deadline import Deadline
from imaginator.errors import StoreError, TreeError
from imaginator.image.entry import Kind
from imaginator.image.objects import Digest
from imaginator.parallel import map_in_threads
from imaginator.store.packs.copying import Packs, Take, content_of, read_places
from imaginator.store.packs.pack import DamagedPackError, PackedObject, PackLocation, Piece
from imaginator.store.reading import MAX_DIRECTORY_SIZE, MissingObjectError

REQUESTS_AT_ONCE = 8


class PackCatalogue:
    def __init__(self, packs: Packs, deadline: Deadline) -> None:
        self.packs = packs
        self.sizes: Mapping[str, int] = {}
        self.tables: dict[str, list[PackedObject]] = {}
        self.unreadable: dict[str, DamagedPackError] = {}
        self.places: dict[Digest, PackLocation] = {}
        """The preferred copy of each object."""
        self.spares: dict[Digest, list[PackLocation]] = {}
        self._damaged: dict[PackLocation, DamagedPackError] = {}
        self._deadline = deadline

    def refresh(self) -> bool:
        """Lists the packs again, and says whether they have changed."""
        before, self.sizes = self.sizes, self.packs.sizes()
        if before == self.sizes:
            return False
        self.tables = {pack: table for pack, table in self.tables.items() if pack in self.sizes}
        self.unreadable = {}
        unread = [pack for pack in self.sizes if pack not in self.tables]
        for pack, table in zip(unread, map_in_threads(self._table, unread, REQUESTS_AT_ONCE), strict=True):
            if table is not None:
                self.tables[pack] = table
        self.prefer(self.tables)
        return True

    def prefer(self, packs: Iterable[str]) -> None:
        """Objects are looked for in these packs only, in this order."""
        self.places, self.spares = {}, {}
        for pack in packs:
            for packed in self.tables[pack]:
                place = PackLocation(pack, packed)
                if place not in self._damaged and self.places.setdefault(packed.digest, place) is not place:
                    self.spares.setdefault(packed.digest, []).append(place)

    def locate(self, digests: Collection[Digest]) -> list[PackLocation]:
        while (
            lacking := next((digest for digest in digests if digest not in self.places), None)
        ) is not None:
            if not self.refresh():
                raise self._lack_of(lacking)
        return [self.places[digest] for digest in digests]

    def fetch(self, digests: Iterable[Digest], take: Take) -> None:
        """A copy that is damaged, or is repacked meanwhile, is looked for elsewhere."""
        pending = set(digests)
        while pending:
            try:
                for place, pieces in read_places(self.packs, self.locate(pending), self._deadline):
                    try:
                        take(place.packed, pieces)
                    except DamagedPackError as error:
                        self._drop(place, error)
                    else:
                        pending.remove(place.packed.digest)
            except FileNotFoundError:
                if not self.refresh():
                    raise

    def read_directories(self, digests: Collection[Digest], found: Callable[[Digest, bytes], None]) -> None:
        def take(packed: PackedObject, pieces: Iterator[Piece]) -> None:
            check_directory(packed)
            found(packed.digest, content_of(pieces))

        self.fetch(digests, take)

    def is_damaged(self, place: PackLocation) -> bool:
        """As far as it has been read."""
        return place in self._damaged

    def _table(self, pack: str) -> list[PackedObject] | None:
        self._deadline.check()
        try:
            return self.packs.table(pack, self.sizes[pack])
        except DamagedPackError as error:
            self.unreadable[pack] = error
        except FileNotFoundError:
            pass
        return None

    def _drop(self, place: PackLocation, error: DamagedPackError) -> None:
        self._damaged[place] = error
        digest = place.packed.digest
        if self.spares.get(digest):
            self.places[digest] = self.spares[digest].pop(0)
        else:
            del self.places[digest]

    def _lack_of(self, digest: Digest) -> StoreError:
        causes = [error for place, error in self._damaged.items() if place.packed.digest == digest]
        return next(iter([*causes, *self.unreadable.values()]), MissingObjectError(digest, str(self.packs)))


def check_directory(packed: PackedObject) -> None:
    """Before it is read into memory."""
    if packed.kind is not Kind.DIRECTORY or packed.size > MAX_DIRECTORY_SIZE:
        raise TreeError(f"the object {packed.digest.hex()} is not a valid directory")
