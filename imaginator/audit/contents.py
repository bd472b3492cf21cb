"""What is installed in an image, under the names that advisories use."""

import re
from typing import NamedTuple

from imaginator.errors import ExportError
from imaginator.export.os_release import os_release
from imaginator.export.sbom import dpkg_database, rpm_database
from imaginator.export.sbom.installed import Installed
from imaginator.export.sbom.language_packages import LanguagePackages, python_name
from imaginator.image.record import Record
from imaginator.image.tree import Tree

_DATABASES = (b"/var/lib/dpkg", b"/var/lib/rpm", b"/usr/lib/sysimage/rpm")
_TYPES = {"dpkg": "deb", "rpm": "rpm"}
_RPM_DISTRIBUTION = r"-.*\.(el|fc|amzn)[0-9]"
_REMEMBERED_DATABASES = 32


class Contents(NamedTuple):
    system: str
    """The ID of its os-release."""
    release: str
    packages: tuple[Installed, ...]
    """Each has a source name and version, which are its own where no other is known."""
    gaps: tuple[str, ...]
    """Why some packages, or their sources, may be missing."""


class ContentsReader:
    """Reads what several images share only once."""

    def __init__(self) -> None:
        self._languages = LanguagePackages()
        self._databases: dict[object, tuple[list[Installed], list[str]]] = {}

    def read(self, record: Record, tree: Tree) -> Contents:
        release = os_release(tree)
        key = (record.packages, *(entry and entry.content for entry in map(tree.find, _DATABASES)))
        if len(self._databases) > _REMEMBERED_DATABASES:
            self._databases.clear()
        system, gaps = self._databases.get(key) or _system_packages(record, tree)
        if not gaps:
            self._databases[key] = system, gaps
        others, unreadable = self._languages.find(tree)
        return Contents(
            release.get("ID", ""),
            # Debian's testing and unstable have no number.
            release.get("VERSION_ID") or release.get("VERSION_CODENAME", ""),
            (*system, *map(_with_source, others)),
            (*gaps, *(f"the package in {path} does not say its name and version" for path in unreadable)),
        )


def listed_type(record: Record, tree: Tree) -> str:
    """Of the record's packages. A packager lists itself, even if a filter then drops its files."""
    listed = _TYPES.keys() & record.versions.keys()
    if len(listed) == 1:
        return _TYPES[listed.pop()]
    if program := re.search(rb"\b(dpkg|rpm)\b", tree.read(b"/bin/generic-packager") or b""):
        return _TYPES[program[1].decode()]
    return "rpm" if any(re.search(_RPM_DISTRIBUTION, it.version) for it in record.packages) else "deb"


def _system_packages(record: Record, tree: Tree) -> tuple[list[Installed], list[str]]:
    try:
        known, fault = [*dpkg_database.packages(tree), *rpm_database.packages(tree)], None
    except ExportError as error:
        known, fault = [], error.message
    listed = record.versions
    # dpkg lists a foreign package as name:architecture.
    known = [it._replace(name=name) if (name := f"{it.name}:{it.arch}") in listed else it for it in known]
    names = {package.name for package in known}
    unknown = [package for package in record.packages if package.name not in names]
    kind = listed_type(record, tree) if unknown else ""
    packages = [*known, *(Installed(kind, name, version) for name, version, _ in unknown)]
    if not known:
        lack = "its source packages are unknown" if packages else "it has no package list"
        fault = f"{lack}: {fault or 'the image has no database of dpkg or rpm'}"
    return list(map(_with_source, packages)), [fault] if fault else []


def _with_source(package: Installed) -> Installed:
    name = package.source_name or package.name.partition(":")[0]
    version = package.source_version or package.version
    if package.type == "pypi":
        name = python_name(name)
    # A signed kernel's source only wraps the one that advisories name, and has a version of its own.
    elif package.type == "deb" and (
        signed := re.fullmatch("linux-signed(?:-amd64|-arm64|-i386|(-.+))?", name)
    ):
        name, version = f"linux{signed[1] or ''}", package.version
    return package._replace(source_name=name, source_version=version, supplier="", arch="")
