"""What an image's properties say and how they are searched, as pure functions.

There are two sets: the proposal's, whose keys are `<reversed domain>__<version>__<key>`, and the plain ones
that Glance adopted.
"""

import re
from collections.abc import Mapping, Sequence
from datetime import date, datetime
from typing import Any, NamedTuple

_COMMON_DOMAIN = "org.openstack"
# The project has no domain, and `.internal` is never given to anyone.
_OWN_DOMAIN = "internal.imaginator"

DISTRO_DOMAINS = {
    "almalinux": "org.almalinux",
    "alpine": "org.alpinelinux",
    "arch": "org.archlinux",
    "centos": "org.centos",
    "debian": "org.debian",
    "fedora": "org.fedoraproject",
    "gardenlinux": "io.gardenlinux",
    "opensuse": "org.opensuse",
    "rhel": "com.redhat",
    "rocky": "org.rockylinux",
    "ubuntu": "com.ubuntu",
}
_GLANCE_DISTROS = {"opensuse-leap": "opensuse", "opensuse-tumbleweed": "opensuse"}
# From Go's name to the proposal's and Glance's.
_ARCHITECTURES = {
    "amd64": ("x64", "x86_64"),
    "arm64": ("arm64", "aarch64"),
    "386": ("x86", "i686"),
    "arm": ("arm", "armv7l"),
    "ppc64": ("powerpc", "ppc64"),
    "ppc64le": ("powerpc", "ppc64le"),
}
# What the API keeps beside the properties, in the same object.
FIELDS = (
    *("checksum", "container_format", "created_at", "direct_url", "disk_format", "file", "id", "locations"),
    *("min_disk", "min_ram", "name", "os_hash_algo", "os_hash_value", "os_hidden", "owner", "protected"),
    *("schema", "self", "size", "status", "stores", "tags", "updated_at", "virtual_size", "visibility"),
)
_ALWAYS_SET = ("os_distro", "os_version", "architecture", "hw_firmware_type")
_STAGES = {"dev": -4, "a": -3, "alpha": -3, "b": -2, "beta": -2, "c": -1, "rc": -1}

Fields = Mapping[str, Any]
"""An image as Glance's API shows it, with its properties among its other fields."""


class Key(NamedTuple):
    domain: str
    version: int
    name: str

    def __str__(self) -> str:
        return f"{self.domain}__{self.version}__{self.name}"


def parse_key(text: str) -> Key | None:
    found = re.fullmatch(r"([a-z0-9-]+(?:\.[a-z0-9-]+)+)__(0|[1-9][0-9]{0,8})__(.+)", text)
    return Key(found[1], int(found[2]), found[3]) if found else None


def common(name: str) -> str:
    return str(Key(_COMMON_DOMAIN, 1, name))


def own(name: str) -> str:
    return str(Key(_OWN_DOMAIN, 1, name))


def is_reserved(key: str) -> bool:
    """For Glance or for this tool."""
    prefixes = ("os_glance", f"{_COMMON_DOMAIN}__", f"{_OWN_DOMAIN}__")
    return key in (*FIELDS, *_ALWAYS_SET) or key.startswith(prefixes)


def describe(
    os: str, version: str, arch: str, updated: date | None, packages: Sequence[str], domain: str | None = None
) -> dict[str, str]:
    """Both sets. What has no value is left out."""
    distro = _GLANCE_DISTROS.get(os, os)
    proposed_arch, adopted_arch = _ARCHITECTURES.get(arch, (arch, arch))
    time = "T%H:%MZ" if isinstance(updated, datetime) else ""
    properties = {
        common("distro"): domain or DISTRO_DOMAINS.get(distro, ""),
        common("os_version"): version,
        common("updated_at"): updated.strftime(f"%Y%m%d{time}") if updated else "",
        common("packages"): ",".join(dict.fromkeys(packages)),
        common("architecture"): proposed_arch,
        "os_distro": distro,
        "os_version": version,
        "architecture": adopted_arch,
    }
    return {key: value for key, value in properties.items() if value}


def arch_named(text: str) -> str:
    """Go's name, given that or one of either set."""
    return next((arch for arch, names in _ARCHITECTURES.items() if text in names), text)


def is_for(image: Fields, arch: str) -> bool:
    """Whoever offers one architecture alone need not name it, and that is then taken to be amd64."""
    return (_either(image, "architecture") or "amd64") in (arch, *_ARCHITECTURES.get(arch, ()))


def version_order(version: str) -> tuple[tuple[int, ...], int, int]:
    """As Python's packages: 6.0.4 < 6.0.10 < 7.0beta1 < 7.0rc2 < 7.0, which equals 7."""
    numbers, rest = _numbers(version)
    while numbers[-1:] == (0,):
        numbers = numbers[:-1]
    stage = re.match(r"[-._~]?([a-z]+)[-._]?([0-9]{0,18})", rest.lower())
    return (numbers, _STAGES.get(stage[1], 1), int(stage[2] or 0)) if stage else (numbers, 0, 0)


def _numbers(version: str) -> tuple[tuple[int, ...], str]:
    found = re.match(r"[0-9]{1,18}(?:\.[0-9]{1,18})*", version)
    return (tuple(map(int, found[0].split("."))), version[found.end() :]) if found else ((), version)


class Query(NamedTuple):
    distro: str
    """As either set has it."""
    version: str
    """Empty for any."""
    arch: str

    def filters(self) -> list[dict[str, str]]:
        """For Glance, which can only compare for equality. Each needs a listing of its own."""
        return [{"os_distro": self._names()[0]}, {common("distro"): self._names()[1]}]

    def matches(self, image: Fields) -> bool:
        distro, domain = self._names()
        # The adopted name decides, since a derivative may share its parent's domain.
        is_distro = (
            image["os_distro"] == distro
            if "os_distro" in image and "." not in self.distro
            else image.get(common("distro")) == domain
        )
        return is_distro and is_for(image, self.arch) and self._has_version(_either(image, "os_version"))

    def _names(self) -> tuple[str, str]:
        distro = _GLANCE_DISTROS.get(self.distro, self.distro)
        return distro, DISTRO_DOMAINS.get(distro, distro)

    def _has_version(self, version: str) -> bool:
        """6 stands for 6.0.4 too, but not for 60."""
        wanted, rest = _numbers(self.version)
        if rest:
            return self.version == version
        return (*_numbers(version)[0], *(0 for _ in wanted))[: len(wanted)] == wanted


def parse_query(text: str, default_arch: str) -> Query | None:
    """`DISTRO[-VERSION][/ARCH]`. The version starts with a digit, so a distro may have hyphens."""
    found = re.fullmatch(r"([a-z][a-z0-9._-]*?)(?:-([0-9][a-z0-9.~+_]*))?(?:/([a-z0-9_]+))?", text.lower())
    return Query(found[1], found[2] or "", arch_named(found[3] or default_arch)) if found else None


def newness(image: Fields) -> tuple[object, ...]:
    """The packages' date counts before the upload's, so that publishing an old image changes no answer."""
    built = str(image.get(own("image"), "")).rpartition("/")[2]
    updated = image.get(common("updated_at")) or built or image.get("created_at") or ""
    return (
        version_order(_either(image, "os_version")),
        re.sub(r"[^0-9]", "", str(updated))[:12].ljust(12, "0"),
        [int(number) for number in re.findall(r"[0-9]{1,18}", built)],
        image.get("created_at") or "",
        image["id"],
    )


def _either(image: Fields, name: str) -> str:
    return str(image.get(name) or image.get(common(name)) or "")
