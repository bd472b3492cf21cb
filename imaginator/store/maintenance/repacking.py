"""Decides which packs a collection removes, and which objects it must first copy out of them."""

from collections.abc import Collection, Iterator
from typing import NamedTuple

from imaginator.image.objects import Digest
from imaginator.store.maintenance.retention import RetentionDecision
from imaginator.store.packs.catalogue import PackCatalogue
from imaginator.store.packs.copying import check_only
from imaginator.store.packs.pack import pack_size

_TOLERATED_WASTE = 0.05
_SMALL_PACK_SIZE = 1 << 20
_TOLERATED_SMALL_PACKS = 16


class Collected(NamedTuple):
    """What a collection did, or would do."""

    images: RetentionDecision
    kept_images: int = 0
    removed_packs: int = 0
    written_packs: int = 0
    freed: int = 0
    """Bytes of packs, less those that were written."""
    pushes_in_flight: int = 0


class Batch(NamedTuple):
    """The packs can go once the objects are in a new one."""

    packs: list[str]
    objects: list[Digest]
    length: int


class Repacking:
    """Gives each needed object one home, and sets the catalogue to prefer it.

    `pinned` packs stay as they are, and `condemned` ones go however full they are.
    """

    def __init__(
        self,
        catalogue: PackCatalogue,
        needed: set[Digest],
        pinned: Collection[str] = (),
        condemned: Collection[str] = (),
    ) -> None:
        self._sizes = sizes = catalogue.sizes

        def merit(pack: str) -> tuple[bool, float, int, str]:
            wanted = pack_size(packed for packed in catalogue.tables[pack] if packed.digest in needed)
            return pack in condemned, -wanted / sizes[pack], -sizes[pack], pack

        packs = sorted(catalogue.tables, key=merit)
        catalogue.prefer(packs)
        # No copy is given up in favour of a damaged one.
        catalogue.fetch(needed.intersection(catalogue.spares), check_only)
        self._residents = {
            pack: [
                o
                for o in catalogue.tables[pack]
                if o.digest in needed and catalogue.places.get(o.digest) == (pack, o)
            ]
            for pack in packs
            if pack not in pinned
        }
        wasteful = {
            pack
            for pack, residents in self._residents.items()
            if not residents
            or pack in condemned
            or pack_size(residents) < sizes[pack] * (1 - _TOLERATED_WASTE)
        }
        small = {pack for pack in self._residents if sizes[pack] < _SMALL_PACK_SIZE} - wasteful
        self.packs = wasteful | small if len(small) > _TOLERATED_SMALL_PACKS else wasteful

    def batches(self, full_size: int) -> Iterator[Batch]:
        """The cheapest first, so that a disk that is nearly full gains room for the rest."""
        lengths = {pack: sum(packed.length for packed in self._residents[pack]) for pack in self.packs}
        packs: list[str] = []
        length = 0
        for pack in sorted(self.packs, key=lambda pack: (lengths[pack], pack)):
            if packs and lengths[pack] and (not length or length + lengths[pack] > full_size):
                yield self._batch(packs, length)
                packs, length = [], 0
            packs.append(pack)
            length += lengths[pack]
        if packs:
            yield self._batch(packs, length)

    def forecast(self, report: Collected, full_size: int) -> Collected:
        written = [
            pack_size(packed for pack in batch.packs for packed in self._residents[pack])
            for batch in self.batches(full_size)
            if batch.objects
        ]
        freed = sum(self._sizes[pack] for pack in self.packs) - sum(written)
        return report._replace(removed_packs=len(self.packs), written_packs=len(written), freed=freed)

    def _batch(self, packs: list[str], length: int) -> Batch:
        return Batch(packs, [packed.digest for pack in packs for packed in self._residents[pack]], length)
