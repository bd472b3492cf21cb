"""JSON to nodes. The standard library reads the strings; it cannot give lines or name the usual slips."""

import json
import re

from imaginator.manifest.reading import nodes
from imaginator.manifest.reading.nodes import SyntaxNode
from imaginator.manifest.reading.text import ReadError
from imaginator.quoting import quoted

COMMENT_MARKS = ("#", "//", "!")
_LITERALS = {"true": True, "false": False, "null": None}
_SPACE = re.compile(r"\s*")
_WORD = re.compile(r'[^\s,:\[\]{}"]*')
_DECODER = json.JSONDecoder()


def parse_json(text: str, *, keep_spelling: bool = False, is_secret: bool = False) -> SyntaxNode:
    """An empty text is null. `keep_spelling` is for JSON in a YAML file, where `20.10` may be text.

    With `is_secret`, an error does not quote what it found.
    """
    return _Parser(text, keep_spelling, is_secret).document()


class _Parser:
    def __init__(self, text: str, keep_spelling: bool, is_secret: bool) -> None:
        self._text = text
        self._keep_spelling = keep_spelling
        self._is_secret = is_secret
        self._position = 0
        self._line = 1
        self._values = 0

    def document(self) -> SyntaxNode:
        if not self._peek():
            return SyntaxNode(1, None)
        node = self._value(depth=0)
        if self._peek():
            raise self._unexpected("the end of the file", "look for a bracket that closes too early")
        return node

    def _value(self, depth: int) -> SyntaxNode:
        first = self._peek()
        line = self._line
        self._values += 1
        nodes.check_size(line, depth, self._values)
        if first == '"':
            return SyntaxNode(line, self._string())
        if first not in ("{", "["):
            return self._word()
        self._position += 1
        if first == "[":
            items: list[SyntaxNode] = []
            while self._has_more("]", line, first=not items):
                items.append(self._value(depth + 1))
            return SyntaxNode(line, items)
        members: list[tuple[str, SyntaxNode]] = []
        while self._has_more("}", line, first=not members):
            members.append(self._member(depth + 1))
        return SyntaxNode(line, tuple(members))

    def _has_more(self, closer: str, opened_at: int, *, first: bool) -> bool:
        previous_line = self._line
        if not self._peek():
            raise ReadError(
                opened_at, "the bracket on this line is never closed", f'add the missing "{closer}"'
            )
        if self._take(closer):
            return False
        if not first:
            if not self._take(","):
                raise self._unexpected(f'"," or "{closer}"', f"is a comma missing on line {previous_line}?")
            comma_line = self._line
            if self._peek() == closer:
                raise ReadError(comma_line, f'JSON allows no trailing comma before "{closer}"', "remove it")
        return True

    def _member(self, depth: int) -> tuple[str, SyntaxNode]:
        if self._peek() != '"':
            raise self._unexpected("a key", "put each key in double quotes")
        line, key = self._line, self._string()
        if not self._take(":"):
            raise self._unexpected('":"', 'write "key": value')
        return key, self._value(depth)._replace(line=line)

    def _string(self) -> str:
        try:
            text, self._position = _DECODER.raw_decode(self._text, self._position)
        except json.JSONDecodeError as error:
            if "escape" in error.msg:
                message, hint = "JSON does not know this backslash escape", r'double the backslash: "\\."'
            elif "control" in error.msg and self._text[error.pos] != "\n":
                message, hint = "text holds a tab or another control character", r"write a tab as \t"
            else:
                message, hint = "text has no closing quote", 'end it with a straight " on the same line'
            raise ReadError(self._line, message, hint) from None
        return nodes.checked_text(self._line, text)

    def _word(self) -> SyntaxNode:
        word = self._matched(_WORD)
        value = _LITERALS.get(word, nodes.number_of(word))
        if value is None and word != "null":
            if word.lower() in _LITERALS:
                raise self._unexpected("a value", f"write it as {word.lower()}")
            yaml_hint = "; YAML goes in a file whose name ends in .yaml" if self._values == 1 else ""
            raise self._unexpected("a value", f"put text in double quotes{yaml_hint}")
        self._position += len(word)
        return SyntaxNode(self._line, value, word if self._keep_spelling else None)

    def _unexpected(self, expected: str, hint: str) -> ReadError:
        first = self._peek()
        if not first:
            return ReadError(self._line, f"the file ends where JSON needs {expected}", "is it cut short?")
        if first in nodes.CURLY_QUOTES:
            return nodes.curly_quote_error(self._line, first)
        if self._text.startswith(("#", "//", "/*"), self._position):
            return ReadError(self._line, "a comment must be a whole line", "start its own line with # or //")
        if self._is_secret:
            return ReadError(self._line, f"JSON needs {expected} here", hint)
        found = "text" if first == '"' else quoted(self._matched(_WORD) or first)
        return ReadError(self._line, f"JSON needs {expected} here, not {found}", hint)

    def _take(self, character: str) -> bool:
        found = self._peek() == character
        self._position += found
        return found

    def _peek(self) -> str:
        """Skips spaces, and returns the next character or, at the end, nothing."""
        space = self._matched(_SPACE)
        self._position += len(space)
        if self._position < len(self._text):
            self._line += space.count("\n")
        return self._text[self._position : self._position + 1]

    def _matched(self, pattern: re.Pattern[str]) -> str:
        match = pattern.match(self._text, self._position)
        return match[0] if match else ""
