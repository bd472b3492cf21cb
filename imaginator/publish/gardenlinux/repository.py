"""What a target holds, told from its YAML files alone, so that any copy of them gives the same answers."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import yaml

from imaginator.errors import UsageError
from imaginator.manifest.names import closest, debian_arch, did_you_mean
from imaginator.publish.facts import Facts
from imaginator.publish.gardenlinux import naming
from imaginator.publish.gardenlinux.naming import MANIFEST, FileName, ReleaseName, parse_release_name
from imaginator.publish.request import PublishError, PublishRequest
from imaginator.publish.storage.notes import FORMAT, reading_note
from imaginator.publish.storage.release_storage import ReleaseStorage, open_storage
from imaginator.quoting import quoted

CHANNELS = "channels"


class FlavourListing(NamedTuple):
    """An artifact, as a manifest lists it."""

    name: str
    """Within the manifest's folder."""
    size: int
    sha256: str

    def beside(self, manifest: FileName) -> str:
        return f"{manifest.flavour.partition('/')[0]}/{self.name}"


class _Dumper(yaml.SafeDumper):
    """Quotes a hash such as 1234e567, which is text in YAML 1.1 but a number in 1.2."""

    def represent_text(self, text: str) -> yaml.ScalarNode:
        return self.represent_scalar("tag:yaml.org,2002:str", text, "'" if text[:1].isdigit() else None)


class Repository:
    """As it was when it was opened."""

    def __init__(self, request: PublishRequest) -> None:
        self.storage = open_storage(request)
        self.flavours = sorted(set(request.target.options["Flavours"]))
        files = self.storage.list()
        self._names = [file.name for file in files]
        parsed = [name for name in map(naming.parse_file_name, self._names) if name]
        self.versions = {name.release.version for name in parsed}
        """Also those of which there is only an artifact."""
        self.releases: defaultdict[ReleaseName, list[str]] = defaultdict(list)
        """With the flavours that have a manifest."""
        for name in parsed:
            if name.artifact == MANIFEST:
                self.releases[name.release].append(name.flavour)

    def missing(self, release: ReleaseName) -> list[str]:
        return [flavour for flavour in self.flavours if flavour not in self.releases.get(release, ())]

    def find(self, text: str) -> ReleaseName:
        """A channel's release, that of a version, or the newest complete one: of a day, or of all."""
        if naming.is_channel(text):
            return self._follow(text)
        selection = naming.parse_selection(text)
        if text and not selection:
            hint = "write a channel such as stable, or a version such as 18, 18.0 or 18.0-deadbeef"
            raise UsageError(f"{quoted(text)} is neither a channel nor a version", hint)
        matching = sorted(each for each in self.releases if not selection or selection.matches(each))
        if not matching:
            hint = f"the newest is {max(self.releases)}" if self.releases else "publish an image first"
            raise PublishError(f"{self.storage.url} has no release {text}".rstrip(), hint)
        if complete := [each for each in matching if not self.missing(each)]:
            return complete[-1]
        if selection and selection.patch is not None:
            return matching[-1]
        raise self.incomplete(matching[-1])

    def incomplete(self, release: ReleaseName) -> PublishError:
        return PublishError(
            f"{release} is not complete: it lacks {', '.join(self.missing(release))}",
            "publish the images of all flavours in one command, or correct the target's Flavours",
        )

    def artifacts(self, manifest: FileName) -> list[FlavourListing]:
        """Raises unless each is there, in the size that the manifest gives."""
        hint = "publish its image again"
        if (listed := read_manifest(self.storage, manifest)) is None:
            raise PublishError(f"{self.storage.location(str(manifest))} is missing", hint)
        for artifact in listed:
            location = self.storage.location(artifact.beside(manifest))
            if (size := self.storage.size(artifact.beside(manifest))) is None:
                raise PublishError(f"{location} is missing", hint)
            if size != artifact.size:
                raise PublishError(f"{location} is not what its manifest lists", f"remove it, and {hint}")
        return listed

    def _follow(self, channel: str) -> ReleaseName:
        name = f"{CHANNELS}/{channel}"
        if (data := self.storage.get(name)) is None:
            known = [each.partition("/")[2] for each in self._names if each.startswith(f"{CHANNELS}/")]
            hint = did_you_mean(closest(channel, known)) or f"promote a release with --to {channel}"
            raise PublishError(f"{self.storage.url} has no channel {channel}", hint)
        return parse_channel(data, self.storage.location(name))


_Dumper.add_representer(str, _Dumper.represent_text)


def manifest_text(
    facts: Facts, release: ReleaseName, commit: str, artifacts: Sequence[FlavourListing]
) -> bytes:
    return _text(
        {
            "platform": facts.need("Platform"),
            "architecture": debian_arch(facts.record.arch),
            "extensions": list(facts.extensions),
            "modifiers": list(facts.modifiers),
            "version": str(release.version),
            "commit": commit,
            "time": f"{facts.time:%Y-%m-%dT%H:%M:%SZ}",
            "image": {"name": facts.record.name, "commit": facts.commit},
            "artifacts": [artifact._asdict() for artifact in artifacts],
        }
    )


def read_manifest(storage: ReleaseStorage, name: FileName) -> list[FlavourListing] | None:
    """None if there is none."""
    if (data := storage.get(str(name))) is None:
        return None
    with _parsed(data, storage.location(str(name))) as fields:
        artifacts = [
            FlavourListing(each["name"], each["size"], each["sha256"]) for each in fields["artifacts"]
        ]
        if not artifacts or any(
            "/" in each.name or tuple(map(type, each)) != (str, int, str) for each in artifacts
        ):
            raise ValueError
        return artifacts


def channel_text(release: ReleaseName, flavours: Sequence[str]) -> bytes:
    manifests = [str(FileName(flavour, release, MANIFEST)) for flavour in flavours]
    return _text({"release": str(release), "manifests": manifests})


def parse_channel(data: bytes, location: str) -> ReleaseName:
    with _parsed(data, location) as fields:
        if (release := parse_release_name(fields["release"])) is None:
            raise ValueError
        return release


def _text(fields: Mapping[str, Any]) -> bytes:
    return yaml.dump({"format": FORMAT, **fields}, Dumper=_Dumper, sort_keys=False).encode()


def _parsed(data: bytes, location: str) -> AbstractContextManager[Any]:
    hint = "restore it from a backup, or remove it and repeat the command that wrote it"
    return reading_note(data, location, hint, _load)


def _load(data: bytes) -> Any:
    try:
        return yaml.safe_load(data)
    except yaml.YAMLError as error:
        raise ValueError from error
