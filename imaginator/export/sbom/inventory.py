"""What an image holds, whichever document is to say so."""

import hashlib
import uuid
from collections.abc import Mapping
from typing import NamedTuple

from imaginator import __version__
from imaginator.errors import ExportError
from imaginator.export.os_release import os_release
from imaginator.export.request import ExportedImage
from imaginator.export.sbom import dpkg_database, rpm_database
from imaginator.export.sbom.installed import LANGUAGE_TYPES, Installed, split_epoch
from imaginator.export.sbom.language_packages import LanguagePackages, python_name
from imaginator.extras import importing_extra
from imaginator.image.record import Package, Record

with importing_extra("supply-chain", "an SBOM or provenance"):
    from packageurl import PackageURL

_TYPES = {"debian": "deb", "ubuntu": "deb", "rhel": "rpm", "fedora": "rpm", "suse": "rpm", "alpine": "apk"}
# Where Trivy's name for a system is not its ID.
_FAMILIES = {
    "almalinux": "alma",
    "amzn": "amazon",
    "mariner": "cbl-mariner",
    "ol": "oracle",
    "rhel": "redhat",
}
_NAMESPACES = {"opensuse-leap": "opensuse", "opensuse-tumbleweed": "opensuse", "sles": "suse"}


class System(NamedTuple):
    id: str
    version: str
    description: str

    @property
    def family(self) -> str:
        return _FAMILIES.get(self.id, self.id)

    @property
    def namespace(self) -> str:
        """That of package URLs. Trivy drops a package that has another."""
        return _NAMESPACES.get(self.id, self.family)


class Inventory(NamedTuple):
    system: System | None
    packages: Mapping[str, Installed]
    """By package URL, and in their order."""
    gaps: tuple[str, ...]
    """What could not be found out, for the document's reader and for the user."""


def inventory_of(image: ExportedImage) -> Inventory:
    release = os_release(image.tree)
    system, gaps = None, []
    if release.get("ID"):
        # Debian's testing and unstable have no number.
        version = release.get("VERSION_ID") or release.get("VERSION_CODENAME", "")
        system = System(release["ID"], version, release.get("PRETTY_NAME", ""))
    else:
        gaps.append("the image has no os-release with an ID, so scanners cannot tell which advisories apply")
    packages = [*dpkg_database.packages(image.tree), *rpm_database.packages(image.tree)]
    if not packages:
        packages = [_recorded(package, release) for package in image.record.packages]
        gaps.append(
            "the image has neither dpkg's status nor rpmdb.sqlite, so "
            + (
                "the packages are those of its record, without architectures or source packages"
                if packages
                else "no packages are listed"
            )
        )
    others, unreadable = LanguagePackages().find(image.tree)
    packages += [package for package in others if not package.of_system]
    gaps += [f"the package in {path} does not say its name and version" for path in unreadable]
    by_url = {_package_url(package, system): package for package in packages}
    return Inventory(system, dict(sorted(by_url.items())), tuple(gaps))


def document_id(record: Record, format: str) -> uuid.UUID:
    """Both formats want one that no other document has. A random one would change the bytes."""
    parts = (format, __version__, record.name, record.digest.hex())
    return uuid.uuid5(uuid.NAMESPACE_URL, hashlib.sha256(ascii(parts).encode()).hexdigest())


def _recorded(package: Package, release: Mapping[str, str]) -> Installed:
    relatives = f"{release.get('ID', '')} {release.get('ID_LIKE', '')}".split()
    type = next((_TYPES[name] for name in relatives if name in _TYPES), "generic")
    # dpkg lists a package that can be there for several architectures as name:arch.
    name, _, arch = package.name.partition(":") if type == "deb" else (package.name, "", "")
    return Installed(type, name or package.name, package.version, arch)


def _package_url(package: Installed, system: System | None) -> str:
    """`upstream` and `rpmmod` are where Grype looks for the source package and the module."""
    version, source = package.version, package.source_name
    qualifiers = {"arch": package.arch, "rpmmod": package.module}
    name, namespace = package.name, system.namespace if system else None
    if system:
        qualifiers["distro"] = f"{system.id}-{system.version}" if system.version else system.id
    if package.type in LANGUAGE_TYPES:
        qualifiers = {}
        namespace, _, name = (python_name(name) if package.type == "pypi" else name).rpartition("/")
    elif package.type == "rpm":
        qualifiers["epoch"], version = split_epoch(version)
        qualifiers["upstream"] = package.source_rpm
    elif source and package.source_version != version:
        qualifiers["upstream"] = f"{source}@{package.source_version}"
    elif source != package.name:
        qualifiers["upstream"] = source
    try:
        return PackageURL(package.type, namespace or None, name, version, qualifiers).to_string()
    except (ValueError, TypeError) as error:
        raise ExportError(f"a package URL cannot hold the package {package.name!r} {version!r}") from error
