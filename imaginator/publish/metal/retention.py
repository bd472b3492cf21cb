"""Which releases have had their time, and the list of those that machines still use."""

import datetime
import os
import re
from collections.abc import Collection, Iterable
from pathlib import Path

from imaginator.errors import Location, UsageError
from imaginator.manifest.reading.json_syntax import COMMENT_MARKS, parse_json
from imaginator.manifest.reading.reader import Content, Document, Reader
from imaginator.manifest.reading.text import ReadError, decode, to_utf8, trim
from imaginator.manifest.reading.urls import read_url, scheme_of
from imaginator.publish.metal.naming import FILES, Id, ReleaseFolder, parse_folder, parse_id
from imaginator.publish.request import PublishError
from imaginator.quoting import quoted

_LABEL = "the in-use list"
_QUOTES = "\"'\u2018\u2019\u201c\u201d"


def expired(
    places: Iterable[ReleaseFolder],
    complete: Iterable[ReleaseFolder],
    in_use: Collection[Id],
    today: datetime.date,
    usage_period: float,
) -> list[ReleaseFolder]:
    """Those that are past the period, not in use, and followed by a complete patch on their own branch."""
    oldest_first = sorted(complete, key=lambda place: place.patch)
    newest = {(place.branch, place.id.series): place.patch for place in oldest_first}
    used = {usage_key(each) for each in in_use}
    return [
        place
        for place in places
        if (today - place.patch).total_seconds() > usage_period
        and place.patch < newest.get((place.branch, place.id.series), datetime.date.min)
        and usage_key(place.id) not in used
    ]


def usage_key(release: Id) -> tuple[object, ...]:
    """In doubt a release is kept: a name protects it on every branch, and in any letter case."""
    return release.os.lower(), *release.series[1:], release.patch


def read_in_use(source: str, root: Path) -> set[Id]:
    """`source` is a URL, or a path from `root`. One entry that is not understood refuses all of it."""
    reader = Reader(root).within(Path("/"))
    source = source if scheme_of(source) else os.path.expanduser(source)
    content, _ = read_url(reader, Document(_LABEL, {_LABEL: source}), _LABEL)
    found = _ids_in(reader, content) if content else set()
    if content is None or reader.problems:
        problem = reader.problems[0] if reader.problems else None
        place = f"{problem.location}: " if problem and problem.location != Location(_LABEL) else ""
        fault = place + problem.message if problem else f"{_LABEL} has no name"
        hint = problem.hint if problem else None
        if os.path.isabs(source) and not os.path.lexists(source):
            fault, hint = f"{_LABEL} {quoted(source)} does not exist", None
        raise PublishError(f"nothing is removed: {fault}", hint)
    return found


def _ids_in(reader: Reader, content: Content) -> set[Id]:
    try:
        text = decode(content.data, COMMENT_MARKS)
        if not trim(to_utf8(content.data).decode(errors="replace")):
            hint = 'if no release is in use, write "# none" or [] in it'
            raise UsageError("it is empty, as after a failed export", hint)
        if text.lstrip().startswith(("[", "{")):
            return set(map(_id_of, _json_list(text)))
    except UsageError as error:
        line = error.line if isinstance(error, ReadError) else None
        reader.error(Location(content.name, line), error.message, error.hint)
        return set()
    return {each for ids in reader.lines(content, _ids_of_line) for each in ids}


def _json_list(text: str) -> list[str]:
    items = parse_json(text).value
    if not isinstance(items, list) or not all(isinstance(item.value, str) for item in items):
        hint = 'write one name on each line, or ["ubuntu-19.10.20191018"]'
        raise UsageError("it is not a JSON list of names", hint)
    return [str(item.value) for item in items]


def _ids_of_line(line: str) -> list[Id]:
    words = re.split(r"[\s,;]+", re.split(r"\s#", line, maxsplit=1)[0].removeprefix("- "))
    return [_id_of(name) for word in words if (name := trim(word).strip(_QUOTES))]


def _id_of(text: str) -> Id:
    """Of a name, or of the path or URL of a release's folder or file."""
    parts = [part for part in text.split("/") if part and part not in FILES]
    place = parse_folder("/".join(parts[-3:]))
    return place.id if place else parse_id(text.strip())
