"""Lays the streams out. Each has at most one parent, so they make a forest, which grows to the right.

A parent's childless children are set in a framed grid once they are many, or 500 streams would be 500 rows.
"""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from imaginator.server.pages.text import columns, distinct_labels
from imaginator.server.status.overview import StreamState

_WIDTH = 1180
"""What a window of 1280 pixels leaves, with its scroll bar."""
_MOST_SHRINKING = 1.25
_MARGIN = 8
_GAP = 8
_EDGE_LENGTH = 44
_CELL = 7.6
"""The width of a letter of a box's name, in the font that the style sheet gives it."""
_PADDING = 46
_SHORTEST_NAME, _LONGEST_NAME = 12, 32
_ROOMY_NAME = 18
"""The second line needs that much."""
_MOST_ROOMY = 40
_MOST_UNFRAMED = 5
_MOST_COPIES = 40


class Box(NamedTuple):
    stream: StreamState
    label: str
    x: int
    y: int
    is_wanted: bool
    """False if it is only drawn as an ancestor."""


class Frame(NamedTuple):
    x: int
    y: int
    width: int
    height: int


class Drawing:
    def __init__(self, streams: Mapping[str, StreamState], wanted: Collection[str]) -> None:
        self._streams, self._wanted = _with_ancestors(streams, wanted), set(wanted)
        self.is_roomy = len(self._streams) <= _MOST_ROOMY
        """Whether a box has a second line."""
        self.box_height = 46 if self.is_roomy else 26
        self.boxes: dict[str, Box] = {}
        self.frames: list[Frame] = []
        self.edges: list[str] = []
        """As the data of SVG paths."""
        self._children: dict[str | None, list[str]] = {}
        for name, stream in self._streams.items():
            parent = stream.parent if stream.parent in self._streams else None
            self._children.setdefault(parent, []).append(name)
        copies = [
            (donor, name)
            for name, stream in self._streams.items()
            for donor in stream.copies_from
            if donor in self._streams and donor != name
        ]
        # In a grid, other boxes would hide such an edge. Too many of them would hide the rest.
        copies = copies if len(copies) <= _MOST_COPIES else []
        self._in_rows = {*self._children, *(name for copy in copies for name in copy)}
        letters = self._letters_that_fit(_WIDTH - (_EDGE_LENGTH if copies else 0))
        self._labels = distinct_labels(self._streams, letters)
        self.box_width = round(letters * _CELL) + _PADDING
        self._right = _WIDTH - _MARGIN - (_EDGE_LENGTH if copies else 0)
        self.height = _MARGIN
        self._place_forest()
        self.width = max((box.x for box in self.boxes.values()), default=0) + self.box_width + 2 * _MARGIN
        self.copies = [self._curve(self.boxes[donor], self.boxes[name]) for donor, name in copies]
        """The edges of `CopyFrom`."""
        self.width += _EDGE_LENGTH if self.copies else 0
        self.may_shrink = self.width <= _WIDTH * _MOST_SHRINKING
        """A wider one would become illegible, and scrolls."""

    def _letters_that_fit(self, width: int) -> int:
        depth, abreast, level = 0, 1, self._children.get(None, [])
        while level:
            depth += 1
            abreast = max(abreast, depth + (len(level) > _MOST_ROOMY))  # So many need a second column.
            level = [child for name in level for child in self._children.get(name, ())]
        room = (width - 3 * _MARGIN + _EDGE_LENGTH) / abreast - _EDGE_LENGTH - _PADDING
        longest = min(max(map(columns, self._streams), default=0), _LONGEST_NAME, int(room / _CELL))
        return max(longest, _ROOMY_NAME if self.is_roomy else _SHORTEST_NAME)

    def _curve(self, donor: Box, box: Box) -> str:
        """To the side of the box that faces the donor's right edge."""
        start, middle = donor.x + self.box_width, self.box_height // 2
        end, pull = (box.x, -_EDGE_LENGTH) if box.x > start else (box.x + self.box_width, _EDGE_LENGTH)
        top, bottom = donor.y + middle + _GAP // 2, box.y + middle - _GAP // 2
        return f"M{start} {top}C{start + _EDGE_LENGTH} {top} {end + pull} {bottom} {end} {bottom}"

    def _place_forest(self) -> None:
        roots = self._children.get(None, [])
        for name in roots:
            if name in self._in_rows:
                self._place_tree(name)
        self._place_grid([name for name in roots if name not in self._in_rows], _MARGIN)
        # Pushed images can name each other's streams as parents, and such a ring has no root.
        for name in self._streams:
            if name not in self.boxes and name in self._children:
                self._place_tree(name)

    def _place_tree(self, root: str) -> None:
        """Without recursion, since a chain may be long. A parent is level with its first child."""
        pending: list[tuple[list[str], Box | None]] = [([root], None)]
        while pending:
            names, parent = pending.pop()
            x = parent.x + self.box_width + _EDGE_LENGTH if parent else _MARGIN
            if parent and len(names) > 1:
                self._connect(parent, x - _GAP)
                self._place_frame(names, x)
                continue
            if parent:
                self._connect(parent, x)
            box = self._place(names[0], x, self.height)
            children = [name for name in self._children.get(names[0], ()) if name not in self.boxes]
            leaves = [name for name in children if name not in self._in_rows]
            if len(leaves) > _MOST_UNFRAMED:
                pending.append((leaves, box))
                children = [name for name in children if name in self._in_rows]
            elif not children:
                self.height += self.box_height + _GAP
            pending += [([name], box) for name in reversed(children)]
        self.height += _GAP

    def _place_frame(self, names: list[str], x: int) -> None:
        top = self.height - _GAP // 2 - 2
        right = self._place_grid(names, x - 2)
        self.frames.append(Frame(x - _GAP, top, right - x + _GAP + 6, self.height - top - 2))
        self.height += _GAP + 4

    def _place_grid(self, names: list[str], x: int) -> int:
        """Returns its right edge."""
        across, down = self.box_width + _GAP, self.box_height + _GAP
        abreast = max(1, min((self._right - x) // across, len(names)))
        for number, name in enumerate(names):
            self._place(name, x + number % abreast * across, self.height + number // abreast * down)
        self.height += -(-len(names) // abreast) * down
        return x + abreast * across - _GAP

    def _place(self, name: str, x: int, y: int) -> Box:
        self.boxes[name] = Box(self._streams[name], self._labels[name], x, y, name in self._wanted)
        return self.boxes[name]

    def _connect(self, parent: Box, end: int) -> None:
        start, top, bottom = parent.x + self.box_width, parent.y, self.height
        middle = self.box_height // 2
        if top == bottom:
            self.edges.append(f"M{start} {top + middle}H{end}")
        else:
            turn = start + _EDGE_LENGTH // 2 - _GAP
            self.edges.append(
                f"M{start} {top + middle}H{turn - 8}q8 0 8 8V{bottom + middle - 8}q0 8 8 8H{end}"
            )


def _with_ancestors(streams: Mapping[str, StreamState], wanted: Collection[str]) -> dict[str, StreamState]:
    kept: set[str] = set()
    pending: list[str | None] = [*wanted]
    while pending:
        if (name := pending.pop()) and name in streams and name not in kept:
            kept.add(name)
            pending += [streams[name].parent, *streams[name].copies_from]
    return {name: stream for name, stream in streams.items() if name in kept}
