"""Reads a project's files, and collects what is wrong with them instead of stopping."""

import errno
import functools
import os
import re
import stat
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypeVar

from imaginator.errors import Location, Problem, UsageError
from imaginator.image.record import NOTHING
from imaginator.manifest.reading.formats import PATH_LIMITS, DoubtfulValueError
from imaginator.manifest.reading.nodes import MAX_FILE_BYTES, DocumentFault, first_findings
from imaginator.manifest.reading.text import ReadError, decode
from imaginator.memo import Memo
from imaginator.quoting import printable

Syntax = Literal["json", "yaml", "either"]
_Item = TypeVar("_Item")
_LITERAL_LOGIN = rb"(?i)https?://(?:[^/\s:@]*:)?[^/\s:$]+@"


class Content(NamedTuple):
    name: str
    """As messages show it."""
    data: bytes


class Document(NamedTuple):
    """The valid part of a file. All of it has the schema's types, but a required key may be missing."""

    name: str
    value: Any
    lines: Any = (None, NOTHING)
    is_json: bool = False
    unknown_keys: tuple[str, ...] = ()
    """The keys at the top that the schema keeps without knowing them."""

    def part(self, key: str) -> "Document":
        """A member that is a mapping; an empty one if it is absent."""
        lines = self.lines[1].get(key, (self.lines[0], {}))
        return self._replace(value=self.value.get(key, {}), lines=lines)

    def parts(self) -> dict[str, "Document"]:
        return {key: self.part(key) for key in self.value}

    def at(self, key: str | None = None) -> Location:
        return Location(self.name, (self if key is None else self.part(key)).lines[0])

    def item_locations(self) -> list[Location]:
        return [Location(self.name, line) for line, _ in self.lines[1].values()]

    def was_given(self, key: str) -> bool:
        """Also true if its value was refused."""
        return key in self.lines[1]


