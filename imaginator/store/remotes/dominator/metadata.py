"""A record as the fields of an imageserver's image, and back."""

import os
from collections.abc import Iterable
from typing import Any

from imaginator.errors import TreeError
from imaginator.image.entry import empty_directory
from imaginator.image.filter import INVERT, expression_fault
from imaginator.image.objects import DIGEST_SIZE
from imaginator.image.patching import Trigger
from imaginator.image.record import Origin, Owners, Package, Record
from imaginator.quoting import quoted
from imaginator.srpc.gob_types import Fields
from imaginator.store.names import Stamp, split_name
from imaginator.store.remotes.dominator.inodes import Entries

ORIGIN_KEY = "Dominator"
"""In the `extra` of an image that a Go program made: what it is called there, and who uploaded it."""
_UNREAD_ROOT = empty_directory()._replace(digest=bytes(DIGEST_SIZE), content=bytes(DIGEST_SIZE))
# An image there states no architecture. Each has the kernel's name, and those of its dynamic loaders.
_ARCHITECTURES = {
    "amd64": ("x86_64", "ld-linux-x86-64.so.2", "ld-musl-x86_64.so.1"),
    "arm64": ("aarch64", "ld-linux-aarch64.so.1", "ld-musl-aarch64.so.1"),
    "ppc64le": ("ppc64le", "ld64.so.2", "ld-musl-powerpc64le.so.1"),
    "riscv64": ("riscv64", "ld-linux-riscv64-lp64d.so.1", "ld-musl-riscv64.so.1"),
    "s390x": ("s390x", "ld64.so.1", "ld-musl-s390x.so.1"),
    "arm": ("armv7l", "ld-linux-armhf.so.3", "ld-musl-armhf.so.1"),
    "386": ("i686", "ld-linux.so.2", "ld-musl-i386.so.1"),
}
_LOADER_FOLDERS = ("/lib", "/lib64", "/usr/lib", "/usr/lib64")


def name_there(record: Record) -> str:
    match record.extra.get(ORIGIN_KEY):
        case {"Name": str(name)} if is_foreign(record) and name.rpartition("/")[0] == record.stream:
            return name
    return record.name


def is_foreign(record: Record) -> bool:
    """A manifest can put anything into `extra`, but what is built here has inputs."""
    return ORIGIN_KEY in record.extra and not record.inputs


def fields_of(record: Record, source_image: str | None, expires: float | None) -> Fields:
    """All but the files, the log and the notes."""
    origin = record.origin or Origin("", "", "", False)
    return {
        "BuildBranch": origin.branch,
        "BuildCommitId": origin.commit,
        "BuildGitUrl": origin.url,
        # With an empty filter, the fleet deletes whatever the image lacks. With none it deletes nothing.
        "Filter": None if record.filter is None else {"FilterLines": record.filter},
        "Triggers": {"Triggers": [trigger.to_json() for trigger in record.triggers]},
        "ExpiresAt": expires,
        "OwnerGroups": record.owners.groups,
        "OwnerUsers": record.owners.users,
        "Packages": [{"Name": it.name, "Size": it.size, "Version": it.version} for it in record.packages],
        "SourceImage": source_image,
        "Tags": record.tags,
    }


def filter_of(image: Fields) -> tuple[str, ...] | None:
    return None if image["Filter"] is None else tuple(image["Filter"]["FilterLines"])


def foreign_record(name: str, image: Fields) -> Record:
    """Without its files: the root names no object, so that nothing can take it for an empty tree."""
    stream, uploaded = name.rpartition("/")[0], image["CreatedOn"] or 0.0
    if not stream:
        raise TreeError("it is in no directory, so it has no stream")
    if uploaded < 0:
        raise TreeError("it is dated before 1970")
    triggers = tuple(map(Trigger.from_json, _as_text(image["Triggers"] or {}).get("Triggers", ())))
    _check_expressions([*(filter_of(image) or ()), *(line for it in triggers for line in it.match_lines)])
    text = _as_text({key: value for key, value in image.items() if key != "FileSystem"})
    origin = Origin(text["BuildGitUrl"], text["BuildBranch"], text["BuildCommitId"], False)
    # The serial keeps apart, and in order, two that were uploaded in one second.
    stamp = Stamp.at(int(uploaded), None)._replace(serial=int(uploaded % 1 * 1e6))
    return Record(
        stream,
        _UNREAD_ROOT,
        architecture_of(stream, {}),
        source_image=text["SourceImage"] if split_name(text["SourceImage"]) else None,
        tags=text["Tags"],
        filter=filter_of(image),
        triggers=triggers,
        packages=tuple(Package(it["Name"], it["Version"], it["Size"]) for it in text["Packages"]),
        owners=Owners(tuple(text["OwnerUsers"]), tuple(text["OwnerGroups"])),
        extra={ORIGIN_KEY: {"Name": name, **{key: text[key] for key in ("CreatedBy", "SourceImage")}}},
        confirmed=float(int(uploaded)),
        origin=origin if any(origin) else None,
        name=name if split_name(name) else f"{stream}/{stamp}",
        created=int(uploaded),
    )


def architecture_of(stream: str, entries: Entries) -> str:
    """By the image's dynamic loader, then by the stream's name, and else this machine's."""
    loaded = [
        arch
        for arch, (_, *loaders) in _ARCHITECTURES.items()
        if any(f"{folder}/{name}".encode() in entries for folder in _LOADER_FOLDERS for name in loaders)
    ]
    named = [part for part in stream.split("/") if part in (loaded or _ARCHITECTURES)]
    machine = os.uname().machine
    ours = [arch for arch, (kernel, *_) in _ARCHITECTURES.items() if kernel == machine]
    return [*named, *loaded, *ours, machine][0]


def _check_expressions(lines: Iterable[str]) -> None:
    for line in lines:
        if line != INVERT and (fault := expression_fault(line)):
            raise TreeError(f"its expression {quoted(line)} is invalid: {fault}")


def _as_text(value: Any) -> Any:
    """Go's strings need not be UTF-8, and those of a record are."""
    if isinstance(value, str):
        return value.encode(errors="surrogateescape").decode(errors="replace")
    if isinstance(value, dict):
        return dict(sorted((_as_text(key), _as_text(item)) for key, item in value.items())) if value else {}
    return [*map(_as_text, value)] if isinstance(value, list) else value
