"""Turns a bootstrap definition, from its own file or from the settings, into a `Bootstrap`."""

import re

from imaginator.errors import UsageError
from imaginator.manifest.model import Bootstrap, Metadata, PackagerType, Tarball
from imaginator.manifest.names import closest, did_you_mean
from imaginator.manifest.project.settings import Defaults
from imaginator.manifest.reading.formats import seconds_of
from imaginator.manifest.reading.reader import Document, Reader
from imaginator.manifest.reading.urls import local_path, read_url
from imaginator.manifest.stream.metadata import owners_of, parse_filter, parse_tags, parse_triggers
from imaginator.quoting import printable, quoted

SHA256 = "[0-9a-fA-F]{64}"
_SOURCES = ("BootstrapCommand", "BootstrapTarball", "BootstrapImage")


def read_bootstrap(reader: Reader, stream: str, definition: Document, defaults: Defaults) -> Bootstrap | None:
    fields = definition.value
    _check_one_source(reader, definition)
    command = tuple(fields.get("BootstrapCommand", ()))
    tarball = _tarball(reader, definition.part("BootstrapTarball")) if "BootstrapTarball" in fields else None
    image = _image(reader, definition) if "BootstrapImage" in fields else ""
    packager = _packager(reader, definition, defaults)
    metadata = Metadata(
        tags=parse_tags(reader, read_url(reader, definition, "ImageTagsUrl")[0]),
        filter=parse_filter(reader, read_url(reader, definition, "ImageFilterUrl")[0]),
        triggers=parse_triggers(reader, read_url(reader, definition, "ImageTriggersUrl")[0]),
        owners=owners_of(fields.get("Owners", {})),
    )
    if not (command or tarball or image) or packager is None:
        return None
    return Bootstrap(
        stream=stream,
        location=definition.at(),
        command=command,
        packager=packager,
        variables=fields.get("Variables", {}),
        filter_lines=tuple(fields.get("FilterLines", ())),
        mtime_filter_lines=defaults.mtime_filter_lines,
        metadata=metadata,
        build_timeout=seconds_of(fields.get("BuildTimeout", defaults.build_timeout)),
        tarball=tarball,
        image=image,
        container=fields.get("BootstrapContainer", "").strip(),
        auto_rebuild=fields.get("AutoRebuild", True),
    )


def _check_one_source(reader: Reader, definition: Document) -> None:
    given = [key for key in _SOURCES if definition.was_given(key)]
    if not given:
        message = "the definition has no BootstrapCommand, BootstrapTarball or BootstrapImage"
        hint = 'give one, such as a BootstrapCommand that fills $dir: ["debootstrap", "bookworm", "$dir"]'
        reader.error(definition.at(), message, hint)
    elif len(given) > 1:
        reader.error(
            definition.at(given[1]), f"{given[1]} cannot stand beside {given[0]}", "keep one of them"
        )
    elif definition.was_given("BootstrapContainer") and given != ["BootstrapCommand"]:
        message = "BootstrapContainer has no effect without a BootstrapCommand"
        reader.warn(definition.at("BootstrapContainer"), message, "remove it")


def _tarball(reader: Reader, tarball: Document) -> Tarball | None:
    """What has a variable in it is checked by the build."""
    url, digests = tarball.value.get("Url", "").strip(), tarball.value.get("Sha256", "")
    hint = "give the 64 digits that sha256sum prints"
    if not url:
        reader.error(tarball.at("Url"), "BootstrapTarball has no Url", "give a URL, or a path in the project")
    elif "$" not in url:
        try:
            local_path(url, reader.project)
        except UsageError as error:
            reader.error(tarball.at("Url"), f"Url: {error.message}", error.hint)
    if not digests:
        reader.error(tarball.at("Sha256"), "BootstrapTarball has no Sha256", hint)
    elif not (isinstance(digests, str) and "$" in digests):
        for digest in [digests] if isinstance(digests, str) else digests.values():
            if not re.fullmatch(SHA256, digest):
                reader.error(tarball.at("Sha256"), f"{quoted(digest)} is not a SHA-256 digest", hint)
    return Tarball(url, digests) if url and digests else None


def _image(reader: Reader, definition: Document) -> str:
    from imaginator.manifest.bootstrap.image_references import LocalImage, parse_reference

    reference: str = definition.value["BootstrapImage"].strip()
    try:
        image = None if "$" in reference else parse_reference(reference, reader.project)
        if isinstance(image, LocalImage):
            reader.paths.add(image.path.resolve())
    except UsageError as error:
        reader.error(definition.at("BootstrapImage"), f"BootstrapImage: {error.message}", error.hint)
    return reference


def _packager(reader: Reader, definition: Document, defaults: Defaults) -> PackagerType | None:
    name, known = definition.value.get("PackagerType"), defaults.packagers
    choices = f"use one of {printable(', '.join(sorted(known)))}, or add it to PackagerTypes in the settings"
    if not definition.was_given("PackagerType"):
        reader.error(definition.at(), "the definition has no PackagerType", choices)
    elif name is not None and name not in known:
        hint = did_you_mean(closest(name, known)) or choices
        reader.error(definition.at("PackagerType"), f"PackagerType {quoted(name)} is not defined", hint)
    return known.get(name)
