"""The library's public face, which the command line uses too. docs/library.md is its manual.

Every other module is private. Each function imports what it needs, since short commands pay for imports.
"""

import importlib
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

from imaginator.deadline import Deadline
from imaginator.directories import default_cache, default_store
from imaginator.errors import (
    CancelledError,
    ImageNotFoundError,
    ImaginatorError,
    InvalidProjectError,
    Problem,
    UsageError,
)

if TYPE_CHECKING:
    from imaginator.engine.plan import Forecast
    from imaginator.engine.progress import events
    from imaginator.engine.request import Request
    from imaginator.image.record import Record
    from imaginator.manifest.project.project import Project
    from imaginator.store.store import Store

__all__ = [
    "CancelledError",
    "Deadline",
    "Forecast",
    "ImageNotFoundError",
    "ImaginatorError",
    "InvalidProjectError",
    "Problem",
    "Project",
    "Record",
    "Request",
    "Store",
    "UsageError",
    "build",
    "events",
    "export",
    "load_project",
    "open_store",
    "plan",
]

_HOMES = {
    "Forecast": "imaginator.engine.plan",
    "Project": "imaginator.manifest.project.project",
    "Record": "imaginator.image.record",
    "Request": "imaginator.engine.request",
    "Store": "imaginator.store.store",
}
_Place = str | os.PathLike[str]

if not TYPE_CHECKING:  # Or a type checker would take any misspelt name.

    def __getattr__(name: str) -> object:
        if name == "events":
            return importlib.import_module("imaginator.engine.progress.events")
        if name in _HOMES:
            return getattr(importlib.import_module(_HOMES[name]), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def load_project(
    location: _Place = ".",
    *,
    config: _Place | None = None,
    variables_file: _Place | None = None,
    cache_directory: _Place | None = None,
    offline: bool = False,
) -> "Project":
    """`location` is a folder, or the URL of a git repository. Load it again to see later changes."""
    from imaginator.manifest.project.project import Project
    from imaginator.manifest.project.secrets import read_secrets
    from imaginator.memo import memo_in

    cache = default_cache() if cache_directory is None else Path(cache_directory)
    return Project(
        os.fspath(location),
        None if config is None else Path(config),
        memo_in(cache),
        cache_directory=cache,
        secrets=None if variables_file is None else read_secrets(Path(variables_file)),
        offline=offline,
    )


def open_store(directory: _Place | None = None, *, create: bool = True) -> "Store":
    """Use it in a `with` block. Without `create`, a missing folder is an empty store, and stays missing."""
    from imaginator.store.store import Store

    return Store(default_store() if directory is None else Path(directory), create=create)


def plan(
    project: "Project", store: "Store", request: "Request", listener: "events.Listener" = lambda event: None
) -> "list[Forecast]":
    """Says what `build` would do, parents first. For a project loaded offline, it asks no repository."""
    from imaginator.engine.plan import plan

    request.check()
    return plan(project, store, _cache_of(project), request, listener, offline=project.is_offline)


def build(
    project: "Project",
    store: "Store",
    request: "Request",
    listener: "events.Listener" = lambda event: None,
    *,
    deadline: Deadline | None = None,
) -> "events.RunFinished":
    """Makes streams current. One that fails is in the result; an invalid project raises before any runs."""
    from imaginator.engine.run import build

    request.check()
    return build(project, store, _cache_of(project), request, listener, deadline)


def export(
    store: "Store",
    image: str,
    destination: _Place | BinaryIO,
    format: str | None = None,
    *,
    size: int | None = None,
    tag: str | None = None,
    other_architectures: Sequence[str] = (),
    signing_key: _Place | None = None,
    passphrase: Callable[[], bytes] | None = None,
    deadline: Deadline | None = None,
) -> list[str]:
    """Writes an image whole or not at all, and returns warnings. `passphrase` is asked if the key has one."""
    from imaginator.export import formats
    from imaginator.export.request import ExportedImage, ExportOptions, ExportRequest, sources_of

    records = [store.find(name) for name in (image, *other_architectures)]
    place = Path(destination) if isinstance(destination, str | os.PathLike) else destination
    format = formats.checked_format(place, format, ExportOptions())
    reads_sources = signing_key is not None or formats.FORMATS[format].reads_sources
    first, *others = [
        ExportedImage(record, store.tree(record), sources_of(store, record) if reads_sources else ())
        for record in records
    ]
    request = ExportRequest(first, place, deadline or Deadline(), ExportOptions(size, tag, tuple(others)))
    if signing_key is None:
        return list(formats.write(request, format))

    from imaginator.export.provenance.envelope import read_signer
    from imaginator.export.provenance.statement import export_signed

    def refuse() -> bytes:
        raise UsageError(f"{signing_key} is encrypted", "give its passphrase")

    return list(export_signed(request, format, read_signer(Path(signing_key), passphrase or refuse)))


def _cache_of(project: "Project") -> Path:
    return project.cache_directory or default_cache()
