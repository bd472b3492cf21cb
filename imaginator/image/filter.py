"""Path filters: RE2 expressions, anchored at the start of an absolute path and not at its end."""

import functools
import itertools
import re
from collections.abc import Iterable
from typing import Any

from imaginator.image import paths
from imaginator.image.editor import TreeEditor
from imaginator.image.tree import Tree

INVERT = "!"


def expression_fault(expression: str) -> str | None:
    """Why RE2 refuses the expression, or None if it is valid."""
    import re2

    try:
        _compile(expression)
    except re2.error as error:
        reason = error.args[0]
        return reason.decode(errors="replace") if isinstance(reason, bytes) else str(reason)
    except UnicodeEncodeError:
        return "it is not valid Unicode"
    return None


class PathFilter:
    """A line `!` inverts the filter: it then matches what no other line does."""

    def __init__(self, lines: Iterable[str]) -> None:
        self.lines = tuple(lines)
        self.keeps_only = INVERT in self.lines
        # An empty expression would match every path.
        self._expressions = [line for line in self.lines if line and line != INVERT]

    def matches(self, path: bytes) -> bool:
        """Looks at this path alone, not at the directories above it."""
        return self._any_matches(self._patterns, path) != self.keeps_only

    def covers(self, path: bytes) -> bool:
        """Whether it matches the path or a directory above it."""
        while path != paths.ROOT:
            if self.matches(path):
                return True
            path = paths.split(path)[0]
        return False

    def apply(self, tree: Tree) -> Tree:
        """The tree without what matches. Directories where nothing can match are not read."""
        editor = None
        pending = [(paths.ROOT, tree.root, self._patterns)]
        while pending:
            directory, entry, patterns = pending.pop()
            for name, child in tree.children(entry).items():
                path = paths.join(directory, name)
                if self._any_matches(patterns, path) != self.keeps_only:
                    editor = editor or TreeEditor(tree)
                    editor.remove(path)
                elif child.paths:
                    below = path + b"/"
                    relevant = [(s, e) for s, e in patterns if s.startswith(below) or below.startswith(s)]
                    if relevant or self.keeps_only:
                        pending.append((path, child, relevant))
        return editor.finish() if editor else tree

    @staticmethod
    def _any_matches(patterns: list[tuple[bytes, str]], path: bytes) -> bool:
        if not path.isascii():
            path = path.decode(errors="replace").encode()  # As in Go, `.` matches a byte that is not UTF-8.
        return any(path.startswith(start) and _compile(text).match(path) for start, text in patterns)

    @functools.cached_property
    def _patterns(self) -> list[tuple[bytes, str]]:
        return [(_fixed_start(expression), expression) for expression in self._expressions]


@functools.lru_cache(maxsize=1024)
def _compile(expression: str) -> Any:
    import re2  # A build with nothing changed matches no path.

    options = re2.Options()
    options.log_errors = False
    return re2.compile(expression.encode(), options)


@functools.lru_cache(maxsize=1024)
def _fixed_start(expression: str) -> bytes:
    """ASCII bytes that every matching path starts with."""
    # RE2's own answer takes a millisecond. In the common case, the first letters tell.
    plain = re.match(r"(?a)(?:[\w/-](?![*?{]))+", expression)
    if plain and not any(special in expression for special in ("|", "(?", "\\Q")):
        return plain[0].encode()
    import re2

    try:
        lowest, highest = _compile(f"(?:{expression})(?s:.*)").possiblematchrange(128)
    except re2.error:
        return b""
    pairs = itertools.takewhile(lambda pair: pair[0] == pair[1] < 128, zip(lowest, highest, strict=False))
    return bytes(byte for byte, _ in pairs)
