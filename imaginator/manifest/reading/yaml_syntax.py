"""YAML to nodes, from pyyaml's events: its loaders guess types, hide duplicate keys and have no limits."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import yaml

from imaginator.manifest.reading import nodes
from imaginator.manifest.reading.nodes import SyntaxNode
from imaginator.manifest.reading.text import ReadError
from imaginator.quoting import quoted

_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_WORDS = {"": None, "~": None, "null": None, "true": True, "false": False}
_TEXT_TAG = "tag:yaml.org,2002:str"
_MERGE_KEY = "<<"
_QUOTE_IT = "put text that starts with a symbol, or holds a colon, in single quotes"
# YAML takes these for letters, which would silently change the structure.
_FALSE_SPACE = re.compile(
    "^ *+(?:-|[^\\s#\"':]++:)? *+([\u00a0\u2000-\u200b\u202f\u3000\ufeff])", re.MULTILINE
)


class _Size(NamedTuple):
    """With every alias expanded."""

    values: int
    characters: int


def parse_yaml(text: str) -> SyntaxNode:
    """An empty text is null."""
    # Spaces that end a line are invisible, and a tab among them is an error to YAML.
    text = "\n".join(line.rstrip() for line in text.split("\n"))
    if space := _FALSE_SPACE.search(text):
        line = text.count("\n", 0, space.start()) + 1
        raise ReadError(line, f"U+{ord(space[1]):04X} looks like a space but is none", "retype it as a space")
    try:
        return _Composer(yaml.parse(text, Loader=_LOADER)).document()
    except yaml.MarkedYAMLError as error:
        raise _syntax_error(error, text.split("\n")) from None
    except yaml.reader.ReaderError as error:
        character = error.character if isinstance(error.character, int) else ord(error.character)
        line = text.count("\n", 0, text.find(chr(character))) + 1
        raise ReadError(line, f"YAML does not allow the character U+{character:04X}", "remove it") from None


def _syntax_error(error: yaml.MarkedYAMLError, lines: list[str]) -> ReadError:
    is_unclosed = error.problem_mark is None or error.problem_mark.line >= len(lines) - 1
    started_earlier = is_unclosed or "simple key" in (error.context or "")
    mark = (error.context_mark if started_earlier else None) or error.problem_mark
    for tab_mark in (error.problem_mark, mark):
        if tab_mark and tab_mark.line < len(lines) and re.match(r"[ -]*\t", lines[tab_mark.line]):
            return ReadError(tab_mark.line + 1, "YAML cannot be indented with a tab", "use spaces")
    problem = error.problem or "it cannot be read"
    hint = f"check the indentation and the brackets; {_QUOTE_IT}"
    if "nesting depth" in problem:  # The scanner reads ahead, so its own limit may come first.
        return nodes.too_deep_error(mark.line + 1 if mark else None)
    if "escape" in problem:
        hint = "use single quotes, in which a backslash is plain text"
    line = min(mark.line + 1, len(lines)) if mark else None
    return ReadError(line, f"this is not valid YAML: {problem}", hint)


class _Composer:
    def __init__(self, events: Iterator[Any]) -> None:
        self._events = events
        self._size = _Size(0, 0)
        self._anchors: dict[str, tuple[SyntaxNode, _Size, int]] = {}

    def document(self) -> SyntaxNode:
        found = SyntaxNode(1, None)
        for event in self._events:
            if isinstance(event, yaml.NodeEvent):
                node, _ = self._node(event, depth=0)
                if node.value is None:
                    continue
                if found.value is not None:
                    raise ReadError(node.line, "a second YAML document starts here", 'remove the "---" above')
                found = node
        return found

    def _node(self, event: Any, depth: int) -> tuple[SyntaxNode, int]:
        """Also returns how many levels are below the node."""
        line, before = event.start_mark.line + 1, self._size
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise ReadError(
                    line, f"no finished value has the anchor {quoted(event.anchor or '')}", _QUOTE_IT
                )
            node, size, height = self._anchors[event.anchor]
            self._grow(line, depth + height, size)
            return node._replace(line=line), height
        if isinstance(event, yaml.ScalarEvent):
            self._grow(line, depth, _Size(1, len(event.value)))
            node, height = _scalar(event, line), 0
        else:
            self._grow(line, depth, _Size(1, 0))
            node, height = self._collection(event, line, depth)
        if event.anchor:
            size = _Size(self._size.values - before.values, self._size.characters - before.characters)
            self._anchors[event.anchor] = (node, size, height)
        return node, height

    def _collection(self, start: Any, line: int, depth: int) -> tuple[SyntaxNode, int]:
        if start.tag not in (None, "tag:yaml.org,2002:map", "tag:yaml.org,2002:seq"):
            raise _tag_error(start.tag, line)
        children, height = [], 0
        while not isinstance(event := next(self._events), yaml.CollectionEndEvent):
            child, below = self._node(event, depth + 1)
            children.append(child)
            height = max(height, below + 1)
        return SyntaxNode(
            line, children if isinstance(start, yaml.SequenceStartEvent) else _members(children)
        ), height

    def _grow(self, line: int, depth: int, by: _Size) -> None:
        self._size = _Size(self._size.values + by.values, self._size.characters + by.characters)
        nodes.check_size(line, depth, self._size.values)
        if self._size.characters > nodes.MAX_FILE_BYTES:
            limit = nodes.MAX_FILE_BYTES >> 20
            raise ReadError(line, f"aliases expand the file to more than {limit} MiB", "use fewer aliases")


def _scalar(event: yaml.ScalarEvent, line: int) -> SyntaxNode:
    text = nodes.checked_text(line, event.value)
    if event.tag == "!" and not text:
        return SyntaxNode(line, "!")  # The line that inverts a filter, which YAML takes for a tag.
    if event.tag not in (None, _TEXT_TAG):
        raise _tag_error(event.tag or "", line)
    if event.style or event.tag:
        return SyntaxNode(line, text)
    if text and text[0] in nodes.CURLY_QUOTES:
        raise nodes.curly_quote_error(line, text[0])
    number = nodes.number_of(text)
    return SyntaxNode(line, _WORDS.get(text.lower(), number if str(number) == text else text), text)


def _tag_error(tag: str, line: int) -> ReadError:
    return ReadError(line, f"the YAML tag {quoted(tag)} is not supported", _QUOTE_IT)


def _members(children: list[SyntaxNode]) -> tuple[tuple[str, SyntaxNode], ...]:
    members: list[tuple[str, SyntaxNode]] = []
    merged: dict[str, SyntaxNode] = {}
    for key, node in zip(children[::2], children[1::2], strict=True):
        if isinstance(key.value, list | tuple):
            raise ReadError(key.line, "a key must be text", _QUOTE_IT)
        if key.spelling != _MERGE_KEY:
            members.append(
                (key.value if key.spelling is None else key.spelling, node._replace(line=key.line))
            )
            continue
        for source in node.value if isinstance(node.value, list) else [node]:
            if not isinstance(source.value, tuple):
                raise ReadError(key.line, '"<<" can merge only mappings', "write <<: *anchor")
            for name, value in source.value:
                merged.setdefault(name, value)
    own = {name for name, _ in members}
    return (*((name, node) for name, node in merged.items() if name not in own), *members)
