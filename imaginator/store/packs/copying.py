"""Moves objects between packs as they are, without compressing them again, and checks each on the way."""

import contextlib
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Generic, Protocol, Self, TypeVar

from imaginator.deadline import Deadline
from imaginator.progress import Meter
from imaginator.store.packs.pack import (
    MAX_OBJECTS,
    PackedObject,
    PackLocation,
    PackWriter,
    Piece,
    Writable,
    read_pieces,
)

WINDOW_SIZE = 16 << 20
_SKIPPED_GAP = 16 << 10  # Reading through this much is cheaper than another request.

_File = TypeVar("_File", bound=Writable)
Take = Callable[[PackedObject, Iterator[Piece]], None]
"""Reads an object's pieces, which raise if it is damaged."""


class Packs(Protocol):
    """The packs of a store or of a remote."""

    def __str__(self) -> str: ...

    def sizes(self) -> Mapping[str, int]:
        """Of those that there are now."""

    def path(self, pack: str) -> str:
        """For messages."""

    def table(self, pack: str, size: int) -> list[PackedObject]: ...

    def read(self, pack: str, length: int, offset: int) -> bytes:
        """Raises `FileNotFoundError` if the pack has gone, as `table` does."""


def read_places(
    packs: Packs, places: Iterable[PackLocation], deadline: Deadline
) -> Iterator[tuple[PackLocation, Iterator[Piece]]]:
    """In the order of the packs, so that neighbours are read together."""
    ordered = sorted(places, key=lambda place: (place.pack, place.packed.offset))
    for pack, group in itertools.groupby(ordered, lambda place: place.pack):
        window, path = _Window(packs, pack, deadline), packs.path(pack)
        for run in _runs(group):
            window.end = run[-1].packed.offset + run[-1].packed.length
            for place in run:
                yield place, deadline.checked(read_pieces(window.read, path, place.packed))


def content_of(pieces: Iterable[Piece]) -> bytes:
    return b"".join([piece for _, piece in pieces])


def check_only(packed: PackedObject, pieces: Iterable[Piece]) -> None:
    for _ in pieces:
        pass


def metered(take: Take, meter: Meter) -> Take:
    def counted(pieces: Iterator[Piece]) -> Iterator[Piece]:
        for piece in pieces:
            yield piece
            meter.add(len(piece[0]))

    return lambda packed, pieces: take(packed, counted(pieces))


def _runs(places: Iterable[PackLocation]) -> Iterator[Sequence[PackLocation]]:
    run: list[PackLocation] = []
    for place in places:
        if run and place.packed.offset - run[-1].packed.offset - run[-1].packed.length > _SKIPPED_GAP:
            yield run
            run = []
        run.append(place)
    yield run


class _Window:
    """Reads ahead in one pack, as far as `end`."""

    def __init__(self, packs: Packs, pack: str, deadline: Deadline) -> None:
        self.end = 0
        self._packs, self._pack, self._deadline = packs, pack, deadline
        self._start, self._data = 0, b""

    def read(self, length: int, offset: int) -> bytes:
        if not self._start <= offset <= self._start + len(self._data) - length:
            self._deadline.check()
            kept = self._data[offset - self._start :] if offset >= self._start else b""
            ahead = max(length, min(self.end - offset, WINDOW_SIZE)) - len(kept)
            self._start, self._data = offset, kept + self._packs.read(self._pack, ahead, offset + len(kept))
        return self._data[offset - self._start : offset - self._start + length]


class PackFiller(Generic[_File]):
    """A context manager that fills one pack after another. `publish` gets each with its name and table."""

    def __init__(
        self,
        new_file: Callable[[], contextlib.AbstractContextManager[_File]],
        publish: Callable[[str, list[PackedObject], _File], None],
        full_size: int,
    ) -> None:
        self._new_file, self._publish, self._full_size = new_file, publish, full_size
        self._opened = contextlib.ExitStack()
        self._current: tuple[PackWriter, _File] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: object, *_: object) -> None:
        with self._opened:
            if error is None:
                self.flush()

    def add(self, packed: PackedObject, pieces: Iterable[Piece]) -> None:
        """If the pieces fail, the objects that were added before are unharmed."""
        encoded: Iterable[bytes] = (piece for piece, _ in pieces)
        if packed.length <= WINDOW_SIZE:
            encoded = list(encoded)
        else:
            self.flush()
        if self._current is None:
            file = self._opened.enter_context(self._new_file())
            self._current = PackWriter(file), file
        pack = self._current[0]
        try:
            for piece in encoded:
                pack.add_piece(piece)
        except BaseException:
            self._current = None
            self._opened.close()
            raise
        pack.end_object(packed.kind, packed.digest, packed.size)
        if pack.size >= self._full_size or len(pack.objects) == MAX_OBJECTS:
            self.flush()

    def flush(self) -> None:
        if self._current:
            (pack, file), self._current = self._current, None
            with self._opened:
                self._publish(pack.finish(), pack.objects, file)
