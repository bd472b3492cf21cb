"""From an image to a manifest: what its facts say of the name, and which serials are free."""

import datetime
import re
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple, TypeVar

from imaginator.errors import UsageError
from imaginator.export.disks.boot import kernel_paths, newest_kernel
from imaginator.export.disks.disk import boot_of
from imaginator.export.request import ExportedImage
from imaginator.export.sbom import dpkg_database
from imaginator.filesystem import rpm_database
from imaginator.image.entry import Entry
from imaginator.image.tree import Tree
from imaginator.publish.facts import Facts
from imaginator.publish.request import PublishError, PublishRequest
from imaginator.publish.ubuntu import names
from imaginator.publish.ubuntu.catalogue import CatalogueContents, CataloguedBuild
from imaginator.publish.ubuntu.manifests import DISK, BuildManifest, File
from imaginator.publish.ubuntu.options import UbuntuOptions
from imaginator.quoting import quoted

_Name = TypeVar("_Name", names.KernelName, names.RamdiskName)
# AWS takes 50, two of which are ours. The lengths are those of the EBS direct API.
_MOST_TAGS, _LONGEST_KEY, _LONGEST_VALUE = 48, 127, 255
_DPKG_INFO = b"/var/lib/dpkg/info"


class Kernel(NamedTuple):
    name: names.KernelName
    files: dict[str, Entry]
    """`kernel` and, if there is one, `ramdisk`."""


class Draft(NamedTuple):
    image: ExportedImage
    series: names.Series
    day: datetime.date
    version: str
    identity: str
    tags: Mapping[str, str]
    kernel: Kernel

    def earlier(self, contents: CatalogueContents) -> list[CataloguedBuild]:
        """The builds of the same image for the same day, newest first."""
        return [
            build
            for name, build in sorted(contents.builds.items(), reverse=True)
            if (name.series, name.serial.day) == (self.series, self.day)
            and (build.manifest.identity, build.manifest.tags) == (self.identity, self.tags)
        ]

    def manifest(self, contents: CatalogueContents, files: Mapping[str, tuple[int, str]]) -> BuildManifest:
        """With the first names that are free for these sizes and digests."""
        for build in self.earlier(contents):
            if build.manifest.files["disk"].sha256 == files["disk"][1]:
                return build.manifest
        name = names.ImageName(self.series, names.Serial(self.day))
        # After all that the day ever had, so that the highest serial is the newest build.
        while f"{name}{DISK}" in contents.digests:
            name = name._replace(serial=name.serial.following())
        file_names = {
            "disk": f"{name}{DISK}",
            "kernel": _free(self.kernel.name, files["kernel"][1], contents),
        }
        if "ramdisk" in files:
            # A ramdisk's name has no flavour or class, so another build may have taken that of this serial.
            file_names["ramdisk"] = _free(
                names.RamdiskName(self.kernel.name, name.serial), files["ramdisk"][1], contents
            )
        named = {part: File(file_name, *files[part]) for part, file_name in file_names.items()}
        return BuildManifest(name, self.version, self.image.record.name, self.identity, self.tags, named)


def draft_of(image: ExportedImage, label: str, options: UbuntuOptions, request: PublishRequest) -> Draft:
    facts, record = Facts(image, request.choices), image.record
    if record.arch not in names.ARCHITECTURES:
        raise UsageError(f"{record.name} is for {record.arch}, which this convention has no name for")
    version = facts.get("Version") or ""
    if names.has_version(label):
        version = _word(facts, "Version", names.VERSION, "numbers and dots")
    series = names.Series(
        options.vendor,
        _word(facts, "Codename", names.WORD, "lower-case letters and digits"),
        "",
        label,
        names.ARCHITECTURES[record.arch],
        _word(facts, "Flavour", names.FLAVOUR, "lower-case letters and digits, joined by one of -_."),
    ).labelled(label, version)
    check_length(series)
    if options.ami_regions:
        _check_tags(facts.ami_tags, record.name)
    version = version if re.fullmatch(names.VERSION, version) else ""
    return Draft(
        image, series, facts.date, version, facts.identity, facts.ami_tags, _kernel_of(image, series)
    )


