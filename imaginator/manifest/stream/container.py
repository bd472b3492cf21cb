"""The `Container` table of a manifest, which says how a container runtime starts the image."""

import re
import signal
from collections.abc import Callable, Mapping
from typing import Any

from imaginator.errors import UsageError
from imaginator.manifest.reading.reader import Document, Reader
from imaginator.quoting import quoted

_ALIASES = {
    "Command": "Cmd",
    "Environment": "Env",
    "Ports": "ExposedPorts",
    "Expose": "ExposedPorts",
    "WorkDir": "WorkingDir",
    "WorkingDirectory": "WorkingDir",
}
_MAX_PORT = 65535
_MAX_EXPOSED = 3 * _MAX_PORT  # All of them, for each protocol.
_MAX_SIGNAL = 64


def check_container(reader: Reader, table: Document) -> None:
    """Reports what the schema cannot see. A value with a variable is checked once that is expanded."""
    seen: dict[str, Any] = {}
    for key, value in table.value.items():
        if "$" in str(value):
            continue
        try:
            container_fields(seen | {key: value})
            seen[key] = value
        except UsageError as error:
            reader.error(table.at(key), f"Container: {error.message}", error.hint)


def container_fields(table: object) -> dict[str, Any]:
    """The table under OCI's keys. What a child adds to, rather than replaces, is a dict."""
    if not isinstance(table, Mapping):
        raise UsageError("it is not a mapping")
    fields = {}
    for key, written in _proper_keys(table).items():
        if key not in _READERS:
            raise UsageError(f"unknown key {quoted(written)}", f"the keys are {', '.join(_READERS)}")
        try:
            fields[key] = _READERS[key](table[written])
        except UsageError as error:
            raise UsageError(f"{written}: {error.message}", error.hint) from None
    return fields


def _proper_keys(table: Mapping[str, Any]) -> dict[str, str]:
    """Maps each key's proper name to the one that was written."""
    known = {key.lower(): _ALIASES.get(key, key) for key in (*_READERS, *_ALIASES)}
    keys: dict[str, str] = {}
    for written in table:
        if (first := keys.setdefault(known.get(written.lower(), written), written)) != written:
            raise UsageError(f"{first} and {written} mean the same", "keep one of them")
    return keys


def _ports(value: object) -> dict[str, dict[str, object]]:
    ranges = [_range_of(item) for item in _items(value)]
    if sum(len(numbers) for numbers, _ in ranges) > _MAX_EXPOSED:
        raise UsageError(f"the ranges hold more than {_MAX_EXPOSED:,} ports", "list each port once")
    return {f"{number}/{protocol}": {} for numbers, protocol in ranges for number in numbers}


def _range_of(value: object) -> tuple[range, str]:
    match = re.fullmatch(r"([0-9]{1,5})(?:-([0-9]{1,5}))?(?:/(tcp|udp|sctp))?", str(value).strip().lower())
    if not match or not 0 < int(match[1]) <= int(match[2] or match[1]) <= _MAX_PORT:
        hint = 'write 80, "53/udp" or "8000-8010"; the host\'s port is chosen when the container is run'
        raise UsageError(f"{quoted(str(value))} is not a port", hint)
    return range(int(match[1]), int(match[2] or match[1]) + 1), match[3] or "tcp"


def _signal_of(value: object) -> str:
    text = str(value).strip().upper()
    if re.fullmatch("[0-9]{1,2}", text) and 0 < int(text) <= _MAX_SIGNAL:
        return str(int(text))
    name = "SIG" + text.removeprefix("SIG")
    if name not in signal.Signals.__members__ and not re.fullmatch(r"SIGRTM(IN\+|AX-)([1-9]|1[0-4])", name):
        raise UsageError(
            f"{quoted(str(value))} is not a signal", 'write a name such as "SIGTERM", or a number'
        )
    return name


def _user_of(value: object) -> str:
    if type(value) not in (str, int) or not re.fullmatch(r"([^\s:-][^\s:]*(:[^\s:-][^\s:]*)?)?", str(value)):
        raise UsageError(f"{quoted(str(value))} is not a user", 'write a name or a number, or "user:group"')
    return str(value)


def _assignment_of(value: object) -> tuple[str, str]:
    name, equals, text = _text(value).partition("=")
    if not (name and equals) or name != name.strip():
        raise UsageError(f"{quoted(_text(value))} is not NAME=value", 'write it as "LANG=C.UTF-8"')
    return name, text


def _text(value: object) -> str:
    if not isinstance(value, str):
        raise UsageError(f"{quoted(str(value))} is not text", "put it in quotes")
    return value


def _items(value: object) -> list[object]:
    """Docker writes a set as a mapping to empty values."""
    if not isinstance(value, list | Mapping):
        raise UsageError(f"{quoted(str(value))} is not a list", "put it in square brackets")
    return list(value)


def _arguments(value: object) -> list[str]:
    if isinstance(value, str):
        return ["/bin/sh", "-c", value] if value else []
    return [_text(item) for item in _items(value)]


def _settings(value: object) -> dict[str, str]:
    if isinstance(value, Mapping):
        return {name: _text(text) for name, text in value.items()}
    return dict(map(_assignment_of, _items(value)))


_READERS: dict[str, Callable[[object], object]] = {
    "Entrypoint": _arguments,
    "Cmd": _arguments,
    "Env": _settings,
    "User": _user_of,
    "ExposedPorts": _ports,
    "Labels": _settings,
    "WorkingDir": _text,
    "Volumes": lambda value: {_text(path): {} for path in _items(value)},
    "StopSignal": _signal_of,
}
