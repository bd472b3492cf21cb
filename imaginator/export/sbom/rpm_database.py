"""The packages in rpm's SQLite database."""

import re
import tempfile
from pathlib import Path

from imaginator.errors import ExportError
from imaginator.export.sbom.installed import Installed
from imaginator.filesystem.rpm_database import Header, Tag, find, headers, opened_copy
from imaginator.image.tree import Tree


def packages(tree: Tree) -> list[Installed]:
    if (path := find(tree)) is None:
        return []
    with (
        tempfile.TemporaryDirectory(prefix="imaginator-") as folder,
        opened_copy(tree, path, Path(folder), ExportError) as database,
    ):
        return [_package(header) for header in headers(database)]


def _package(header: Header) -> Installed:
    # The source's file name has no epoch. Scanners take it to be the package's.
    source = re.fullmatch(r"(.+)-([^-]+-[^-]+)\.(?:no)?src\.rpm", header.text(Tag.SOURCE_RPM))
    return Installed(
        "rpm",
        header.name,
        header.version,
        header.text(Tag.ARCH),
        source_name=source[1] if source else "",
        source_version=header.epoch + source[2] if source else "",
        supplier=header.text(Tag.VENDOR),
        module=header.text(Tag.MODULE),
    )
