"""What the JSON and YAML parsers both produce, and the limits that both keep."""

import math
import re
from typing import Any, NamedTuple

from imaginator.manifest.reading.text import ReadError

MAX_DEPTH = 32
MAX_VALUES = 100_000
MAX_FINDINGS = 200
MAX_FILE_BYTES = 4 << 20
CURLY_QUOTES = "\u2018\u2019\u201a\u201c\u201d\u201e\u00ab\u00bb"
_NUMBER = r"-?(?:0|[1-9][0-9]*)(\.[0-9]+)?([eE][-+]?[0-9]+)?"


class SyntaxNode(NamedTuple):
    line: int
    """For a member of a mapping, that of its key."""
    value: Any
    """A scalar, a list of nodes, or for a mapping a tuple of (key, node), which keeps duplicate keys."""
    spelling: str | None = None
    """How an unquoted YAML scalar was written. The schema decides whether `20.10` is a number."""


class DocumentFault(NamedTuple):
    """A problem without its file's name, which is no part of what is remembered."""

    line: int | None
    message: str
    hint: str | None = None
    warning: bool = False


def first_findings(findings: list[DocumentFault]) -> list[DocumentFault]:
    findings = sorted(dict.fromkeys(findings), key=lambda finding: finding.line or 0)
    first, rest = findings[:MAX_FINDINGS], findings[MAX_FINDINGS:]
    if rest:
        only_warnings = all(finding.warning for finding in rest)
        first.append(
            DocumentFault(rest[0].line, f"{len(rest)} more problems follow", "fix those above", only_warnings)
        )
    return first


def number_of(spelling: str) -> int | float | None:
    """None unless it is written as JSON writes a number, and is of a size that JSON readers can hold."""
    match = re.fullmatch(_NUMBER, spelling)
    if not match or not math.isfinite(float(spelling)):
        return None
    return float(spelling) if match[1] or match[2] else int(spelling)


def check_size(line: int, depth: int, values: int) -> None:
    if depth > MAX_DEPTH:
        raise too_deep_error(line)
    if values > MAX_VALUES:
        raise ReadError(line, f"the file has more than {MAX_VALUES:,} values", "split it or shorten it")


def checked_text(line: int, text: str) -> str:
    """Escapes can spell what no path, argument or environment can hold."""
    if wrong := re.search("[\0\ud800-\udfff]", text):
        raise ReadError(line, f"text cannot hold \\u{ord(wrong[0]):04x}", "remove that escape")
    return text


def too_deep_error(line: int | None) -> ReadError:
    return ReadError(line, f"values are nested more than {MAX_DEPTH} deep", "flatten the structure")


def curly_quote_error(line: int, quote: str) -> ReadError:
    return ReadError(line, f"{quote} is a curly quote", 'retype it as a straight one: "')
