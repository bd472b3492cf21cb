"""Finds the advisories in a folder, a zip file or a JSON file."""

import json
import os
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO

from blake3 import blake3

from imaginator.audit.osv import Advisory, Affected, parse_advisory
from imaginator.quoting import printable

_MAX_SIZE = 64 << 20
_ENDINGS = (".json", ".zip", ".yaml", ".yml")
_UNREADABLE = (OSError, EOFError, RuntimeError, ValueError, zipfile.BadZipFile, zlib.error)

Found = Iterator[tuple[Advisory, list[Affected]]]
OnMalformed = Callable[[str], None]


def mark_of_files(path: Path) -> str:
    """Changes when any of them does."""
    hasher = blake3()
    for file in _files(path):
        try:
            status = os.stat(file)
            hasher.update(os.fsencode(f"{file} {status.st_size} {status.st_ctime_ns} {status.st_ino}\0"))
        except FileNotFoundError:
            hasher.update(os.fsencode(file))
    return hasher.hexdigest()


def advisories_in(path: Path, on_malformed: OnMalformed) -> Found:
    for file in _files(path):
        name = os.path.relpath(file, path) if file != str(path) else ""
        try:
            if os.path.exists(file) and not os.path.isfile(file):
                raise ValueError("it is not a regular file")
            with open(file, "rb") as content:
                is_zip = content.peek(2)[:2] == b"PK"
                yield from (_in_zip if is_zip else _in_document)(content, name, on_malformed)
        except _UNREADABLE as error:
            on_malformed(_complaint(name, error))


def _files(path: Path) -> Iterator[str]:
    def refuse(error: OSError) -> None:
        raise error

    if not path.is_dir():
        yield str(path)
        return
    seen = set()
    for folder, subfolders, names in os.walk(path, onerror=refuse, followlinks=True):
        real = os.path.realpath(folder)
        subfolders[:] = sorted(name for name in subfolders if not name.startswith(".") and real not in seen)
        if real not in seen:
            yield from (f"{folder}/{name}" for name in sorted(names) if _may_be_advisory(name))
        seen.add(real)


def _may_be_advisory(name: str) -> bool:
    return name.lower().endswith(_ENDINGS) and not name.rpartition("/")[2].startswith(".")


def _in_zip(content: IO[bytes], name: str, on_malformed: OnMalformed) -> Found:
    with zipfile.ZipFile(content) as archive:
        for member in archive.infolist():
            shown = f"{name}/{member.filename}".lstrip("/")
            if _may_be_advisory(member.filename):
                try:
                    with archive.open(member) as file:
                        yield from _in_document(file, shown, on_malformed)
                except _UNREADABLE as error:
                    on_malformed(_complaint(shown, error))


def _in_document(content: IO[bytes], name: str, on_malformed: OnMalformed) -> Found:
    """One advisory, a list of them, or an answer of OSV's API."""
    if len(data := content.read(_MAX_SIZE + 1)) > _MAX_SIZE:
        raise ValueError(f"it is larger than {_MAX_SIZE >> 20} MiB")
    try:
        document = json.loads(data)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"it is not JSON: {error}") from None
    listed = document.get("vulns") if isinstance(document, dict) else document
    for number, item in enumerate(listed if isinstance(listed, list) else [document], 1):
        try:
            yield parse_advisory(item)
        except ValueError as error:
            on_malformed(_complaint(f"{name}, item {number}" if item is not document else name, error))


def _complaint(name: str, error: Exception) -> str:
    reason = getattr(error, "strerror", None) or error
    return printable(f"{name.lstrip(', ')}: {reason}" if name else str(reason))
