"""The files that end up in an image's record: filter, triggers, computed files, tags and owners."""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from imaginator.errors import UsageError
from imaginator.image.patching import ComputedFile, Trigger, merge_computed_files
from imaginator.image.record import Owners
from imaginator.manifest.model import Metadata
from imaginator.manifest.reading.formats import check_path_expression, path_below_root
from imaginator.manifest.reading.reader import Content, Reader
from imaginator.manifest.stream.layout import COMPUTED_FILES, FILTER_FILES, TRIGGER_FILES, one_of
from imaginator.quoting import quoted


def read_metadata(reader: Reader, directory: Path, names: Collection[str]) -> Metadata:
    def read(*forms: str) -> tuple[Content | None, str]:
        form = one_of(reader, directory, names, forms)
        return (reader.read(directory / form), form) if form else (None, "")

    filter_content, filter_form = read(*FILTER_FILES)
    triggers, triggers_form = read(*TRIGGER_FILES)
    computed_files, computed_form = read(*COMPUTED_FILES)
    owners = reader.document(read("owners.json")[0], "owners")
    return Metadata(
        tags=parse_tags(reader, read("tags.json")[0]),
        filter=parse_filter(reader, filter_content),
        inherits_filter=".add" in filter_form,
        triggers=parse_triggers(reader, triggers),
        inherits_triggers=".add" in triggers_form,
        computed_files=_parse_computed_files(reader, computed_files, computed_form),
        inherits_computed_files=".add" in computed_form,
        owners=owners_of(owners.value if owners else {}),
    )


def parse_tags(reader: Reader, content: Content | None) -> dict[str, str]:
    document = reader.document(content, "tags")
    return document.value if document else {}


def parse_filter(reader: Reader, content: Content | None) -> tuple[str, ...] | None:
    return None if content is None else reader.lines(content, _filter_line, remember_as="filter")


def parse_triggers(reader: Reader, content: Content | None) -> tuple[Trigger, ...]:
    document = reader.document(content, "triggers")
    if document is None:
        return ()
    triggers = tuple(map(Trigger.from_json, document.value))
    for trigger, location in zip(triggers, document.item_locations(), strict=True):
        if not (trigger.service or trigger.do_reboot):
            reader.warn(location, "this trigger does nothing", "give it a Service, or DoReboot")
    return triggers


def owners_of(fields: Mapping[str, Any]) -> Owners:
    return Owners(tuple(fields.get("Users", ())), tuple(fields.get("Groups", ())))


def _filter_line(line: str) -> str:
    check_path_expression(line)
    return line


def _parse_computed_files(reader: Reader, content: Content | None, form: str) -> tuple[ComputedFile, ...]:
    if not form.endswith(".json"):
        return merge_computed_files(reader.lines(content, _computed_file_line))
    document = reader.document(content, "computed-files")
    complete = (
        item for item in (document.value if document else ()) if item.keys() >= {"Filename", "Source"}
    )
    return merge_computed_files(ComputedFile(path_below_root(i["Filename"]), i["Source"]) for i in complete)


def _computed_file_line(line: str) -> ComputedFile:
    fields = line.split()
    if len(fields) != 2:
        hint = 'write "/etc/issue generator:6972"; a name with spaces needs computed-files.json'
        raise UsageError(f"{quoted(line)} is not a file name and a source", hint)
    return ComputedFile(path_below_root(fields[0]), fields[1])
