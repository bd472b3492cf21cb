"""Repositories of rpm packages, through dnf 4, which is also the `yum` of Enterprise Linux 8 and later."""

import json
import posixpath
import re
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path

from imaginator.engine.execution.commands import PACKAGER
from imaginator.engine.repositories.kind import Obstacle, Offer, Published, Purpose, Versions, versions_of
from imaginator.engine.repositories.rpm import rpm_database
from imaginator.image import paths
from imaginator.image.record import Package
from imaginator.image.tree import Tree
from imaginator.manifest.model import PackagerType
from imaginator.sandbox.command import InjectedFile

_SETTINGS_PATH = b"/etc/dnf/dnf.conf"
_REPOSITORY_FOLDERS = (b"/etc/yum.repos.d", b"/etc/yum/repos.d", b"/etc/distro.repos.d")
_SOURCE_PATHS = (b"/etc/dnf", b"/etc/yum", b"/etc/pki/rpm-gpg", b"/etc/os-release", b"/usr/bin/rpm")
_NO_PLUGIN = rb"(?im)^(?:plugins\s*=\s*(?:0|false|no|off)\s*$|pluginpath\s*=)"


class Dnf:
    packager_name = "rpm"
    index_directory = b"/var/cache/dnf"
    download_directory = b"/var/cache/dnf-downloads"
    checks_downloads = True
    database_paths: tuple[bytes, ...] = (b"/usr/lib/sysimage/rpm", b"/var/lib/rpm")
    survey = f"{PACKAGER} upgrade"
    retry_pauses: tuple[float, ...] = (1, 2, 4)

    def serves(self, packager: PackagerType, tree: Tree) -> bool:
        uses_dnf = any(posixpath.basename(word) in ("dnf", "yum") for word in packager.install)
        return (
            (uses_dnf or packager.name == self.packager_name)
            and _python_library(tree) is not None
            and posixpath.basename(tree.resolve(b"/usr/bin/dnf")) != b"dnf5"
            and "--noplugins" not in (*packager.update, *packager.upgrade, *packager.install)
            and not re.search(_NO_PLUGIN, tree.read(_SETTINGS_PATH) or b"")
        )

    def is_at_home(self, tree: Tree) -> bool:
        return rpm_database.exists(tree)

    def source_paths(self, tree: Tree) -> Iterable[bytes]:
        settings = tree.read(_SETTINGS_PATH) or b""
        chosen = b" ".join(re.findall(rb"(?m)^reposdir\s*=(.*)", settings)).replace(b",", b" ").split()
        files = [
            paths.join(folder, name)
            for folder in chosen or _REPOSITORY_FOLDERS
            for name in tree.children(tree.find(folder))
            if name.endswith(b".repo")
        ]
        sources = b"\n".join([settings, *(tree.read(path) or b"" for path in files)])
        if not re.search(rb"(?m)^\[(?!main\])", sources):
            return ()
        # A repository or a key can be anywhere in the image. Of a path with a variable, all above it counts.
        elsewhere = re.findall(
            rb"(?m)(?:file:|^baseurl\s*=\s*)(/[^\s,$]*(?![^\s,])|/[^\s,$]*/)",
            re.sub(rb"(?m)^#.*", b"", sources),
        )
        return (*_SOURCE_PATHS, *files, *elsewhere)

    def settings(self, tree: Tree, purpose: Purpose, pins: Versions | None) -> tuple[InjectedFile, ...]:
        """dnf has no folder of settings, cannot pin, and prints its plan as a table for people."""
        plugin = b"%b/dnf-plugins/imaginator" % (_python_library(tree) or b"")
        settings = {
            "purpose": purpose.name,
            "pins": dict(pins or {}),
            "indexes": self.index_directory.decode(),
            "downloads": self.download_directory.decode(),
        }
        # dnf finds the first file, and Python prefers the folder. The last keeps it from writing bytecode.
        return (
            InjectedFile(plugin + b".py", b"# Lent by imaginator: see the folder of this name.\n"),
            InjectedFile(plugin + b"/__init__.py", Path(__file__).with_name("dnf_plugin.py").read_bytes()),
            InjectedFile(plugin + b"/settings.json", json.dumps(settings).encode()),
            InjectedFile(plugin + b"/__pycache__", b"# Lent by imaginator in place of a folder.\n"),
        )

    def is_index(self, name: str) -> bool:
        # The .solv files save parsing the indexes, which is most of the time that dnf takes.
        kept = r"[^/@]+\.solvx?|[^/]+/(?:mirrorlist|metalink\.xml|(?:repodata|pubring)/.+)"
        return re.fullmatch(kept, name) is not None

    def shows_changes(self, name: str) -> bool:
        return name.endswith("/repodata/repomd.xml")

    def download_slot(self, name: str) -> str | None:
        match = re.fullmatch(r"(.+)-[^-]+-[^-]+\.([^.-]+)\.rpm", name)
        return match and " ".join(match.groups())

    def distrusts_cache(self, output: Iterable[str]) -> bool:
        return False

    def unreachable(self, output: Iterable[str]) -> list[str]:
        complaint = re.compile(r"Error: Failed to download metadata for repo '([^']+)'")
        return list(dict.fromkeys(match[1] for line in output if (match := complaint.match(line))))

    def packages(self, tree: Tree, scratch: Path) -> list[Package] | None:
        return rpm_database.packages(tree, scratch)

    def after_simulation(self, installed: Versions, output: str) -> Versions | None:
        if not re.search(r"(?m)^imaginator: simulated$", output):
            return None
        removed = set(re.findall(r"(?m)^imaginator: remove (\S+) (\S+)$", output))
        added = re.findall(r"(?m)^imaginator: install (\S+) (\S+)$", output)
        kept = {name: version for name, version in installed.items() if (name, version) not in removed}
        return versions_of(Package(*fields) for fields in [*kept.items(), *added])

    def published(self, indexes: Mapping[str, Path], names: Collection[str]) -> Published | None:
        from imaginator.engine.repositories.rpm.dnf_indexes import published

        return published(indexes, names)

    def offers(self, tree: Tree, installed: Versions, output: str) -> list[Offer] | None:
        if not re.search(r"(?m)^imaginator: simulated$", output):
            return None
        found = re.findall(r"(?m)^imaginator: offer (\S+) (\S+) ?(.*)$", output)
        offers = {name: Offer(name, version, Obstacle(why) if why else None) for name, version, why in found}
        return [offer for name, offer in offers.items() if name in installed]

    def settled(self, tree: Tree, scratch: Path) -> Tree:
        return rpm_database.settled(tree, scratch)


def _python_library(tree: Tree) -> bytes | None:
    """The folder that holds dnf's code and its plugins."""
    folders = (
        b"/usr/lib/%b/%b-packages" % (name, kind)
        for name in tree.children(tree.find(b"/usr/lib"))
        if name.startswith(b"python3")
        for kind in (b"site", b"dist")
    )
    return next((folder for folder in folders if tree.find(folder + b"/dnf/plugin.py")), None)
