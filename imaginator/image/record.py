"""A record commits an image: it names a tree and says all that is known about it."""

from collections.abc import Mapping
from datetime import UTC, datetime
from types import MappingProxyType
from typing import Any, NamedTuple

from imaginator.image.encoding import decode_root, encode_entry, root_digest
from imaginator.image.entry import Entry
from imaginator.image.objects import Digest
from imaginator.image.patching import ComputedFile, Trigger

NOTHING: Mapping[str, Any] = MappingProxyType({})
USUAL_BRANCHES = ("main", "master", "trunk")
"""Taken for the default branch, where git does not say which that is."""


class Package(NamedTuple):
    name: str
    version: str
    size: int = 0


class Owners(NamedTuple):
    users: tuple[str, ...] = ()
    groups: tuple[str, ...] = ()


class Origin(NamedTuple):
    """Where in git a manifest came from."""

    url: str
    """Without credentials; empty for a checkout that has no remote."""
    branch: str
    """Empty if the commit was asked for by its id."""
    commit: str
    dirty: bool
    """Whether the manifest's files differed from those of the commit."""


class Downloaded(NamedTuple):
    url: str
    """Without a login or a query. For a file of the repository, its path there."""
    sha256: str
    to: str


class Donor(NamedTuple):
    """An image that `CopyFrom` took files from."""

    name: str
    tree: str
    """The digest, in hex."""


class Record(NamedTuple):
    stream: str
    root: Entry
    arch: str
    source_image: str | None = None
    tags: Mapping[str, str] = NOTHING
    filter: tuple[str, ...] | None = None
    """None is no filter, which differs from an empty one."""
    triggers: tuple[Trigger, ...] = ()
    computed_files: tuple[ComputedFile, ...] = ()
    packages: tuple[Package, ...] = ()
    requested_packages: tuple[str, ...] = ()
    """The lines of its `package-list`, after those of its source images."""
    owners: Owners = Owners()
    extra: Mapping[str, Any] = NOTHING
    """The manifest's unknown fields."""
    variables: Mapping[str, str] = NOTHING
    """Those that the build was asked for."""
    variant: str = ""
    """Tells apart the images of one stream that were asked for in different ways."""

    inputs: str = ""
    """Digest of all that the latest build or confirmation of this image read from the project."""
    confirmed: float = 0.0
    """The Unix time at which the image was last known to match the package repositories."""
    origin: Origin | None = None
    """That of the build which stored the image: a later commit may well give the same one."""
    trial: str | None = None
    """Why the build which stored it was a trial, or empty. None in a draft, and from before trials."""

    # The store sets the rest.
    name: str = ""
    created: int = 0
    log: Digest = b""

    evidence: str = ""
    """What it takes to confirm the image without a cache. Like `inputs`, each confirmation replaces it."""
    downloads: tuple[Downloaded, ...] = ()
    copied_from: tuple[Donor, ...] = ()
    """As for `origin`, those of the build which stored the image: later ones may have the same files."""

    @property
    def digest(self) -> Digest:
        return root_digest(self.root)

    @property
    def versions(self) -> dict[str, str]:
        return {package.name: package.version for package in self.packages}

    @property
    def why_trial(self) -> str:
        """As it was built: the stream's journal may have adopted it since."""
        if self.trial is not None:
            return self.trial
        branch = self.origin.branch if self.origin else ""
        is_topic = branch not in ("", *USUAL_BRANCHES)
        return ", ".join([*[f"branch {branch}"] * is_topic, *map("=".join, self.variables.items())])

    @property
    def is_branch_trial(self) -> bool:
        return self.why_trial.startswith(("branch ", "ref "))

    def is_same_image(self, other: "Record") -> bool:
        """Whether the tree and the metadata are equal, whenever and however each was made."""
        stamps: tuple[str, ...] = (
            "inputs",
            "confirmed",
            "origin",
            "trial",
            "name",
            "created",
            "log",
            "evidence",
        )
        stamps += ("copied_from",)
        return self._replace(**{field: getattr(other, field) for field in stamps}) == other

    def to_json(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "stream": self.stream,
            "source_image": self.source_image,
            "digest": self.digest.hex(),
            "created": _iso_time(self.created),
            "confirmed": _iso_time(self.confirmed),
            "arch": self.arch,
            "size": self.root.size,
            "paths": self.root.paths,
            "tags": dict(self.tags),
            "filter": None if self.filter is None else list(self.filter),
            "triggers": [trigger.to_json() for trigger in self.triggers],
            "computed_files": [file.to_json() for file in self.computed_files],
            "packages": [package._asdict() for package in self.packages],
            "requested_packages": list(self.requested_packages),
            "owners": {"Users": list(self.owners.users), "Groups": list(self.owners.groups)},
            "extra": dict(self.extra),
            "variables": dict(self.variables),
            "variant": self.variant,
            "inputs": self.inputs,
            "origin": None if self.origin is None else self.origin._asdict(),
            "root": encode_entry(b"", self.root).hex(),
            "log": self.log.hex(),
            # A draft's JSON is part of `inputs`, which must stay as earlier releases had it.
            **({} if self.trial is None else {"trial": self.trial}),
            **({"evidence": self.evidence} if self.evidence else {}),
            **({"downloads": [it._asdict() for it in self.downloads]} if self.downloads else {}),
            **({"copied_from": [it._asdict() for it in self.copied_from]} if self.copied_from else {}),
        }

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Record":
        origin = fields.get("origin")
        return cls(
            stream=fields["stream"],
            root=decode_root(bytes.fromhex(fields["root"])),
            arch=fields["arch"],
            source_image=fields["source_image"],
            tags=fields["tags"],
            filter=None if fields["filter"] is None else tuple(fields["filter"]),
            triggers=tuple(map(Trigger.from_json, fields["triggers"])),
            computed_files=tuple(map(ComputedFile.from_json, fields["computed_files"])),
            packages=tuple(Package(p["name"], p["version"], p["size"]) for p in fields["packages"]),
            requested_packages=tuple(fields.get("requested_packages", ())),
            owners=Owners(tuple(fields["owners"]["Users"]), tuple(fields["owners"]["Groups"])),
            extra=fields["extra"],
            variables=fields["variables"],
            variant=fields["variant"],
            inputs=fields["inputs"],
            confirmed=datetime.fromisoformat(fields["confirmed"]).timestamp(),
            origin=Origin(*(origin[key] for key in Origin._fields)) if origin else None,
            trial=fields.get("trial"),
            name=fields["name"],
            created=int(datetime.fromisoformat(fields["created"]).timestamp()),
            log=bytes.fromhex(fields["log"]),
            evidence=fields.get("evidence", ""),
            downloads=tuple(
                Downloaded(it["url"], it["sha256"], it["to"]) for it in fields.get("downloads", ())
            ),
            copied_from=tuple(Donor(it["name"], it["tree"]) for it in fields.get("copied_from", ())),
        )


def _iso_time(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat().replace("+00:00", "Z")
