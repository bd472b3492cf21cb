"""Writes text for people: results to stdout, all else to stderr. A user's text cannot drive the terminal."""

import codecs
import json
import os
import re
import sys
from collections.abc import Iterable, Sequence

from imaginator.quoting import printable
from imaginator.terminals import ESCAPE_SEQUENCE

_CONTROL = r"[\x00-\x08\x0b-\x1f\x7f-\x9f]"


def harmless(text: str) -> str:
    """Colours and cursor moves are dropped, and other control characters shown."""
    if text.isprintable():
        return text
    return re.sub(_CONTROL, lambda match: f"\\x{ord(match[0]):02x}", re.sub(ESCAPE_SEQUENCE, "", text))


def can_redraw() -> bool:
    return sys.stderr.isatty() and os.environ.get("TERM") != "dumb"


def say(text: str) -> None:
    sys.stderr.write(harmless(text) + "\n")
    sys.stderr.flush()


def answer(text: str) -> None:
    sys.stdout.write(harmless(text) + "\n")


def answer_content(chunks: Iterable[bytes]) -> None:
    """Byte for byte, unless it goes to a terminal."""
    if sys.stdout.isatty():
        sys.stdout.writelines(map(harmless, codecs.iterdecode(chunks, "utf-8", "backslashreplace")))
    else:
        sys.stdout.buffer.writelines(chunks)


def answer_json(value: object) -> None:
    sys.stdout.write(json.dumps(value, indent=2) + "\n")


def answer_table(rows: Sequence[Sequence[str]]) -> None:
    cells = [[harmless(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        answer("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())


def printable_table(rows: Sequence[Sequence[str]]) -> None:
    """Escapes line breaks too, so that no cell can pass for a row."""
    answer_table([list(map(printable, row)) for row in rows])


def count(number: int, noun: str) -> str:
    return f"{number} {noun}" + ("" if number == 1 else "s")


def named_reasons(images: dict[str, str]) -> list[dict[str, str]]:
    return [{"name": name, "reason": reason} for name, reason in sorted(images.items())]
