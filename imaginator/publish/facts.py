"""What names are made of: an image's os-release, overridden by the `Release` table of its manifest.

Nothing is taken from the manifests of its source images, so a name does not change when `gc` removes one.
"""

import datetime
import hashlib
import json
import re
from collections.abc import Mapping
from typing import Any

from imaginator.errors import UsageError
from imaginator.export.os_release import os_release
from imaginator.export.request import ExportedImage
from imaginator.image.record import Record
from imaginator.manifest.reading.validation import faults_of, load_schema
from imaginator.publish.request import NO_CHOICES, Choices
from imaginator.quoting import quoted

_OS_RELEASE_KEYS = {"OS": "ID", "Version": "VERSION_ID", "Codename": "VERSION_CODENAME"}


class MissingFactError(UsageError):
    """An image lacks what a name needs. The hint says which key to set."""


class Facts:
    """A fact of one word is fit for a file's name, or raises `MissingFactError`. `get` does not raise."""

    def __init__(self, image: ExportedImage, choices: Choices = NO_CHOICES) -> None:
        self.record = image.record
        self.os_release = os_release(image.tree)
        self._choices = choices
        self._table: Mapping[str, Any] = manifest_field(image.record, "Release") or {}

    def get(self, key: str) -> str | None:
        """The text of a key of `Release`, or else what os-release has in its place."""
        return self._table.get(key) or self.os_release.get(_OS_RELEASE_KEYS.get(key, "")) or None

    def need(self, key: str) -> str:
        if (value := self.get(key)) is None:
            lacking = f", and its os-release no {_OS_RELEASE_KEYS[key]}" if key in _OS_RELEASE_KEYS else ""
            raise self.error(key, f"has no Release.{key}{lacking}")
        if not re.fullmatch(_schema_of(key)["pattern"], value):
            raise self.error(key, f"has the {key} {quoted(value)}, which cannot be part of a name")
        return value

    def error(self, key: str, fault: str) -> MissingFactError:
        """For a key of `Release` that would mend the fault, which reads on from the image's name."""
        example = json.dumps({key: _schema_of(key)["examples"][0]})
        hint = f'set Release.{key} in its manifest, as in "Release": {example}, and build again'
        return MissingFactError(f"{self.record.name} {fault}", hint)

    @property
    def extensions(self) -> tuple[str, ...]:
        return tuple(self._table.get("Extensions", ()))

    @property
    def modifiers(self) -> tuple[str, ...]:
        return tuple(self._table.get("Modifiers", ()))

    @property
    def properties(self) -> dict[str, str]:
        return dict(self._table.get("Properties", {}))

    @property
    def ami_tags(self) -> dict[str, str]:
        return dict(manifest_field(self.record, "AmiTags") or {})

    @property
    def time(self) -> datetime.datetime:
        """When the image was made, whatever date was chosen."""
        return datetime.datetime.fromtimestamp(self.record.created, datetime.UTC)

    @property
    def date(self) -> datetime.date:
        return self._choices.date or self.time.date()

    @property
    def commit(self) -> str:
        if "Commit" in self._table:
            return self.need("Commit")
        if not (self.record.origin and self.record.origin.commit):
            raise self.error("Commit", "was not built from a git repository, so it has no commit")
        return self.record.origin.commit

    @property
    def branch(self) -> str:
        """Any text. Empty for an image that was built from no branch."""
        if self._choices.branch is not None:
            return self._choices.branch
        return self.record.origin.branch if self.record.origin else ""

    @property
    def identity(self) -> str:
        """Tells the same image from another without exporting it: a digest of its tree and architecture."""
        return hashlib.sha256(self.record.digest + self.record.arch.encode()).hexdigest()


def manifest_field(record: Record, key: str) -> Any:
    """None if it has none. Checked again: an image may be older than the meaning of the key."""
    value = record.extra.get(key)
    if value is not None and (faults := faults_of(value, load_schema("manifest")["properties"][key], key)):
        hint = "correct the manifest, as `imaginator validate` tells, and build again"
        raise UsageError(f"the manifest of {record.name} is wrong: {faults[0]}", hint)
    return value


def _schema_of(key: str) -> Any:
    return load_schema("release")["properties"][key]
