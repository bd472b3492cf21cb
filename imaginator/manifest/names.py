"""Names of streams and architectures, and the known name that a wrong one was meant to be."""

import os
import re
from collections.abc import Iterable

from imaginator.errors import UsageError
from imaginator.quoting import quoted

MAX_NAME_BYTES = 255
_IMAGE_TIME = r"\d{4}-\d\d-\d\d:\d\d:\d\d:\d\d(\.\d+)?"
_GO_ARCHITECTURES = {
    "x86_64": "amd64",
    "aarch64": "arm64",
    "i386": "386",
    "i586": "386",
    "i686": "386",
    "armv6l": "arm",
    "armv7l": "arm",
    "armv8l": "arm",
    "loongarch64": "loong64",
}
ARCHITECTURES = (
    "amd64",
    "arm64",
    "386",
    "arm",
    "loong64",
    "mips64le",
    "ppc64",
    "ppc64le",
    "riscv64",
    "s390x",
)
_DEBIAN = {"386": "i386", "arm": "armhf", "mips64le": "mips64el", "ppc64le": "ppc64el"}


def go_arch(name: str) -> str:
    """Go's name for an architecture, given that or the kernel's."""
    arch = _GO_ARCHITECTURES.get(name.lower(), name.lower())
    if arch not in (*ARCHITECTURES, host_arch()):
        raise UsageError(f"{quoted(name)} is not an architecture", f"use one of {', '.join(ARCHITECTURES)}")
    return arch


def host_arch() -> str:
    machine = os.uname().machine
    return _GO_ARCHITECTURES.get(machine, machine)


def name_fault(name: str) -> str | None:
    """Why this cannot name a stream, or None if it can."""
    parts = name.split("/")
    if not name:
        return "it is empty"
    if not name.isprintable():
        return "it has a control character or is not UTF-8"
    if len(name.encode()) > MAX_NAME_BYTES:
        return f"it is longer than {MAX_NAME_BYTES} bytes"
    if name[0] in "/-":
        return f'it starts with "{name[0]}"'
    if "" in parts:
        return "it has a doubled or trailing slash"
    if any(part.startswith(".") for part in parts):
        return "a part of it starts with a dot"
    if any(part != part.strip() for part in parts):
        return "a part of it starts or ends with a space"
    if "\\" in name or "$" in name:
        return "it has a backslash or a dollar sign"
    if ":" in name and re.fullmatch(_IMAGE_TIME, parts[-1]):
        return "it ends in a time, as the name of an image does"
    return None


def closest(word: str, known: Iterable[str]) -> str | None:
    """The best guess at what was meant by a word that is certainly wrong."""
    names = sorted(known)
    if slip := one_slip_from(word, names):
        return slip
    if whole := next((name for name in names if name.endswith(f"/{word}")), None):
        return whole
    import difflib

    lowered = {name.lower(): name for name in names}
    matches = difflib.get_close_matches(word[:MAX_NAME_BYTES].lower(), lowered, n=1, cutoff=0.75)
    return lowered[matches[0]] if matches else None


def one_slip_from(word: str, known: Iterable[str]) -> str | None:
    """A name that differs only in case, punctuation and one character. For words that may be right."""
    letters = _letters(word)
    candidates = [(name, _letters(name)) for name in known]
    same = (name for name, other in candidates if other == letters)
    near = (name for name, other in candidates if _one_edit_apart(letters, other))
    return next(same, None) or next(near, None)


def did_you_mean(name: str | None) -> str | None:
    return None if name is None else f"did you mean {quoted(name)}?"


def _letters(word: str) -> str:
    return "".join(filter(str.isalnum, word.lower()))


def _one_edit_apart(left: str, right: str) -> bool:
    if abs(len(left) - len(right)) > 1:
        return False
    while left and left[:1] == right[:1]:
        left, right = left[1:], right[1:]
    swapped = left[:2] == right[:2][::-1] and left[2:] == right[2:]
    return swapped or left[1:] in (right, right[1:]) or left == right[1:]


def debian_arch(arch: str) -> str:
    """Debian's name for it. A record has Go's."""
    return _DEBIAN.get(arch, arch)


def from_debian_arch(name: str) -> str:
    return next((arch for arch, debian in _DEBIAN.items() if debian == name), name)
