"""The values that a project's files become. Variables in them are not yet expanded."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, NamedTuple

from imaginator.errors import Location
from imaginator.image.patching import ComputedFile, Trigger
from imaginator.image.record import NOTHING, Origin, Owners
from imaginator.memo import Memo


class PackagerType(NamedTuple):
    """The commands behind `/bin/generic-packager`. An empty one does nothing."""

    name: str
    update: tuple[str, ...] = ()
    upgrade: tuple[str, ...] = ()
    install: tuple[str, ...] = ()
    remove: tuple[str, ...] = ()
    clean: tuple[str, ...] = ()
    list: tuple[str, ...] = ()
    size_multiplier: int = 1
    clean_patterns: tuple[str, ...] = ()
    verbatim: tuple[str, ...] = ()
    list_reads: tuple[str, ...] = ()
    """All the paths that decide what `list` prints, where they are known."""
    patterns_cover_clean: bool = False
    """Whether `clean` removes nothing beyond `clean_patterns`, so that a build can skip it."""


class CacheMount(NamedTuple):
    """The `Cache` setting: a writable directory for each stream."""

    base_directory: Path | None
    """None for a place in the builder's own cache."""
    mount_point: str
    size_limit: int | None


class PublishTarget(NamedTuple):
    name: str
    layout: str
    options: Mapping[str, Any]
    """The keys beside `Layout`, as the schema spells them."""
    is_direct: bool = False
    """Whether the command spelled it out, in place of naming one of the settings."""


class ParentRemote(NamedTuple):
    streams: str
    """A glob."""
    url: str
    keys: tuple[Path, ...] = ()


class Settings(NamedTuple):
    """What applies to every stream."""

    bind_mounts: tuple[str, ...] = ()
    host_ports: tuple[int, ...] = ()
    cache: CacheMount | None = None
    auto_rebuild: tuple[str, ...] = ()
    quick_links: tuple[tuple[str, str], ...] = ()
    streams_check_interval: int | None = None
    build_cache_limit: int = 20 * 1000**3
    step_limits: tuple[int, int] = (0, 0)
    """Bytes of memory, and processes. 0 is no limit."""
    publish_targets: Mapping[str, PublishTarget] = NOTHING
    keep_rules: tuple[tuple[str, int], ...] = ()
    """A glob over stream names, and how many of each one's images to keep."""
    keep_releases_for: float = 30 * 86400.0
    """Seconds for which `gc` spares an image after a channel or a target has moved on from it."""
    parent_remotes: tuple[ParentRemote, ...] = ()
    trusted_keys: tuple[Path, ...] = ()
    patching: Mapping[str, Any] = NOTHING
    """The `Patching` table, as its schema spells it."""
    dominator: Mapping[str, str] = NOTHING
    """The `Dominator` table, with absolute paths."""
    audit: Mapping[str, Any] = NOTHING
    """The `Audit` table, likewise."""
    check_for_updates: bool = True
    source_lag: Mapping[str, float] = NOTHING
    """For how many seconds each source that it names may be down."""


class Script(NamedTuple):
    name: str
    text: bytes
    """In its clean form: no byte-order mark, no CRLF, and a `#!` line unless it is a binary."""


class FileAttributes(NamedTuple):
    path: str
    """Absolute, without the trailing slash that `is_directory` stands for."""
    is_directory: bool
    mode: int | None
    owner: int | str | None
    group: int | str | None
    location: Location


class SourceImage(NamedTuple):
    stream: str
    location: Location
    build_variables: Mapping[str, str] = NOTHING
    tags_to_match: Mapping[str, tuple[str, ...]] = NOTHING
    commit: str = ""
    key: str = "SourceImage"
    """What messages call it."""


class Copy(NamedTuple):
    """An item of `CopyFrom`."""

    image: str
    path: str
    to: str
    location: Location


class Download(NamedTuple):
    url: str
    sha256: str | Mapping[str, str]
    """One digest, or one for each architecture."""
    to: str
    mode: int | None
    unpacks: bool
    location: Location


class BuildPath(NamedTuple):
    """An item of `BuildFiles`."""

    path: str
    location: Location


