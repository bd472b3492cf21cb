"""The scripts of a manifest: which run, in what order, and their clean form."""

import codecs
import os
import re
from pathlib import Path

from imaginator.manifest.git.placeholders import check_not_pointer, own_names
from imaginator.manifest.model import Script
from imaginator.manifest.reading.reader import Reader
from imaginator.manifest.reading.text import ReadError, to_utf8, wide_encoding
from imaginator.manifest.stream.git_modes import GitModes
from imaginator.manifest.stream.layout import is_leftover, is_prose
from imaginator.quoting import quoted

MAX_SCRIPT_BYTES = 32 << 20
"""For one script, and for all those of a folder: they are held in memory."""
_EXECUTABLE_MAGIC = b"\x7fELF"


def read_scripts(reader: Reader, folder: Path, order: str | None, git: GitModes) -> tuple[Script, ...]:
    """`order` is lexical, version, or None where nobody has chosen.

    After those that run come the hidden files that they name, whose names start with a dot.
    """
    real = reader.folder(folder)
    try:
        listed = own_names(reader, git, bytes(real), os.listdir(bytes(real))) if real else []
    except OSError as error:
        reader.unreadable(folder, error)
        return ()
    names = [os.fsdecode(name) for name in listed if not name.startswith(b".")]
    scripts, size = [], 0
    for name in sorted(names, key=os.fsencode):
        if script := _read_script(reader, folder / name):
            scripts.append(script)
            size += len(script.text)
        if size > MAX_SCRIPT_BYTES:
            message = f"its scripts are larger than the limit of {MAX_SCRIPT_BYTES >> 20} MiB"
            reader.error(reader.location(folder), message, "put large programs in files/")
            return ()
    by_version = sorted(scripts, key=lambda script: version_key(script.name))
    if order is None and by_version != scripts:
        first, second = next((a.name, b.name) for a, b in zip(scripts, by_version, strict=True) if a != b)
        hint = 'pad the numbers with zeros, or set ScriptOrder to "lexical" or "version"'
        reader.warn(reader.location(folder), f"{quoted(first)} runs before {quoted(second)}", hint)
    hidden = [os.fsdecode(name) for name in sorted(listed) if name.startswith(b".")]
    return (*(by_version if order == "version" else scripts), *_read_hidden(reader, folder, hidden, scripts))


def mentions(text: bytes, name: str) -> bool:
    """Whether a script names a file beside it, or the folder that holds that."""
    word = os.fsencode(name.partition("/")[0])
    # A name such as `10` is too common a word to count without a slash before it.
    start = rb"(?<![\w.-])" if len(word) > 3 else b"/"
    return word in text and re.search(rb"%b%b(?![\w.-])" % (start, re.escape(word)), text) is not None


def version_key(name: str) -> list[tuple[int, int]]:
    """Byte order, except that two runs of digits compare by value."""
    tokens = re.findall(rb"([0-9]+)|(.)", os.fsencode(name), re.DOTALL)
    return [(ord("0"), int(digits)) if digits else (other[0], 0) for digits, other in tokens]


def is_program(start: bytes) -> bool:
    return start.startswith(_EXECUTABLE_MAGIC) or is_script(start)


def is_script(start: bytes) -> bool:
    """Whether it starts with `#!`, however it was saved."""
    text = start.decode(wide_encoding(start) or "utf-8", errors="replace")
    return text.lstrip("\ufeff").lstrip().startswith("#!")


def blemish_of(start: bytes) -> str | None:
    """What would keep the kernel or a shell from running a script that starts with these bytes."""
    if start.startswith(_EXECUTABLE_MAGIC):
        return None
    if encoding := wide_encoding(start):
        return f"it is saved as {encoding[:6].upper()}"
    if start.startswith(codecs.BOM_UTF8):
        return "it starts with a byte-order mark"
    if re.match(rb"[^\r\n]*+\r", start):
        return "its lines end in CRLF" if b"\r\n" in start else "its lines end in CR"
    if re.match(rb"\s++#!", start):
        return "it has blank space before #!"
    return None


def clean_form(reader: Reader, path: Path, data: bytes) -> bytes | None:
    """The script as a Unix editor would have saved it, with a warning if that differs."""
    blemish = blemish_of(data)
    if blemish is None:
        # A here-document or a payload may need its CRs, so only the first line decides.
        if b"\r\n" in data and b"\0" not in data:
            location = reader.location(path, data.count(b"\n", 0, data.index(b"\r\n")) + 1)
            reader.warn(location, "this line ends in CRLF, and runs with its CR", "save it with LF line ends")
        return data
    try:
        text = re.sub(rb"\r{1,2}\n", b"\n", to_utf8(data))  # Converting twice leaves two CRs.
    except ReadError as error:
        reader.error(reader.location(path, error.line), error.message, error.hint)
        return None
    if b"\n" not in text:
        text = text.replace(b"\r", b"\n")
    hint = "save it as UTF-8 without a mark, with LF line ends and #! first"
    reader.warn(reader.location(path, 1), f"{blemish}, so a clean copy runs in its place", hint)
    return text.lstrip() if text.lstrip().startswith(b"#!") else text


def _read_hidden(reader: Reader, folder: Path, names: list[str], scripts: list[Script]) -> list[Script]:
    """Only those that are named, since editors and file managers leave others."""
    users, size = list(scripts), 0
    for user in users:
        for name in [name for name in names if mentions(user.text, name)]:
            names.remove(name)
            below = sorted(Path(top, file) for top, _, files in os.walk(folder / name) for file in files)
            for path in below if os.path.isdir(folder / name) else [folder / name]:
                if (content := reader.read(path, MAX_SCRIPT_BYTES - size)) is None:
                    continue
                check_not_pointer(reader, path, data := content.data)
                size += len(data)
                text = clean_form(reader, path, data) if wide_encoding(data) or b"\0" not in data else data
                users.append(Script(str(path.relative_to(folder)), text or b""))
    return users[len(scripts) :]


def _read_script(reader: Reader, path: Path) -> Script | None:
    location = reader.location(path)
    if is_leftover(path.name):
        reader.warn(location, "it looks like a leftover copy, so it does not run", "remove or rename it")
        return None
    if os.path.isdir(path):
        reader.warn(location, "it is a folder, so nothing in it runs", "move its scripts up, or it to files/")
        return None
    if not path.name.isprintable():
        reader.error(location, "its name has a control character or is not UTF-8", "rename it")
        return None
    content = reader.read(path, MAX_SCRIPT_BYTES)
    if content is None:
        return None
    check_not_pointer(reader, path, content.data)
    if is_prose(path.name) and not is_program(content.data):
        reader.warn(location, "it looks like a document, so it does not run", "start its name with a dot")
        return None
    text = clean_form(reader, path, content.data)
    if text is None:
        return None
    if text.startswith((b"#!", _EXECUTABLE_MAGIC)):
        return Script(path.name, text)
    if b"\0" in text.partition(b"\n")[0]:
        reader.error(location, "it is neither a script nor a Linux program", "move it to files/")
        return None
    return Script(path.name, b"#!/bin/sh\n" + text)