class Reader:
    """A method that returns None has reported why. No file is read outside `boundary`."""

    def __init__(
        self, project: Path, memo: Memo | None = None, substitutes: Mapping[str, bytes] = NOTHING
    ) -> None:
        """`substitutes` are read in place of the files that messages call so."""
        self.project = project
        self.boundary = project
        self.shown: str | None = None
        """What messages call a boundary whose path would mean nothing to the user."""
        self.problems: list[Problem] = []
        self.paths: set[Path] = set()
        self.contents: dict[str, bytes] = {}
        """All that has been read."""
        self._memo = memo or Memo()
        self._substitutes = substitutes

    def within(self, boundary: Path, shown: str | None = None) -> "Reader":
        """A reader with another boundary, which reports to the same list."""
        reader = Reader(self.project, self._memo, self._substitutes)
        reader.boundary, reader.problems, reader.paths = boundary, self.problems, self.paths
        reader.shown, reader.contents = shown, self.contents
        return reader

    def location(self, path: Path | bytes, line: int | None = None) -> Location:
        name = os.fsdecode(path)
        if self.shown and f"{name}/".startswith(f"{self.boundary}/"):
            return Location(printable(self.shown + name.removeprefix(str(self.boundary))), line)
        return Location(printable(name.removeprefix(f"{self.project}/")), line)

    def error(self, location: Location | None, message: str, hint: str | None) -> None:
        self.problems.append(Problem(location, message, hint))

    def warn(self, location: Location | None, message: str, hint: str | None) -> None:
        self.problems.append(Problem(location, message, hint, warning=True))

    def unreadable(self, path: Path | bytes, error: OSError) -> None:
        hint = "check its permissions" if isinstance(error, PermissionError) else "check the path"
        if error.errno == errno.ENAMETOOLONG:
            hint = f"{PATH_LIMITS}, counting the folders above the project"
        self.error(self.location(path), f"it cannot be read: {error.strerror}", hint)

    def resolve(self, path: Path) -> Path | None:
        """Follows every link."""
        real = Path(os.path.realpath(path))
        self.paths.update((path, real))
        if not real.is_relative_to(self.boundary):
            inside = "the project" if self.boundary == self.project else printable(str(self.boundary))
            inside = self.shown or inside
            self.error(self.location(path), f"it leads outside {inside}", f"put a copy of it inside {inside}")
        elif os.path.islink(path) and not os.path.exists(real):
            self.error(self.location(path), "it is a symbolic link that leads nowhere", "repair or remove it")
        else:
            return real
        return None

    def folder(self, path: Path) -> Path | None:
        """The real path of what must be a folder."""
        real = self.resolve(path)
        if real is not None and not os.path.isdir(real):
            self.error(
                self.location(path), "it must be a folder", "make a folder of this name and move it there"
            )
            return None
        return real

    def read(self, path: Path, limit: int = MAX_FILE_BYTES) -> Content | None:
        return self.fetch(self.location(path).path, lambda: self._read_file(path, limit))

    def fetch(self, name: str, get: Callable[[], bytes | None]) -> Content | None:
        data = self._substitutes[name] if name in self._substitutes else get()
        if data is None:
            return None
        self.contents[name] = data
        return Content(name, data)

    def _read_file(self, path: Path, limit: int) -> bytes | None:
        real = self.resolve(path)
        if real is None:
            return None
        location = self.location(path)
        try:
            # Checked before opening: a FIFO would block, and opening a device can act on it.
            if not stat.S_ISREG(os.stat(real).st_mode):
                self.error(location, "it must be a regular file", "replace it with one")
                return None
            with open(real, "rb") as file:
                data = file.read(limit + 1)
        except OSError as error:
            self.unreadable(path, error)
            return None
        if len(data) > limit:
            self.error(location, f"it is larger than the limit of {limit >> 20} MiB", "is it the right file?")
            return None
        return data

    def document(self, content: Content | None, schema: str, syntax: Syntax = "json") -> Document | None:
        if content is None:
            return None

        def parse() -> dict[str, Any]:
            from imaginator.manifest.reading.validation import parse_document

            return parse_document(content.data, schema, syntax)

        # A password that is written out in a URL must not be copied into the cache.
        has_password = b"@" in content.data and re.search(_LITERAL_LOGIN, content.data.replace(b"\0", b""))
        parsed = (Memo() if has_password else self._memo).recall(f"{schema} as {syntax}", content.data, parse)
        self._report(content, parsed["findings"])
        if parsed["value"] is None:
            return None
        return Document(
            content.name, parsed["value"], parsed["lines"], parsed["is_json"], (*parsed["unknown"],)
        )

    def lines(
        self, content: Content | None, parse: Callable[[str], _Item], remember_as: str | None = None
    ) -> tuple[_Item, ...]:
        """An item for each line that is not blank or a comment. `parse` refuses one with a `UsageError`.

        Items that are plain text can be remembered, which spares the next build the library that checks them.
        """
        if content is None:
            return ()
        compute = functools.partial(_parse_lines, content.data, parse)
        items, findings = self._memo.recall(remember_as, content.data, compute) if remember_as else compute()
        self._report(content, findings)
        return tuple(items)

    def _report(self, content: Content, findings: Iterable[DocumentFault]) -> None:
        for line, message, hint, warning in findings:
            self.problems.append(Problem(Location(content.name, line), message, hint, warning))


def _parse_lines(data: bytes, parse: Callable[[str], Any]) -> tuple[list[Any], list[DocumentFault]]:
    try:
        text = decode(data, ("#",))
    except ReadError as error:
        return [], [DocumentFault(error.line, error.message, error.hint)]
    items: list[Any] = []
    findings = []
    for number, line in enumerate(text.split("\n"), 1):
        try:
            items += [parse(line)] if line else []
        except DoubtfulValueError as doubt:
            findings.append(DocumentFault(number, doubt.message, doubt.hint, warning=True))
            items.append(line)
        except UsageError as error:
            findings.append(DocumentFault(number, error.message, error.hint))
    return items, first_findings(findings)