def check_length(series: names.Series) -> None:
    if len(f"{series}-YYYYMMDD.NNN") > names.LONGEST_NAME:
        message = f"the names of {series} would pass the {names.LONGEST_NAME} characters of an AMI's"
        raise UsageError(message, "shorten Release.Flavour or Release.Codename in the manifest")


def _word(facts: Facts, key: str, pattern: str, allowed: str) -> str:
    if not re.fullmatch(pattern, value := facts.need(key)):
        raise facts.error(key, f"has the {key} {quoted(value)}, but these names take only {allowed}")
    return value


def _check_tags(tags: Mapping[str, str], image: str) -> None:
    hint = "correct AmiTags in its manifest, and build again"
    if len(tags.keys() - {"Name"}) > _MOST_TAGS:
        raise UsageError(f"{image} has more than {_MOST_TAGS} AmiTags", hint)
    for key, value in tags.items():
        if key.lower().startswith(("aws:", "imaginator:")):
            raise UsageError(f"the tag {quoted(key)} of {image} starts with a reserved word", hint)
        if not 0 < len(key) <= _LONGEST_KEY or len(value) > _LONGEST_VALUE:
            limits = f"a key has 1 to {_LONGEST_KEY} characters, a value at most {_LONGEST_VALUE}"
            raise UsageError(f"AWS does not take the tag {quoted(key)} of {image}: {limits}", hint)


def _free(name: _Name, sha256: str, contents: CatalogueContents) -> str:
    while not contents.is_free(str(name), sha256):
        name = name.following()
    return str(name)


def _kernel_of(image: ExportedImage, series: names.Series) -> Kernel:
    boot_of(image)  # Refuses an image that cannot boot, in a dry run too.
    booted = newest_kernel(image)
    files = {"kernel": booted.file} | ({"ramdisk": booted.initrd} if booted.initrd else {})
    tree = image.tree
    # The same bytes may lie under several versions.
    versions = [version for version, path in kernel_paths(tree) if tree.find(path) == files["kernel"]]
    owners = (_dpkg_owner(tree, v) or _rpm_owner(tree, v) or _recorded_owner(image, v) for v in versions)
    if not (owner := next(filter(None, owners), None)):
        raise UsageError(
            f"no package of {image.record.name} owns its kernel, which is named after one",
            "install the kernel through package-list, and keep the package database in the image",
        )
    name = names.KernelName(series.vendor, series.codename, series.arch, *owner)
    if names.parse_boot_file(str(name)) != name or len(str(name)) > 230:
        raise UsageError(f"the kernel's package {quoted(' '.join(owner))} cannot be part of a name")
    return Kernel(name, files)


def _dpkg_owner(tree: Tree, version: bytes) -> tuple[str, str] | None:
    wanted = {b"/boot/vmlinuz-" + version, b"/usr/lib/modules/%s/vmlinuz" % version}
    lists = (name for name in tree.children(tree.find(_DPKG_INFO)) if name.endswith(b".list"))
    for name in sorted(lists, key=lambda name: not name.startswith(b"linux-")):
        if wanted.intersection((tree.read(b"%s/%s" % (_DPKG_INFO, name)) or b"").split(b"\n")):
            package = name.removesuffix(b".list").partition(b":")[0].decode(errors="replace")
            return next(
                ((p.name, p.version) for p in dpkg_database.packages(tree) if p.name == package), None
            )
    return None


def _rpm_owner(tree: Tree, version: bytes) -> tuple[str, str] | None:
    if (path := rpm_database.find(tree)) is None:
        return None
    with (
        tempfile.TemporaryDirectory(prefix="imaginator-") as folder,
        rpm_database.opened_copy(tree, path, Path(folder), PublishError) as database,
    ):
        # A header lists the last parts of its paths, each ended by a zero.
        owners = (h for h in rpm_database.headers(database) if b"\0vmlinuz-%s\0" % version in h.blob)
        return next(((header.name, header.version) for header in owners), None)


def _recorded_owner(image: ExportedImage, version: bytes) -> tuple[str, str] | None:
    """For an image that was stripped of dpkg's files."""
    package = f"linux-image-{version.decode(errors='replace')}"
    found = image.record.versions.get(package)
    return (package, found) if found else None
