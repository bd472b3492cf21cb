"""OSV's names for distributions, their releases and language registries."""

import functools
import re
from typing import NamedTuple

_LANGUAGES = {"pypi": "PyPI", "npm": "npm"}
# By the ID of os-release: the ecosystem, the type of its packages, and how many numbers name a release.
_DISTRIBUTIONS = {
    "almalinux": ("AlmaLinux", "rpm", 1),
    "debian": ("Debian", "deb", 1),
    "rhel": ("Red Hat", "rpm", 1),
    "rocky": ("Rocky Linux", "rpm", 1),
    "ubuntu": ("Ubuntu", "deb", 2),
}
# Ubuntu files what only its paid support fixes under Pro. Other products, such as FIPS, keep their names.
_RELEASES = {"Ubuntu": r"(?:Pro:)?([0-9.]+)(?::LTS)?", "Red Hat": r"enterprise_linux:([0-9]+)\b.*"}
# OSV has one spelling of each, but people who write an advisory use these too.
_NAMES = {name.lower(): name for name in (*_LANGUAGES.values(), *(row[0] for row in _DISTRIBUTIONS.values()))}
_CODENAMES = {
    "Debian": {"buster": "10", "bullseye": "11", "bookworm": "12", "trixie": "13", "forky": "14"},
    "Ubuntu": {"focal": "20.04", "jammy": "22.04", "noble": "24.04"},
}


class Ecosystem(NamedTuple):
    name: str
    release: str = ""
    """Empty in an advisory for every release."""

    @property
    def has_debs(self) -> bool:
        return any(row[:2] == (self.name, "deb") for row in _DISTRIBUTIONS.values())

    def __str__(self) -> str:
        return f"{self.name} {self.release}".strip()


@functools.lru_cache(1024)
def parse_ecosystem(text: str) -> Ecosystem:
    name, _, release = re.sub(r"^([^:]*) (?=[0-9])", r"\1:", text).partition(":")
    name = _NAMES.get(name.lower(), name)
    release = _CODENAMES.get(name, {}).get(release.lower(), release)
    if match := re.fullmatch(_RELEASES.get(name, "([0-9.]+)"), release):
        numbers = next((row[2] for row in _DISTRIBUTIONS.values() if row[0] == name), None)
        release = ".".join(match[1].split(".")[:numbers])
    return Ecosystem(name, release)


def ecosystem_of(package_type: str, system: str, release: str) -> Ecosystem | None:
    """`system` and `release` are as os-release has them. None if no advisories are known to apply."""
    if package_type in _LANGUAGES:
        return Ecosystem(_LANGUAGES[package_type])
    name, own_type, numbers = _DISTRIBUTIONS.get(system, ("", "", 0))
    if package_type != own_type or not release:
        return None
    return Ecosystem(name, ".".join(release.split(".")[:numbers]))
