"""Turns a manifest's folder into a `Manifest`."""

import os
import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, cast

from imaginator.errors import UsageError
from imaginator.manifest.model import FileAttributes, Manifest, Reuse, Script, ScriptReuse, SourceImage
from imaginator.manifest.names import closest, did_you_mean
from imaginator.manifest.project.publish_targets import check_target_name, check_target_names
from imaginator.manifest.project.settings import Defaults
from imaginator.manifest.reading.formats import absolute_path, account_of, mode_of, seconds_of
from imaginator.manifest.reading.reader import Document, Reader, Syntax
from imaginator.manifest.stream import layout
from imaginator.manifest.stream.container import check_container, container_fields
from imaginator.manifest.stream.git_modes import GitModes
from imaginator.manifest.stream.metadata import read_metadata
from imaginator.manifest.stream.scripts import read_scripts
from imaginator.manifest.stream.trees import check_trees
from imaginator.manifest.variables import expand, expand_extra
from imaginator.quoting import quoted

_DEFAULT_TEST_TIMEOUT = "10s"
_RECORDED_KEYS = ("Container", "Release", "AmiTags", "PublishTo", "Upgrade", "Audit", "MaxSize")
# Other tools have these as keys. Here they are files beside the manifest.
_FILES_MEANT = {
    "packages": "package-list",
    "packagelist": "package-list",
    "files": "files/",
    "scripts": "scripts/",
    "tests": "tests/",
    "triggers": "triggers",
}
_MAX_PACKAGE_LENGTH = 1000
# rpm's groups (`@Development Tools`) and version ranges (`bash >= 5`) are the only names with spaces.
_PACKAGE = r"@[^,;]+|[^\s,;]+(\s*[<>=]+\s*[^\s,;]+)?"


def read_manifest(
    reader: Reader,
    stream: str,
    directory: Path,
    variables: Mapping[str, str],
    defaults: Defaults,
    git: GitModes,
) -> Manifest | None:
    """Checks every file, even where there is no result because the source image is unknown."""
    try:
        names = set(os.listdir(directory))
    except OSError as error:
        reader.unreadable(directory, error)
        return None
    document = _read_document(reader, directory, names)
    fields = document.value
    layout.warn_of_misspelt_names(reader, directory, names)
    order = fields.get("ScriptOrder", defaults.script_order)
    pre_install, scripts, post_cleanup = (
        read_scripts(reader, directory / folder, order, git) if folder in names else ()
        for folder in layout.SCRIPT_FOLDERS
    )
    package_list = reader.read(directory / "package-list") if "package-list" in names else None
    packages = reader.lines(package_list, _package)
    metadata = read_metadata(reader, directory, names)
    file_attributes = _file_attributes(reader, document.part("FileAttributes"))
    folders = dict(zip(layout.SCRIPT_FOLDERS, (pre_install, scripts, post_cleanup), strict=True))
    reuse = Reuse(
        seconds_of(fields.get("MaxStepAge", defaults.reuse.max_step_age)),
        (*defaults.reuse.volatile_paths, *fields.get("VolatilePaths", ())),
        _script_reuse(reader, document.part("ScriptReuse"), folders),
    )
    check_trees(reader, directory, git)
    check_container(reader, document.part("Container"))
    check_target_names(reader, document.part("PublishTo"), defaults.target_names)
    for key in fields:
        if file := _FILES_MEANT.get(re.sub("[-_]", "", key.lower())):
            hint = f"put these in {file}, beside this file"
            reader.warn(document.at(key), f"the key {quoted(key)} has no effect", hint)
    kept = [key for key in fields if key in _RECORDED_KEYS or key in document.unknown_keys]
    if "SourceImage" not in fields:
        return None
    mtime_filter = fields.get("MtimesCopyFilterLines", defaults.mtime_filter_lines)
    manifest = Manifest(
        stream=stream,
        location=document.at(),
        directory=directory,
        source=_source_image(document),
        variables=variables,
        pre_install_scripts=pre_install,
        packages=packages,
        scripts=scripts,
        post_cleanup_scripts=post_cleanup,
        file_attributes=file_attributes,
        filter_lines=tuple(fields.get("FilterLines", ())),
        mtime_filter_lines=(*mtime_filter, *fields.get("MtimesCopyAddFilterLines", ())),
        metadata=metadata._replace(extra={key: fields[key] for key in kept}),
        hermetic_scripts=fields.get("HermeticScripts", False),
        secrets=tuple(dict.fromkeys(fields.get("Secrets", ()))),
        test_timeout=seconds_of(fields.get("TestTimeout", _DEFAULT_TEST_TIMEOUT)),
        build_timeout=seconds_of(fields.get("BuildTimeout", defaults.build_timeout)),
        host_ports=tuple(map(int, fields.get("HostPorts", ()))),
        resets_identity=fields.get("ResetIdentity", False),
        accepted_identity=tuple(map(absolute_path, fields.get("AcceptIdentity", ()))),
        reuse=reuse,
        root=reader.boundary,
    )
    if fields.keys().isdisjoint(("CopyFrom", "Downloads", "BuildFiles")):
        return manifest
    from imaginator.manifest.stream.outside_files import read_build_paths, read_copies, read_downloads

    return manifest._replace(
        copies=read_copies(document.part("CopyFrom")),
        downloads=read_downloads(document.part("Downloads")),
        build_paths=read_build_paths(document.part("BuildFiles")),
    )


