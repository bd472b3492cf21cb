"""Reads dpkg's format: stanzas of `Name: value` fields, with blank lines between them."""

import re

STATUS_PATH = b"/var/lib/dpkg/status"
_FIELD = re.compile(r"([^\s:#][^\s:]*)\s*:(.*)")


def read_stanzas(content: bytes) -> list[dict[str, str]]:
    """The names of fields are in lower case, since dpkg ignores their case. What is no field is skipped."""
    stanzas: list[dict[str, list[str]]] = [{}]
    value: list[str] = []
    # To dpkg, only LF ends a line. A form feed or U+2028 is part of a value.
    for line in content.decode("utf-8-sig", errors="replace").split("\n"):
        if not line.strip(" \t\r"):
            stanzas.append({})
            value = []
        elif line[0] in " \t":
            value.append(line.rstrip())
        elif field := _FIELD.match(line):
            value = stanzas[-1][field[1].lower()] = [field[2].strip()]
    return [{name: "\n".join(lines) for name, lines in stanza.items()} for stanza in stanzas if stanza]
