"""Tells whether a script did no more with the network than install packages that the lent indexes list.

Only then do the indexes say when it must run again. Whatever is in doubt counts as something more.
"""

import os
import posixpath
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple
from urllib.parse import unquote

from imaginator.engine.repositories.kind import Versions
from imaginator.sandbox.network.use import NetworkUse, Program

_APT_FRONT_ENDS = ("/usr/bin/apt", "/usr/bin/apt-get", "/usr/bin/aptitude-curses")
# These lead apt to other sources or indexes, or to files that no index lists.
_APT_ELSEWHERE = (
    r"(?i)changelog$|.*\bdir\b|.*rootdir|-[a-z]*c$|-c|--config-file|--with-source|--snapshot|.*://"
)
_DNF_ELSEWHERE = (
    r".*://|--(config|enablerepo|installroot|releasever|repo)|-c|--setopt=.*(dir|url|list|link)|copr$"
)


class Visit(NamedTuple):
    """What a script had to do with the package manager's folders."""

    lent: Collection[str]
    """The names of the indexes."""
    sought_indexes: Collection[str]
    sought_downloads: Collection[str]
    """The names that it looked up there."""
    kept_downloads: Collection[str]
    before: Versions
    after: Versions


def fetched_packages(packager: str, network: NetworkUse, visit: Visit) -> list[str] | None:
    """None if it may have fetched anything else, or failed to fetch something."""
    is_own, packages_of = _PACKAGERS[packager]
    if network.unattributed or not all(is_own(connection.programs) for connection in network.connections):
        return None
    return packages_of(visit)


def _is_apt(programs: Sequence[Program]) -> bool:
    if len(programs) < 2 or posixpath.dirname(programs[0].executable) != "/usr/lib/apt/methods":
        return False
    front_end = programs[1]
    return front_end.executable in _APT_FRONT_ENDS and not _has_word(front_end, _APT_ELSEWHERE)


def _apt_packages(visit: Visit) -> list[str] | None:
    """apt looks for each file under its final name before it fetches that."""

    def repositories(names: Collection[str]) -> set[str]:
        return {match[1] for name in names if (match := re.match(r"(.*)_(InRelease|Release|Packages)", name))}

    def suites(names: Collection[str]) -> set[str]:
        return repositories([name for name in names if name.endswith("Release")])

    known = repositories(visit.lent)
    if not visit.sought_indexes or not suites(visit.sought_indexes) <= known:
        return None
    debs = sorted(name for name in visit.sought_downloads if name.endswith(".deb"))
    installed = {(name.partition(":")[0], version) for name, version in visit.after.items()}
    for deb in debs:
        if deb not in visit.kept_downloads and tuple(unquote(deb).split("_")[:2]) not in installed:
            return None
    return debs


def _is_dnf(programs: Sequence[Program]) -> bool:
    """It is a Python program, and fetches in its own process."""
    words = programs[0].argv[:3] if programs else ()
    is_dnf = any(re.fullmatch(r"(/usr)?/bin/(dnf|dnf-3|yum)", word) for word in words)
    return is_dnf and not _has_word(programs[0], _DNF_ELSEWHERE)


def _dnf_packages(visit: Visit) -> list[str] | None:
    """Each repository has a folder that ends in a digest of its address."""
    known = {name.partition(os.sep)[0] for name in visit.lent}
    if any(re.fullmatch(r".+-[0-9a-f]{16}", name) and name not in known for name in visit.sought_indexes):
        return None
    return sorted(f"{name} {version}" for name, version in visit.after.items() - visit.before.items()) or None


def _has_word(program: Program, expression: str) -> bool:
    return any(re.match(expression, word) for word in program.argv[1:])


_PACKAGERS: Mapping[str, tuple[Callable[[Sequence[Program]], bool], Callable[[Visit], list[str] | None]]] = {
    "deb": (_is_apt, _apt_packages),
    "rpm": (_is_dnf, _dnf_packages),
}
