"""Which package a file belongs to, and whether it is still as that package has it."""

from collections.abc import Collection, Iterator
from pathlib import Path
from typing import NamedTuple

from imaginator.errors import BuildError, TreeError
from imaginator.filesystem import rpm_database
from imaginator.filesystem.rpm_database import Tag
from imaginator.image import paths
from imaginator.image.diff import changes
from imaginator.image.tree import Tree

_DPKG_STATUS, _DPKG_INFO = b"/var/lib/dpkg/status", b"/var/lib/dpkg/info"
_ALGORITHMS = {32: "md5", 40: "sha1", 64: "sha256", 96: "sha384", 128: "sha512"}  # By their hex digits.


class Owner(NamedTuple):
    package: str
    checksum: str
    """Empty for a link, and for a configuration file of dpkg's."""

    def matches(self, tree: Tree, path: bytes) -> bool:
        entry = tree.get(path)
        if entry is None or not entry.is_file or len(self.checksum) not in _ALGORITHMS:
            return entry is not None and not entry.is_file and not self.checksum
        import hashlib  # It loads OpenSSL, which most builds can do without.

        hasher = hashlib.new(_ALGORITHMS[len(self.checksum)], usedforsecurity=False)
        for chunk in tree.stream(entry):
            hasher.update(chunk)
        return hasher.hexdigest() == self.checksum


def overwritten_files(before: Tree, after: Tree, scratch: Path) -> Iterator[tuple[bytes, str]]:
    """The files that were no package's, or had been edited, and now are a package's. With that package."""
    if _database(before) == _database(after):
        return
    replaced = {
        path
        for path, old, new in changes(before, after)
        if old
        and new
        and not old.is_directory
        and not new.is_directory
        and (old.digest, old.target) != (new.digest, new.target)
        and not old.target.startswith(b"/etc/alternatives/")
    }
    now = owners_of(replaced, after, scratch)
    then = owners_of(now, before, scratch)
    for path, owner in sorted(now.items()):
        was_a_packages = path in then and (not then[path].checksum or then[path].matches(before, path))
        if not was_a_packages and owner.matches(after, path):
            yield path, owner.package


def owners_of(wanted: Collection[bytes], tree: Tree, scratch: Path) -> dict[bytes, Owner]:
    """A package may name a file by a path with a link in it, such as /lib."""
    names, owners = {paths.split(path)[1] for path in wanted}, {}
    for path, owner in (*_dpkg_files(tree, names), *_rpm_files(tree, names, scratch)) if names else ():
        try:
            real = tree.resolve(path, follow_last=False)
        except TreeError:
            continue
        # After a diversion, two packages list the path.
        if real in wanted and (real not in owners or owner.matches(tree, real)):
            owners[real] = owner
    return owners


def _database(tree: Tree) -> list[bytes | None]:
    rpm = rpm_database.find(tree)
    files = (_DPKG_STATUS, rpm, rpm + b"-wal") if rpm else (_DPKG_STATUS,)
    return [entry and entry.digest for entry in map(tree.find, files)]


def _dpkg_files(tree: Tree, names: set[bytes]) -> Iterator[tuple[bytes, Owner]]:
    for name in tree.children(tree.find(_DPKG_INFO)):
        if not name.endswith(b".list"):
            continue
        package = name.removesuffix(b".list")
        listed = (tree.read(paths.join(_DPKG_INFO, name)) or b"").split(b"\n")
        if found := [path for path in listed if path.rpartition(b"/")[2] in names]:
            lines = (tree.read(paths.join(_DPKG_INFO, package + b".md5sums")) or b"").split(b"\n")
            checksums = {b"/" + line[34:].removeprefix(b"./"): paths.shown(line[:32]) for line in lines}
            for path in found:
                yield path, Owner(paths.shown(package.partition(b":")[0]), checksums.get(path, ""))


def _rpm_files(tree: Tree, names: set[bytes], scratch: Path) -> Iterator[tuple[bytes, Owner]]:
    if (database_path := rpm_database.find(tree)) is None:
        return
    import tempfile

    with (
        tempfile.TemporaryDirectory(dir=scratch) as folder,
        rpm_database.opened_copy(tree, database_path, Path(folder), BuildError) as database,
    ):
        for header in rpm_database.headers(database):
            if not names.isdisjoint(own := header.texts(Tag.BASE_NAMES)):
                folders = header.texts(Tag.FOLDER_NAMES)
                rows = zip(
                    own, header.numbers(Tag.FOLDER_INDEXES), header.texts(Tag.FILE_DIGESTS), strict=True
                )
                for name, index, checksum in rows:
                    if name in names:
                        yield folders[index] + name, Owner(header.name, paths.shown(checksum))
