"""Reads `imaginator.yaml`, or the Go imaginator's `conf.json`, and the file of streams that it names."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from imaginator.manifest.bootstrap.packagers import BUILT_IN
from imaginator.manifest.model import CacheMount, PackagerType, ParentRemote, Reuse, Settings
from imaginator.manifest.names import did_you_mean, name_fault
from imaginator.manifest.project.publish_targets import folder_of, read_publish_targets
from imaginator.manifest.reading.formats import absolute_path, bytes_of, seconds_of
from imaginator.manifest.reading.reader import Document, Reader
from imaginator.manifest.reading.urls import read_url
from imaginator.manifest.stream.layout import misspelt
from imaginator.quoting import quoted

SETTINGS_FILE = "imaginator.yaml"
# Bytecode records the mtime of its source, so a `.py` file must keep the one that it was compiled with.
_DEFAULT_MTIME_FILTER = (".*[.]py$",)
_DEFAULT_BUILD_TIMEOUT = "4h"
_ARCH = r"\$ARCH\b|\$\{ARCH\}"


class Defaults(NamedTuple):
    """What a stream takes from the settings."""

    packagers: Mapping[str, PackagerType]
    mtime_filter_lines: tuple[str, ...]
    script_order: str | None
    build_timeout: float
    target_names: tuple[str, ...]
    reuse: Reuse = Reuse()


class Configuration(NamedTuple):
    """All that the settings say."""

    settings: Settings
    defaults: Defaults
    document: Document
    bootstraps: dict[str, Document]
    streams: dict[str, Document]
    patterns: dict[str, Document]
    files: tuple[Path, ...]
    is_whole: bool
    """If not, a file could not be read at all, so what seems to be undefined may well be in it."""


def read_configuration(reader: Reader, config: Path | None, arch: str) -> Configuration:
    path = config or _find_settings(reader)
    document = None
    if path is not None:
        content = (reader.within(Path("/")) if config else reader).read(path)
        document = reader.document(content, "settings", "yaml" if _is_yaml(path.name) else "either")
    is_whole = path is None or document is not None
    document = document or Document(SETTINGS_FILE, {})
    content, streams_path = read_url(reader, document, "ImageStreamsUrl")
    further = reader.document(content, "streams", "yaml" if content and _is_yaml(content.name) else "either")
    documents = [document, further] if further else [document]
    return Configuration(
        settings=_settings(reader, document, arch),
        defaults=_defaults(document),
        document=document,
        bootstraps=_definitions(reader, [document], "BootstrapStreams", arch),
        streams=_definitions(reader, documents, "Streams", arch),
        patterns=_definitions(reader, documents, "StreamPatterns", arch),
        files=tuple(file for file in (path, streams_path) if file is not None),
        is_whole=is_whole and (further is not None or not document.value.get("ImageStreamsUrl", "").strip()),
    )


def refuse_writing_inside(reader: Reader, configuration: Configuration) -> None:
    """A project from a URL is a checkout in the cache, so what was written there would soon be gone."""
    settings = configuration.settings
    folders = {f"the Url of {name}": folder_of(target) for name, target in settings.publish_targets.items()}
    folders["BaseDirectory"] = settings.cache.base_directory if settings.cache else None
    for what, folder in folders.items():
        if folder and (reader.project / folder).is_relative_to(reader.project):
            message = f"{what} is a relative path, and the project is a checkout that will be removed"
            reader.error(reader.location(configuration.files[0]), message, "write an absolute path")


def _is_yaml(name: str) -> bool:
    return name.lower().endswith((".yaml", ".yml"))


def _find_settings(reader: Reader) -> Path | None:
    path = reader.project / SETTINGS_FILE
    if os.path.lexists(path):
        return path
    try:
        names = sorted(os.listdir(reader.project))
    except OSError as error:
        reader.unreadable(reader.project, error)
        return None
    for name in names:
        if "." in name and misspelt(name, [SETTINGS_FILE]) and os.path.isfile(reader.project / name):
            location = reader.location(reader.project / name)
            reader.warn(location, "no settings are read from this file", did_you_mean(SETTINGS_FILE))
    return None


def _definitions(reader: Reader, documents: list[Document], key: str, arch: str) -> dict[str, Document]:
    found: dict[str, Document] = {}
    for document in documents:
        for written, definition in document.part(key).parts().items():
            is_pattern = key == "StreamPatterns"
            name = re.sub(_ARCH, arch, written)  # Any other variable stays, to be refused.
            if not is_pattern and (fault := name_fault(name)):
                reader.error(definition.at(), f"{quoted(written)} cannot name a stream: {fault}", "rename it")
            elif name in found:
                message = f"{quoted(name)} is also defined at {found[name].at()}"
                reader.error(definition.at(), message, "keep one of them")
            else:
                found[name] = definition
    return found


def _settings(reader: Reader, document: Document, arch: str) -> Settings:
    fields = document.value
    links = [link for link in fields.get("RelationshipsQuickLinks", ()) if link.keys() >= {"Name", "URL"}]
    rules = [rule for rule in fields.get("KeepRules", ()) if rule.keys() >= {"Streams", "Last"}]
    remotes = [rule for rule in fields.get("ParentRemotes", ()) if rule.keys() >= {"Streams", "Url"}]

    limits = fields.get("StepLimits", {})

    def keys_in(table: Mapping[str, Any]) -> tuple[Path, ...]:
        return tuple(reader.project / os.path.expanduser(it) for it in table.get("TrustedKeys", ()))

    settings = Settings(
        parent_remotes=tuple(
            ParentRemote(rule["Streams"], _remote_url(reader.project, rule["Url"]), keys_in(rule))
            for rule in remotes
        ),
        trusted_keys=keys_in(fields),
        keep_rules=tuple((rule["Streams"], int(rule["Last"])) for rule in rules),
        bind_mounts=tuple(dict.fromkeys(map(absolute_path, fields.get("BindMounts", ())))),
        host_ports=tuple(map(int, fields.get("HostPorts", ()))),
        cache=_cache_mount(reader.project, fields.get("Cache", {})),
        auto_rebuild=tuple(re.sub(_ARCH, arch, name) for name in fields.get("ImageStreamsToAutoRebuild", ())),
        quick_links=tuple((link["Name"], link["URL"]) for link in links),
        publish_targets=read_publish_targets(reader, document.part("PublishTargets")),
        check_for_updates=fields.get("CheckForUpdates", True),
        source_lag={source: seconds_of(time) for source, time in fields.get("SourceLag", {}).items()},
        step_limits=(bytes_of(limits.get("Memory", 0)), int(limits.get("Processes", 0))),
        audit=fields.get("Audit", {}),
        patching=fields.get("Patching", {}),
        dominator={
            key: path
            if (key, path) == ("CA", "unverified")
            else str(reader.project / os.path.expanduser(path))
            for key, path in fields.get("Dominator", {}).items()
        },
        streams_check_interval=int(fields.get("ImageStreamsCheckInterval", 0)) or None,
    )
    if "KeepReleasesFor" in fields:
        settings = settings._replace(keep_releases_for=seconds_of(fields["KeepReleasesFor"]))
    if "BuildCacheSizeLimit" in fields:
        return settings._replace(build_cache_limit=bytes_of(fields["BuildCacheSizeLimit"]))
    return settings


def _remote_url(project: Path, url: str) -> str:
    return url if ":" in url.partition("/")[0] else str(project / os.path.expanduser(url))


def _cache_mount(project: Path, fields: Mapping[str, Any]) -> CacheMount | None:
    if "MountPoint" not in fields:
        return None
    base = fields.get("BaseDirectory")
    return CacheMount(
        base_directory=Path(os.path.normpath(project / os.path.expanduser(base))) if base else None,
        mount_point=absolute_path(fields["MountPoint"]),
        size_limit=bytes_of(fields.get("SizeLimit", 0)) or None,
    )


def _defaults(document: Document) -> Defaults:
    fields = document.value
    own_packagers = {name: _packager(name, each) for name, each in fields.get("PackagerTypes", {}).items()}
    return Defaults(
        reuse=Reuse(
            seconds_of(fields.get("MaxStepAge", Reuse().max_step_age)),
            tuple(fields.get("VolatilePaths", Reuse().volatile_paths)),
        ),
        packagers={**BUILT_IN, **own_packagers},
        mtime_filter_lines=tuple(fields.get("MtimesCopyFilterLines", _DEFAULT_MTIME_FILTER)),
        script_order=fields.get("ScriptOrder", "version" if document.is_json else None),
        build_timeout=seconds_of(fields.get("BuildTimeout", _DEFAULT_BUILD_TIMEOUT)),
        target_names=tuple(fields.get("PublishTargets", ())),
    )


def _packager(name: str, fields: Mapping[str, Any]) -> PackagerType:
    listing = fields.get("ListCommand", {})
    return PackagerType(
        name,
        update=tuple(fields.get("UpdateCommand", ())),
        upgrade=tuple(fields.get("UpgradeCommand", ())),
        install=tuple(fields.get("InstallCommand", ())),
        remove=tuple(fields.get("RemoveCommand", ())),
        clean=tuple(fields.get("CleanCommand", ())),
        list=tuple(listing.get("ArgList", ())),
        size_multiplier=int(listing.get("SizeMultiplier", 0)) or 1,
        clean_patterns=tuple(fields.get("CleanPatterns", ())),
        verbatim=tuple(fields.get("Verbatim", ())),
    )