def check_expanded(
    reader: Reader, manifest: Manifest, variables: Mapping[str, str], target_names: Collection[str]
) -> None:
    """Checks the values of `Container` and `PublishTo` that reading passed over for their variables."""
    written = manifest.metadata.extra
    extra = expand_extra(written, variables)
    try:
        if "$" in str(written.get("Container")):
            container_fields(extra["Container"])
    except UsageError as error:
        reader.error(manifest.location, f"Container: {error.message}", error.hint)
    for name in (expand(it, variables) for it in written.get("PublishTo", ()) if "$" in it):
        if name:
            check_target_name(reader, name, manifest.location, target_names)


def _read_document(reader: Reader, directory: Path, names: set[str]) -> Document:
    """An empty one if the file cannot be read."""
    files = [name for name in layout.MANIFEST_FILES if name in names and not os.path.isdir(directory / name)]
    name = layout.one_of(reader, directory, files, layout.MANIFEST_FILES) or "manifest"
    syntax: Syntax = "yaml" if name.endswith(".yaml") else "json"
    return reader.document(reader.read(directory / name), "manifest", syntax) or Document(name, {})


def _source_image(document: Document) -> SourceImage:
    fields = document.value
    return SourceImage(
        stream=fields["SourceImage"],
        location=document.at("SourceImage"),
        build_variables=fields.get("SourceImageBuildVariables", {}),
        tags_to_match={
            key: tuple(values) for key, values in fields.get("SourceImageTagsToMatch", {}).items()
        },
        commit=fields.get("SourceImageGitCommitId", ""),
    )


def _script_reuse(
    reader: Reader, document: Document, folders: Mapping[str, Sequence[Script]]
) -> Mapping[str, ScriptReuse]:
    table: Any = document.value
    if isinstance(table, str):
        return {"": cast(ScriptReuse, table)}
    known = [
        start + script.name
        for folder, scripts in folders.items()
        for script in scripts
        for start in ("", f"{folder}/")
    ]
    for name in table.keys() - known:
        hint = did_you_mean(closest(name, known)) or "give the name of its file"
        reader.warn(document.at(name), f"ScriptReuse names {quoted(name)}, which is no script", hint)
    return {name: choice for name, choice in table.items() if name in known}


def _package(line: str) -> str:
    name = re.split(r"\s#", line, maxsplit=1)[0].rstrip()
    if name.startswith("-"):
        hint = "list only packages; options belong in a script, or in PackagerTypes in the settings"
        raise UsageError(f"{quoted(name)} would be read as an option", hint)
    if len(name) > _MAX_PACKAGE_LENGTH:
        message = f"{quoted(name)} is longer than {_MAX_PACKAGE_LENGTH:,} characters"
        raise UsageError(message, "give each package a line of its own")
    if not re.fullmatch(_PACKAGE, name):
        raise UsageError(f"{quoted(name)} is not one package", "give each package a line of its own")
    if not (name.isascii() and name.isprintable()) or {'"', "'", "\\"} & set(name):
        hint = "write it in plain ASCII, without quotes or backslashes"
        raise UsageError(f"{quoted(name)} is not the name of a package", hint)
    return name


def _file_attributes(reader: Reader, document: Document) -> tuple[FileAttributes, ...]:
    """Sorted, so that a directory comes before what is in it."""
    found: dict[str, FileAttributes] = {}
    for written, attributes in document.parts().items():
        path, fields = absolute_path(written), attributes.value
        if path in found:
            message = (
                f"FileAttributes: {quoted(written)} is the same path as on line {found[path].location.line}"
            )
            reader.error(attributes.at(), message, "keep one of them")
        found[path] = FileAttributes(
            path=path,
            is_directory=written.endswith("/") or path == "/",
            mode=mode_of(fields["Mode"]) if "Mode" in fields else None,
            owner=account_of(fields["Owner"]) if "Owner" in fields else None,
            group=account_of(fields["Group"]) if "Group" in fields else None,
            location=attributes.at(),
        )
    return tuple(found[path] for path in sorted(found))
