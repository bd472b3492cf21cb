"""The values of the variables file, and the ways to keep them out of what is shown and stored."""

import functools
import json
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from urllib.parse import quote, quote_plus, unquote

from imaginator.errors import Problem, UsageError
from imaginator.image.record import NOTHING
from imaginator.manifest.reading.formats import IDENTIFIER
from imaginator.manifest.reading.nodes import CURLY_QUOTES, MAX_FILE_BYTES, SyntaxNode, curly_quote_error
from imaginator.manifest.reading.text import ReadError, decode, trim
from imaginator.quoting import printable, quoted

MASK = "***"
SHORTEST = 4
"""Anything shorter turns up everywhere by chance, so it can be neither masked nor forbidden."""
_SHORTEST_FORBIDDEN_PART = 8
_PASSWORD_IN_URL = r"(?<=://)[^/\s:@]*:[^/\s]+(?=@)"
_PEM_FRAME = r"-----(BEGIN|END) [A-Z0-9 ]+-----"
_FORMAT_HINT = 'write a JSON object such as {"NAME": "value"}, or NAME=value lines'


class Secrets:
    def __init__(self, values: Mapping[str, str] = NOTHING) -> None:
        self.values = values
        self._fingerprints: dict[str, str] = {}

    def only(self, names: Iterable[str]) -> "Secrets":
        return Secrets({name: self.values[name] for name in names if name in self.values})

    @functools.cached_property
    def forms(self) -> tuple[str, ...]:
        """All the texts that give a secret away."""
        forms = {form for value in self.values.values() for form in _forms_of(value)}
        return tuple(sorted(form for form in forms if len(form) >= SHORTEST))

    def forbidden(self) -> tuple[bytes, ...]:
        """The forms that no innocent file would hold."""
        whole = {value.strip() for value in self.values.values()}
        return tuple(
            form.encode()
            for form in self.forms
            if form in whole or (len(form) >= _SHORTEST_FORBIDDEN_PART and not re.fullmatch(_PEM_FRAME, form))
        )

    def fingerprint(self, salt: str) -> str:
        """It changes with any value. It is slow to compute, so that a record is no help in guessing one."""
        if salt not in self._fingerprints:
            import hashlib

            text = json.dumps(dict(self.values), sort_keys=True).encode()
            digest = hashlib.scrypt(text, salt=os.fsencode(f"imaginator {salt}"), n=1 << 14, r=8, p=1)
            self._fingerprints[salt] = digest.hex()
        return self._fingerprints[salt]

    def spans(self, text: str) -> Iterator[tuple[int, int]]:
        """The start and end of every secret in the text. They may overlap."""
        for form in self.forms:
            start = text.find(form)
            while start >= 0:
                yield start, start + len(form)
                start = text.find(form, start + 1)

    def mask(self, text: str) -> str:
        return cover(text, self.spans(text))

    def mask_problem(self, problem: Problem) -> Problem:
        location, message, hint, warning = problem
        location = location and location._replace(path=self.mask(location.path))
        return type(problem)(location, self.mask(message), hint and self.mask(hint), warning)


def cover(text: str, spans: Iterable[tuple[int, int]]) -> str:
    """Masks the spans, and the password of any URL."""
    pieces: list[str] = []
    position = 0
    for start, end in sorted(spans):
        if start > position or not pieces:
            pieces += [text[position:start], MASK]
        position = max(position, end)
    text = "".join(pieces) + text[position:]
    return re.sub(_PASSWORD_IN_URL, MASK, text) if "@" in text else text


def has_password(text: str) -> bool:
    return "@" in text and re.search(_PASSWORD_IN_URL, text) is not None


def _forms_of(value: str) -> Iterator[str]:
    import base64

    for text in (value, value.strip(), value.strip() + "\n") if len(value.strip()) >= SHORTEST else ():
        yield base64.b64encode(text.encode()).decode().rstrip("=")
    # Inside longer base64, as behind `user:`, it has three forms. Their end letters depend on the neighbours.
    for shift in range(3):
        data = value.strip().encode()
        inner = base64.b64encode(bytes(shift) + data).decode()[
            (8 * shift + 5) // 6 : 8 * (shift + len(data)) // 6
        ]
        if len(inner) >= 2 * SHORTEST:
            yield inner
    for text in {value.strip(), unquote(value).strip(), *map(str.strip, value.splitlines())}:
        if len(text) >= SHORTEST:
            yield from (text, printable(text), json.dumps(text)[1:-1])
            for encoded in (quote(text, safe=""), quote(text), quote(text, safe="!*'()"), quote_plus(text)):
                yield from (encoded, re.sub("%..", lambda escape: escape[0].lower(), encoded))


def read_secrets(path: Path) -> Secrets:
    """The file may be a pipe."""
    name = f"the variables file {quoted(str(path))}"
    try:
        with open(path, "rb") as file:
            return Secrets(parse_variables(file.read(MAX_FILE_BYTES + 1)))
    except OSError as error:
        raise UsageError(f"{name} cannot be read: {error.strerror}", "check --variables-file") from None
    except ReadError as error:
        where = f", line {error.line}" if error.line else ""
        raise UsageError(f"{name}{where}: {error.message}", error.hint or _FORMAT_HINT) from None


def parse_variables(data: bytes) -> dict[str, str]:
    from imaginator.manifest.reading.json_syntax import COMMENT_MARKS

    if len(data) > MAX_FILE_BYTES:
        raise ReadError(None, f"it is larger than the limit of {MAX_FILE_BYTES >> 20} MiB")
    text = decode(data, COMMENT_MARKS)
    found: dict[str, SyntaxNode] = {}
    for name, node in _members(text) if text.lstrip().startswith(("{", "[")) else _assignments(text):
        if name in found:
            message = f"{quoted(name)} is given twice, first on line {found[name].line}"
            raise ReadError(node.line, message, "keep one of them")
        if not isinstance(node.value, str | None):
            raise ReadError(node.line, f"the value of {quoted(name)} is not text", "put it in quotes")
        found[name] = node
    return {name: node.value for name, node in found.items() if node.value is not None}


def _members(text: str) -> Iterator[tuple[str, SyntaxNode]]:
    from imaginator.manifest.reading.json_syntax import parse_json

    document = parse_json(text, is_secret=True)
    if not isinstance(document.value, tuple):
        raise ReadError(document.line, "it is a list")
    return ((trim(name), node) for name, node in document.value)


def _assignments(text: str) -> Iterator[tuple[str, SyntaxNode]]:
    for number, line in enumerate(text.split("\n"), 1):
        if assignment := re.fullmatch(rf"(?:export\s++)?({IDENTIFIER})\s*+=\s*+(.*)", line):
            yield assignment[1], SyntaxNode(number, _unquoted(assignment[2], number))
        elif line:
            raise ReadError(number, "this is not NAME=value")


def _unquoted(value: str, line: int) -> str:
    if in_quotes := re.fullmatch(r"""(["'])(.*)\1""", value):
        return in_quotes[2]
    # A shell would end the value there, and Docker would not.
    if re.search(r"\s#", value):
        hint = "put the value in quotes, and a comment on a line of its own"
        raise ReadError(line, "a # after a space could start a comment, or be part of the value", hint)
    if value.startswith(tuple(CURLY_QUOTES)):
        raise curly_quote_error(line, value[0])
    if value.startswith(('"', "'")):
        hint = r"end the line with the same quote; a value of several lines needs the JSON form, with \n"
        raise ReadError(line, "the value has no closing quote", hint)
    return value
