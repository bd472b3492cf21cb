"""The packages in dpkg's status file, or in the `status.d` of an image that has no dpkg."""

import re
from collections.abc import Mapping

from imaginator.errors import ExportError
from imaginator.export.sbom.installed import Installed
from imaginator.image import paths
from imaginator.image.packages.dpkg_stanzas import STATUS_PATH, read_stanzas
from imaginator.image.tree import Tree

_FOLDER = b"/var/lib/dpkg/status.d"
_MAX_SIZE = 64 << 20
_WITHOUT_FILES = ("not-installed", "config-files")


def packages(tree: Tree) -> list[Installed]:
    names = [name for name in tree.children(tree.find(_FOLDER)) if not name.endswith(b".md5sums")]
    found = []
    for path in (STATUS_PATH, *(paths.join(_FOLDER, name) for name in names)):
        if (entry := tree.find(path)) and entry.is_file and entry.size > _MAX_SIZE:
            raise ExportError(f"{paths.shown(path)} is too large to be dpkg's database")
        for fields in read_stanzas(tree.read(path, _MAX_SIZE) or b""):
            if not fields.get("package"):
                raise ExportError(
                    f"{paths.shown(path)} is damaged: an entry has no Package field",
                    hint="look at it with `imaginator cat`",
                )
            if not fields.get("status", "").endswith(_WITHOUT_FILES):
                found.append(_package(fields))
    return found


def _package(fields: Mapping[str, str]) -> Installed:
    name, version = fields["package"], fields.get("version", "")
    # `Source: name (version)` leaves out whatever equals the package's own.
    source = re.findall(r"[^\s()]+", fields.get("source", ""))
    return Installed(
        "deb",
        name,
        version,
        fields.get("architecture", ""),
        source_name=source[0] if source else name,
        source_version=source[1] if source[1:] else version,
        supplier=" ".join(fields.get("maintainer", "").splitlines()),
    )