class Metadata(NamedTuple):
    """What goes into the record. An `inherits_` field is true where the `.add` form was given."""

    tags: Mapping[str, str] = NOTHING
    filter: tuple[str, ...] | None = None
    inherits_filter: bool = False
    triggers: tuple[Trigger, ...] = ()
    inherits_triggers: bool = False
    computed_files: tuple[ComputedFile, ...] = ()
    inherits_computed_files: bool = False
    owners: Owners = Owners()
    extra: Mapping[str, Any] = NOTHING


class Tarball(NamedTuple):
    url: str
    sha256: str | Mapping[str, str]
    """One digest, or one for each architecture."""


class Bootstrap(NamedTuple):
    """A stream that starts from nothing. Exactly one of `command`, `tarball` and `image` is set."""

    stream: str
    location: Location
    command: tuple[str, ...]
    packager: PackagerType
    variables: Mapping[str, str]
    filter_lines: tuple[str, ...]
    mtime_filter_lines: tuple[str, ...]
    metadata: Metadata
    build_timeout: float
    tarball: Tarball | None = None
    image: str = ""
    container: str = ""
    """The container image that can run `command`, for a host that cannot."""
    auto_rebuild: bool = True
    """Whether `build --auto` picks it."""

    @property
    def templates(self) -> tuple[str, ...]:
        """The texts that say where its root comes from. Variables expand in them."""
        fields = (self.image, self.container, *(self.tarball or ()))
        return (*self.command, *(field for field in fields if isinstance(field, str)))


ScriptReuse = Literal["auto", "inputs", "age"]


class Reuse(NamedTuple):
    """When steps run again. None of it is part of a key."""

    max_step_age: float = 7 * 24 * 3600.0
    volatile_paths: tuple[str, ...] = (
        "/var/log/.",
        "/var/cache/(fontconfig|ldconfig|man)(/|$)",
        "/var/cache/apt/[^/]+[.]bin$",
        "/var/(cache/debconf|lib/dpkg)/[^/]+-old$",
        "/var/lib/dnf/history[.]sqlite",
        "(/root)?/[.](cache/pip|npm/_cacache|npm/_logs|npm/_update-notifier-last-checked|wget-hsts)(/|$)",
    )
    scripts: Mapping[str, ScriptReuse] = NOTHING
    """By name, with or without the folder. The empty name stands for all the others."""

    def of(self, folder: str, script: str) -> ScriptReuse:
        names = (f"{folder}/{script}", script, "")
        return next((self.scripts[name] for name in names if name in self.scripts), "auto")


class Manifest(NamedTuple):
    """A stream that builds on another. Its file trees are read later, by `stream/trees.py`."""

    stream: str
    location: Location
    directory: Path
    source: SourceImage
    variables: Mapping[str, str]
    """The stream's `Variables` in the settings."""
    pre_install_scripts: tuple[Script, ...]
    packages: tuple[str, ...]
    scripts: tuple[Script, ...]
    post_cleanup_scripts: tuple[Script, ...]
    file_attributes: tuple[FileAttributes, ...]
    filter_lines: tuple[str, ...]
    mtime_filter_lines: tuple[str, ...]
    """The settings' filter, as this manifest replaces or extends it."""
    metadata: Metadata
    hermetic_scripts: bool
    secrets: tuple[str, ...]
    test_timeout: float
    build_timeout: float
    host_ports: tuple[int, ...] = ()
    resets_identity: bool = False
    accepted_identity: tuple[str, ...] = ()
    reuse: Reuse = Reuse()
    root: Path | None = None
    """The folder that no link of the manifest may lead out of. None for `directory` itself."""
    origin: Origin | None = None
    """Set if it is read from a commit, checked out in the cache, and not from a folder of the user's."""
    place_variables: tuple[str, ...] = ()
    """The names in its `ManifestUrl` and `ManifestDirectory`."""
    memo: Memo | None = None
    """Remembers what its large files hold."""
    copies: tuple[Copy, ...] = ()
    downloads: tuple[Download, ...] = ()
    build_paths: tuple[BuildPath, ...] = ()

    @property
    def top(self) -> Path:
        """Of its repository, as far as it may read that."""
        return self.root or Path(os.path.realpath(self.directory))

    @property
    def upgrades(self) -> bool:
        return bool(self.packages or self.metadata.extra.get("Upgrade"))


Stream = Bootstrap | Manifest
