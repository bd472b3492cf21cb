"""Debian's repositories."""

import posixpath
import re
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path

from imaginator.engine.repositories.deb import apt_offers
from imaginator.engine.repositories.kind import Offer, Published, Purpose, Versions
from imaginator.image import paths
from imaginator.image.packages.dpkg_stanzas import STATUS_PATH, read_stanzas
from imaginator.image.record import Package
from imaginator.image.tree import Tree
from imaginator.manifest.model import PackagerType
from imaginator.sandbox.command import InjectedFile

# apt reads its settings in order of their names, so an image's own come later and win.
_SETTINGS_PATH = b"/etc/apt/apt.conf.d/00-imaginator"
_PINS_PATH = b"/etc/apt/preferences.d/00-imaginator"
_SETTINGS = b"""
APT::Get::Assume-Yes "true";
APT::Update::Error-Mode "any";
// A first update takes whatever a repository calls itself, and a cached build must do as an uncached one.
Acquire::AllowReleaseInfoChange "true";
// Otherwise the machine id decides.
APT::Get::Always-Include-Phased-Updates "true";
Acquire::Retries "3";
Acquire::Languages "none";
Dpkg::Options { "--force-confdef"; "--force-confold"; "--force-unsafe-io"; };
Dpkg::Use-Pty "false";
// What apt makes of the indexes lasts for one step, and stays out of its layer.
Dir::Cache::pkgcache "/dev/shm/.apt-pkgcache.bin";
Dir::Cache::srcpkgcache "/dev/shm/.apt-srcpkgcache.bin";
"""
# For `dpkg -i`. Unlike force-confdef, this gives way to a --force-confnew on the command line.
_DPKG_SETTINGS = InjectedFile(
    b"/etc/dpkg/dpkg.cfg.d/00-imaginator", b"# Lent by imaginator.\nforce-confold\n"
)
_PURPOSES = {
    Purpose.INSTALL: b"",
    Purpose.SCRIPT: b"",
    Purpose.SIMULATE: b'APT::Get::Simulate "true";\n',
    Purpose.SURVEY: b'APT::Get::Simulate "true";\n',
    # Parsing the indexes is most of the time that an update takes.
    Purpose.UPDATE: b'pkgCacheFile::Generate "false";\n',
}
_SOURCE_PATHS = (b"/etc/apt", b"/usr/share/keyrings", b"/var/lib/dpkg/arch", b"/usr/bin/apt-get")


class Apt:
    packager_name = "deb"
    index_directory = b"/var/lib/apt/lists"
    download_directory = b"/var/cache/apt/archives"
    checks_downloads = False
    database_paths: tuple[bytes, ...] = (STATUS_PATH,)
    survey = apt_offers.SURVEY
    retry_pauses: tuple[float, ...] = ()

    def serves(self, packager: PackagerType, tree: Tree) -> bool:
        uses_apt = any(posixpath.basename(word) in ("apt-get", "apt") for word in packager.update)
        return (uses_apt or packager.name == "deb") and tree.find(b"/usr/bin/apt-get") is not None

    def is_at_home(self, tree: Tree) -> bool:
        status = tree.find(STATUS_PATH)
        return status is not None and status.size > 0

    def source_paths(self, tree: Tree) -> Iterable[bytes]:
        folder = b"/etc/apt/sources.list.d"
        files = [b"/etc/apt/sources.list", *(paths.join(folder, n) for n in tree.children(tree.find(folder)))]
        sources = re.sub(rb"#.*", b"", b"\n".join(tree.read(path) or b"" for path in files))
        if not sources.strip():
            return ()
        # A repository or a key can be anywhere in the image.
        elsewhere = re.findall(rb"(?i)(?:file:|copy:|signed-by\s*[=:]\s*)(/[^\s\],]*)", sources)
        return (*_SOURCE_PATHS, *files, *elsewhere)

    def settings(self, tree: Tree, purpose: Purpose, pins: Versions | None) -> tuple[InjectedFile, ...]:
        text = _SETTINGS + _PURPOSES[purpose]
        if pins is None:
            return InjectedFile(_SETTINGS_PATH, text), _DPKG_SETTINGS
        # Above 1000, apt takes a version even if that is a downgrade.
        stanzas = "".join(f"Package: {n}\nPin: version {v}\nPin-Priority: 1001\n\n" for n, v in pins.items())
        text += b'APT::Get::allow-downgrades "true";\n'
        return InjectedFile(_SETTINGS_PATH, text), InjectedFile(_PINS_PATH, stanzas.encode()), _DPKG_SETTINGS

    def is_index(self, name: str) -> bool:
        return name != "lock" and "/" not in name

    def shows_changes(self, name: str) -> bool:
        return True

    def download_slot(self, name: str) -> str | None:
        match = re.fullmatch(r"([^_/]+)_[^_]+_([^_]+)\.deb", name)
        return match and " ".join(match.groups())

    def distrusts_cache(self, output: Iterable[str]) -> bool:
        return any(re.match("E: The repository '.*' (is )?no longer ", line) for line in output)

    def unreachable(self, output: Iterable[str]) -> list[str]:
        complaint = re.compile(r"(?:Err:\d+|E: The repository '|[EW]: GPG error:) ?(\S+ [^\s']+)")
        return list(dict.fromkeys(match[1] for line in output if (match := complaint.match(line))))

    def packages(self, tree: Tree, scratch: Path) -> list[Package]:
        stanzas = read_stanzas(tree.read(STATUS_PATH, limit=256 << 20) or b"")
        states = (" installed", " triggers-awaited", " triggers-pending")
        present = [stanza for stanza in stanzas if stanza.get("status", "").endswith(states)]
        native = {stanza.get("architecture") for stanza in present if stanza.get("package") == "dpkg"}

        def package(stanza: dict[str, str]) -> Package:
            arch, size = stanza.get("architecture", "all"), stanza.get("installed-size", "")
            suffix = f":{arch}" if native and arch not in ("all", *native) else ""
            kibibytes = int(size) if re.fullmatch("[0-9]{1,15}", size) else 0
            return Package(stanza.get("package", "") + suffix, stanza.get("version", ""), kibibytes * 1024)

        return list(map(package, present))

    def after_simulation(self, installed: Versions, output: str) -> Versions:
        removed = set(re.findall(r"^(?:Remv|Purg) (\S+)", output, re.MULTILINE))
        added = re.findall(r"^Inst (\S+) (?:\[[^]]*\] )?\((\S+)", output, re.MULTILINE)
        return {name: version for name, version in installed.items() if name not in removed} | dict(added)

    def published(self, indexes: Mapping[str, Path], names: Collection[str]) -> Published | None:
        from imaginator.engine.repositories.deb.apt_indexes import published

        return published(indexes, names)

    def offers(self, tree: Tree, installed: Versions, output: str) -> list[Offer] | None:
        stanzas = read_stanzas(tree.read(STATUS_PATH, limit=256 << 20) or b"")
        held = {it.get("package", "") for it in stanzas if it.get("status", "").startswith("hold ")}
        return apt_offers.offers_in(output, installed, held)

    def settled(self, tree: Tree, scratch: Path) -> Tree:
        return tree
