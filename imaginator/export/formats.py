"""The export formats. Each is a module with a function `export(request)`, which may return warnings."""

import importlib
import os
from collections.abc import Sequence
from pathlib import Path
from typing import BinaryIO, NamedTuple

from imaginator.errors import UsageError
from imaginator.export.request import NO_OPTIONS, ExportOptions, ExportRequest


class Format(NamedTuple):
    module: str
    """Imported only when it is used."""
    endings: tuple[str, ...] = ()
    options: tuple[str, ...] = ()
    """The fields of `ExportOptions` that it takes."""
    arguments: tuple[str, ...] = ()
    """Follow the request, where one module writes several formats."""
    is_directory: bool = False
    reads_sources: bool = False
    """If not, it can be written however damaged the source images are."""


_CONTAINER_OPTIONS = ("tag", "other_architectures")
FORMATS = {
    "tar": Format("imaginator.export.tar", (".tar",)),
    "tar.lz4": Format("imaginator.export.tar", (".tar.lz4",), arguments=("lz4",)),
    "tar.zst": Format("imaginator.export.tar", (".tar.zst", ".tzst"), arguments=("zstd",)),
    "tar.xz": Format("imaginator.export.tar", (".tar.xz", ".txz"), arguments=("xz",)),
    "tar.gz": Format("imaginator.export.tar", (".tar.gz", ".tgz"), arguments=("gzip",)),
    "dir": Format("imaginator.export.directory", is_directory=True),
    "oci": Format(
        "imaginator.export.oci.layout", (), _CONTAINER_OPTIONS, is_directory=True, reads_sources=True
    ),
    "oci-archive": Format(
        "imaginator.export.oci.layout", (".oci.tar",), _CONTAINER_OPTIONS, ("archive",), reads_sources=True
    ),
    "raw": Format("imaginator.export.disks.disk", (".raw", ".img"), ("size",), ("raw",)),
    "qcow2": Format("imaginator.export.disks.disk", (".qcow2",), ("size",), ("qcow2",)),
    "spdx": Format("imaginator.export.sbom.spdx", (".spdx.json",)),
    "cyclonedx": Format("imaginator.export.sbom.cyclonedx", (".cdx.json",)),
}
_OPTION_NAMES = {"size": "--size", "tag": "--tag", "other_architectures": "more than one image"}


def write(request: ExportRequest, format: str | None) -> Sequence[str]:
    """Writes the image whole or not at all, and returns warnings. A stream is flushed and left open."""
    chosen = FORMATS[checked_format(request.destination, format, request.options)]
    return importlib.import_module(chosen.module).export(request, *chosen.arguments) or ()


def checked_format(destination: Path | BinaryIO, format: str | None, options: ExportOptions) -> str:
    name = format_for(destination) if format is None else format
    if name not in FORMATS:
        raise UsageError(f'"{name}" is not an export format', hint=f"the formats are {', '.join(FORMATS)}")
    _check_options(name, options)
    return name


def format_for(destination: Path | BinaryIO) -> str:
    if not isinstance(destination, Path):
        return "tar"
    if os.path.isdir(destination):
        return "dir"
    endings = {ending: name for name, format in FORMATS.items() for ending in format.endings}
    if matching := [ending for ending in endings if destination.name.lower().endswith(ending)]:
        return endings[max(matching, key=len)]
    raise UsageError(
        f'the name "{destination}" does not say which format to write',
        hint=f"end it in one of {' '.join(endings)}, or give --format: {', '.join(FORMATS)}",
    )


def _check_options(name: str, options: ExportOptions) -> None:
    for option, value in options._asdict().items():
        if value != getattr(NO_OPTIONS, option) and option not in FORMATS[name].options:
            takers = [other for other, format in FORMATS.items() if option in format.options]
            raise UsageError(
                f"the format {name} does not take {_OPTION_NAMES[option]}",
                hint=f"only {' and '.join(takers)} do",
            )
