"""A build's manifest: which files make it up, and what is needed to make its AMIs from them alone."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from imaginator.publish.storage.notes import write_note
from imaginator.publish.ubuntu.names import ImageName, parse_boot_file, parse_image

DISK, MANIFEST, MARKER = ".img.zst", ".manifest.json", ".unpublished"
"""The endings of a build's files in an images bucket."""


class File(NamedTuple):
    name: str
    size: int
    sha256: str


class BuildManifest(NamedTuple):
    name: ImageName
    version: str
    """Of the system, even where the name has none. Empty if it is not known."""
    image: str
    identity: str
    tags: Mapping[str, str]
    files: Mapping[str, File]
    """`disk`, `kernel` and, if there is one, `ramdisk`."""

    def path(self, part: str, region: str) -> str:
        return (
            f"{self.name.bucket('images' if part == 'disk' else 'kernels', region)}/{self.files[part].name}"
        )

    def renamed(self, name: ImageName) -> "BuildManifest":
        disk = self.files["disk"]._replace(name=f"{name}{DISK}")
        return self._replace(name=name, files={**self.files, "disk": disk})

    def beside_disk(self, ending: str, region: str) -> str:
        return f"{self.name.bucket('images', region)}/{self.name}{ending}"

    def to_json(self) -> dict[str, Any]:
        files = {part: file._asdict() for part, file in self.files.items()}
        return self._asdict() | {"name": str(self.name), "tags": dict(self.tags), "files": files}

    def published(self) -> bytes:
        """Without the tags, which AWS too shows only to the owner."""
        return write_note({key: value for key, value in self.to_json().items() if key != "tags"})


def manifest_of(fields: Any) -> BuildManifest:
    """Checks the names in it, since `prune` deletes by them. Damage raises what bad JSON values do."""
    files = {part: File(*(file[key] for key in File._fields)) for part, file in fields["files"].items()}
    name, texts = parse_image(fields["name"]), (fields["version"], fields["image"], fields["identity"])
    if not (
        name
        and files["disk"].name == f"{name}{DISK}"
        and set(files) <= {"disk", "kernel", "ramdisk"}
        and all(parse_boot_file(files[part].name) for part in {*files, "kernel"} - {"disk"})
        and all(
            type(file.size) is int and re.fullmatch("[0-9a-f]{64}", file.sha256) for file in files.values()
        )
        and all(isinstance(text, str) for text in (*texts, *fields["tags"].values()))
    ):
        raise ValueError
    return BuildManifest(name, *texts, fields["tags"], files)
