"""The `PublishTargets` of the settings: where releases go, and by which convention."""

import os
from collections.abc import Collection
from pathlib import Path

from imaginator.errors import Location, UsageError
from imaginator.manifest.model import PublishTarget
from imaginator.manifest.names import closest, did_you_mean
from imaginator.manifest.publish_layouts import LAYOUTS, check_storage_url
from imaginator.manifest.reading.reader import Document, Reader
from imaginator.quoting import quoted


def read_publish_targets(reader: Reader, document: Document) -> dict[str, PublishTarget]:
    targets = {}
    for name, definition in document.parts().items():
        options = dict(definition.value)
        layout = options.pop("Layout", None)
        for key, check in LAYOUTS.get(layout, {}).items():
            try:
                if key in options:
                    check(options[key])
            except UsageError as error:
                reader.error(definition.at(key), f"{key}: {error.message}", error.hint)
        if layout:
            targets[name] = PublishTarget(name, layout, options)
    return targets


def check_target_names(reader: Reader, document: Document, known: Collection[str]) -> None:
    """`document` is a manifest's `PublishTo`. Only a warning, since it builds without its targets."""
    for name, location in zip(document.value, document.item_locations(), strict=False):
        if "$" not in name:
            check_target_name(reader, name, location, known)


def check_target_name(reader: Reader, name: str, location: Location, known: Collection[str]) -> None:
    if name not in known:
        hint = did_you_mean(closest(name, known)) or "add it to PublishTargets in the settings"
        reader.warn(location, f"PublishTo: {quoted(name)} is not a target", hint)


def holds_files(target: PublishTarget) -> bool:
    """Whether its Url is a directory or an S3 prefix."""
    return LAYOUTS.get(target.layout, {}).get("Url") is check_storage_url


def folder_of(target: PublishTarget) -> Path | None:
    """If it is written as a plain path."""
    url = target.options.get("Url", "")
    return Path(os.path.expanduser(url)) if holds_files(target) and url and "://" not in url else None
