"""The `format` keywords of the schemas. Each function raises a `UsageError` for a value that it refuses."""

import posixpath
import re
from collections.abc import Callable
from datetime import date
from typing import Any

from imaginator.errors import UsageError
from imaginator.image.filter import expression_fault
from imaginator.image.paths import MAX_NAME_BYTES, MAX_PATH_BYTES
from imaginator.quoting import printable, quoted
from imaginator.units import parse_duration, parse_size

PATH_LIMITS = f"a path has at most {MAX_PATH_BYTES} bytes, and each name in it {MAX_NAME_BYTES}"
MAX_VARIABLE_BYTES = 100_000  # Linux refuses an environment entry of 128 KiB.
MAX_SECONDS = 365 * 86400
MAX_ID = 2**32 - 2
_MAX_DURATION_LENGTH = 100
IDENTIFIER = "[A-Za-z_][A-Za-z0-9_]*"


class DoubtfulValueError(UsageError):
    """The value is valid but can hardly be what was meant, so it earns a warning."""


def _short(text: str) -> str:
    # Matching a duration takes memory for each of its parts.
    if len(text) > _MAX_DURATION_LENGTH:
        raise UsageError("it is too long", "write it as 30s, 1h30m or 7d")
    return text


def seconds_of(value: str | float) -> float:
    try:
        seconds = parse_duration(_short(value)) if isinstance(value, str) else value
    except UsageError as error:
        raise UsageError(f"{quoted(str(value))} is not a duration", error.hint) from None
    if not 0 < seconds <= MAX_SECONDS:
        raise UsageError(f"{quoted(str(value))} is out of range", "give more than 0s and at most 365d")
    return float(seconds)


def bytes_of(value: str | int) -> int:
    try:
        return parse_size(value if isinstance(value, str) else str(int(value)))
    except UsageError as error:
        raise UsageError(f"{quoted(str(value))} is not a size", error.hint) from None


def mode_of(text: str) -> int:
    if not re.fullmatch("(0o?)?[0-7]{3,4}", text):
        raise UsageError(f"{quoted(text)} is not a mode", 'write three or four octal digits, such as "0640"')
    return int(text, 8)


def account_of(value: str | int) -> str | int:
    """A user or a group: its number, or else its name."""
    if isinstance(value, str) and not re.fullmatch("-?[0-9]{1,20}", value):
        if not re.fullmatch(r"[^\s:]+", value):
            hint = "give Owner and Group separately" if ":" in value else 'give one such as "www-data" or 33'
            raise UsageError(f"{quoted(value)} is not a name or a number", hint)
        return value
    if not 0 <= int(value) <= MAX_ID:
        raise UsageError(f"{quoted(str(value))} is out of range", f"give a name, or 0 to {MAX_ID}")
    return int(value)


def absolute_path(text: str) -> str:
    """Without `.`, `..`, doubled slashes or a trailing one."""
    if not text.startswith("/"):
        raise UsageError(f"{quoted(text)} is not an absolute path", 'start it with "/"')
    encoded = text.encode()
    if len(encoded) > MAX_PATH_BYTES or max(map(len, encoded.split(b"/"))) > MAX_NAME_BYTES:
        raise UsageError(f"{quoted(text)} is too long", PATH_LIMITS)
    return posixpath.normpath("/" + text.lstrip("/"))


def path_below_root(text: str) -> str:
    path = absolute_path(text)
    if path == "/":
        raise UsageError(f"{quoted(text)} is the root directory", "name a path below it")
    return path


def date_of(text: str) -> date:
    try:
        return date.fromisoformat(text)
    except ValueError:
        raise UsageError(f"{quoted(text)} is not a date", "write it as 2027-03-31") from None


def check_expression(text: str) -> None:
    if fault := expression_fault(text):
        hint = 'the syntax is RE2, not that of a shell: ".*" matches any text and "[.]" a dot'
        raise UsageError(f"{quoted(text)} is not a regular expression: {printable(fault[:200])}", hint)


def check_path_expression(text: str) -> None:
    if "\n" in text:
        raise UsageError(f"{quoted(text)} has a line break", "give each expression as an item of its own")
    check_expression(text)
    if re.match(r"""\^?[\w\s"'!\u2018\u201c][^?*{]""", text) and "|" not in text:
        hint = 'an expression matches from the start of an absolute path: begin with "/" or ".*"'
        raise DoubtfulValueError(f"{quoted(text)} can match no path", hint)
    if re.search(r"\s#", text):
        raise DoubtfulValueError(
            f'the "#" in {quoted(text)} starts no comment', "give a comment its own line"
        )


def _check_variable_name(text: str) -> None:
    if not text or "=" in text or text != text.strip() or not text.isprintable():
        raise UsageError(f"{quoted(text)} cannot name a variable", "use letters, digits and underscores")


def _check_variable_value(text: str) -> None:
    if len(text.encode()) > MAX_VARIABLE_BYTES:
        raise UsageError(f"the value is longer than {MAX_VARIABLE_BYTES:,} bytes", "put it in a file")


def _check_name(text: str) -> None:
    if not text.isprintable():
        raise UsageError(f"{quoted(text)} has a control or invisible character", "remove it")


def _check_identifier(text: str) -> None:
    if not re.fullmatch(IDENTIFIER, text):
        raise UsageError(f"{quoted(text)} is not a valid name", "use letters, digits and underscores")


def _check_script_reuse(value: object) -> None:
    if isinstance(value, str) and value not in ("auto", "inputs", "age"):
        raise UsageError(f"{quoted(value)} is no way to reuse a script", "write auto, inputs or age")


FORMATS: dict[str, Callable[[Any], object]] = {
    "absolute-path": absolute_path,
    "account": account_of,
    "day": date_of,
    "identifier": _check_identifier,
    "mode": mode_of,
    "name": _check_name,
    "path-below-root": path_below_root,
    "path-expression": check_path_expression,
    "re2": check_expression,
    "script-reuse": _check_script_reuse,
    "size": bytes_of,
    "time-limit": seconds_of,
    "variable-name": _check_variable_name,
    "variable-value": _check_variable_value,
}
