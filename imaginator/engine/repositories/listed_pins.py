"""A version in a `package-list` holds for the rest of the chain, until a descendant lists the package."""

import fnmatch
import re
from collections.abc import Iterable, Mapping, Sequence

from imaginator.image.record import Record

_WITH_OPERATOR = r"([^\s<>=]+)\s*(<=?|==?)\s*([^\s=]+)"


def has_version(line: str) -> bool:
    """Whether it may be a pin. dnf's `name-1.0` cannot be told from a name without the installed packages."""
    return re.search(r"[<=]|-[0-9]", line) is not None


def is_exact(line: str) -> bool:
    return re.fullmatch(r"[^\s<>=]+=[^\s=*?\[]+", line) is not None


def holding_lines(requested: Sequence[str], own: Sequence[str], parent: Record | None) -> tuple[str, ...]:
    """A stream's own lines, and those of its ancestors that have chosen a version."""
    return tuple(
        it
        for it in requested
        if it in own or (parent and has_version(it) and _pinned_by(it, parent.versions))
    )


def listed_pins(lines: Iterable[str], installed: Mapping[str, str]) -> dict[str, str]:
    """The installed version of each package that a line has chosen."""
    return {name: installed[name] for line in lines if (name := _pinned_by(line, installed))}


def requested_after(
    inherited: Sequence[str], installed: Mapping[str, str], own: Sequence[str]
) -> tuple[str, ...]:
    """The lines that hold for a child, given its parent's lines and packages."""

    def is_overruled(line: str) -> bool:
        if line in own or (name := _pinned_by(line, installed)) is None:
            return False
        # To apt, gcc-12 is another package than gcc.
        ending = r"$|[\s<>=/]" + ("" if line.startswith(f"{name}=") else r"|-[0-9][^-]*[.:*]")
        return any(re.match(f"{re.escape(name)}(?:{ending})", other) for other in own)

    return tuple(dict.fromkeys([*(line for line in inherited if not is_overruled(line)), *own]))


def _pinned_by(line: str, installed: Mapping[str, str]) -> str | None:
    if line in installed or not has_version(line):
        return None
    if match := re.fullmatch(_WITH_OPERATOR, line):
        written, operator, version = match.groups()
        name = written if written in installed else written.partition(":")[0]  # Which may be apt's :amd64.
        is_met = name in installed and (operator.startswith("<") or _is_meant(installed[name], version))
        return name if is_met else None
    splits = ((line[: dash.start()], line[dash.end() :]) for dash in re.finditer("-(?=[0-9])", line))
    return next((name for name, it in splits if name in installed and _is_meant(installed[name], it)), None)


def _is_meant(version: str, written: str) -> bool:
    """dnf lets a line leave out the epoch and the release, and add an architecture."""
    patterns = (
        written,
        f"{written}-*",
        re.sub(r"\.(noarch|x86_64|aarch64|i686|ppc64le|s390x)$", "", written),
    )
    forms = (version, version.partition(":")[2] or f"0:{version}")
    return any(fnmatch.fnmatchcase(form, pattern) for form in forms for pattern in patterns)
