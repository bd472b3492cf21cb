"""Expands variables, and finds out which of them a stream could be using."""

import contextlib
import functools
import itertools
import os
import posixpath
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from imaginator.errors import UsageError
from imaginator.filesystem.reading import read_chunks
from imaginator.manifest.model import Bootstrap, Manifest, Stream
from imaginator.manifest.reading.formats import IDENTIFIER, MAX_VARIABLE_BYTES
from imaginator.manifest.reading.nodes import MAX_FILE_BYTES
from imaginator.manifest.reading.text import wide_encoding
from imaginator.manifest.stream import large_files
from imaginator.manifest.stream.layout import SCRIPT_FOLDERS, TREES, holds_manifest

_BOUND = "(-?[0-9]{1,9})?"
_REFERENCE = rf"\$(?:({IDENTIFIER})|\{{({IDENTIFIER})(?:\[(.){_BOUND}:{_BOUND}\])?\}})"


def is_variable_name(name: str) -> bool:
    return re.fullmatch(IDENTIFIER, name) is not None


def expand(text: str, variables: Mapping[str, str], *, keep_unknown: bool = False) -> str:
    """Replaces `$NAME`, `${NAME}` and `${NAME[/1:-1]}`, once. Any other dollar sign stays, for a shell."""

    room = MAX_VARIABLE_BYTES

    def value_of(reference: re.Match[str]) -> str:
        nonlocal room
        bare, braced, separator, start, end = reference.groups()
        if keep_unknown and (bare or braced) not in variables:
            return reference[0]
        value = variables.get(bare or braced, "")
        # Along a chain of streams, "$A$A" would double at each link.
        if (room := room - len(value)) < 0:
            message = (
                f"with ${bare or braced}, variables add more than {MAX_VARIABLE_BYTES:,} characters to a text"
            )
            raise UsageError(message, "put what is long in a file")
        if separator is None:
            return value
        parts = value.split(separator)[int(start) if start else None : int(end) if end else None]
        return str(separator.join(parts))

    return re.sub(_REFERENCE, value_of, text) if "$" in text else text


def expand_extra(extra: Mapping[str, Any], variables: Mapping[str, str]) -> Mapping[str, Any]:
    """A manifest's recorded keys. In `Container`, an unknown variable is left for the container's shell."""

    def within(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {key: within(member) for key, member in value.items()}
        if isinstance(value, list):
            return list(map(within, value))
        return expand(value, variables, keep_unknown=True) if isinstance(value, str) else value

    expanded = dict(extra)
    if "Container" in extra:
        expanded["Container"] = within(extra["Container"])
    if "PublishTo" in extra:
        expanded["PublishTo"] = [name for it in extra["PublishTo"] if (name := expand(it, variables))]
    return expanded


def names_in(text: str) -> tuple[str, ...]:
    """The variables that `expand` would look up."""
    references = re.finditer(_REFERENCE, text) if "$" in text else ()
    return tuple(dict.fromkeys(reference[1] or reference[2] for reference in references))


def name_variables(stream: str) -> dict[str, str]:
    """The variables that a stream's name gives."""
    directory, leaf = posixpath.split(stream)
    return {
        "IMAGE_STREAM": stream,
        "IMAGE_STREAM_DIRECTORY_NAME": directory or ".",
        "IMAGE_STREAM_LEAF_NAME": leaf,
    }


def mentioned(stream: Stream, candidates: Iterable[str]) -> set[str]:
    """The candidates that are a whole word in the stream's definition or in any file of its manifest."""
    wanted = {name for name in candidates if name}
    texts = [*stream.variables, *stream.variables.values()]
    if isinstance(stream, Bootstrap):
        texts += [*stream.templates, *stream.metadata.tags.values()]
    else:
        texts += stream.place_variables
    found = _words_in(["\n".join(texts).encode(errors="surrogateescape")], wanted)
    if isinstance(stream, Manifest):
        for script in (*stream.pre_install_scripts, *stream.scripts, *stream.post_cleanup_scripts):
            found |= _words_in([script.text], wanted - found)
    if isinstance(stream, Manifest) and found != wanted:
        for path in itertools.chain(_files_of(stream), _build_files_of(stream)):
            # What cannot be read cannot be built from either, and is reported where the build needs it.
            with contextlib.suppress(OSError):
                sought = sorted(wanted - found)
                search = functools.partial(_words_in_file, path, sought)
                found.update(large_files.recall(stream.memo, f"words {sought}", path, search))
            if found == wanted:
                break
    return found


def _words_in_file(path: bytes, words: list[str]) -> list[str]:
    return sorted(_words_in(_narrow(read_chunks(path)), set(words)))


def _files_of(manifest: Manifest) -> Iterator[bytes]:
    """All but its scripts, which are in memory."""
    root = manifest.top
    pending: list[tuple[str, tuple[str, ...]]] = [(str(manifest.directory), ())]
    while pending:
        directory, above = pending.pop()
        with contextlib.suppress(OSError), os.scandir(directory) as entries:
            for entry in entries:
                path, names = entry.path, (*above, entry.name)
                if names[0] in SCRIPT_FOLDERS:
                    continue
                if entry.is_symlink():
                    # A build follows links to its trees, and to the files beside the manifest.
                    path = os.path.realpath(path)
                    is_followed = not above and os.path.isdir(path) == (entry.name in TREES)
                    if not (is_followed and Path(path).is_relative_to(root)):
                        continue
                if entry.is_file():
                    # Beside the manifest, a larger file is either ignored or refused.
                    if above or entry.stat().st_size <= MAX_FILE_BYTES:
                        yield os.fsencode(path)
                elif entry.is_dir() and (
                    names[0] in TREES or not (entry.name == ".git" or holds_manifest(path))
                ):
                    pending.append((path, names))


def _build_files_of(manifest: Manifest) -> Iterator[bytes]:
    """Where a variable chooses the path, all that it could choose from."""
    for path, _ in manifest.build_paths:
        reference = re.search(_REFERENCE, path)
        fixed = posixpath.dirname(path[: reference.start()]) if reference else path
        real = Path(os.path.realpath(manifest.top / fixed))
        if not real.is_relative_to(manifest.top):
            continue
        if real.is_file():
            yield os.fsencode(real)
        for folder, folders, names in os.walk(os.fsencode(real)):
            folders[:] = [name for name in folders if name != b".git"]
            yield from filter(os.path.isfile, (os.path.join(folder, name) for name in names))


def _narrow(chunks: Iterator[bytes]) -> Iterator[bytes]:
    """Makes the ASCII words of UTF-16 and UTF-32 files findable."""
    is_wide = None
    for chunk in chunks:
        is_wide = wide_encoding(chunk) is not None if is_wide is None else is_wide
        yield chunk.translate(None, b"\0") if is_wide else chunk


def _words_in(chunks: Iterable[bytes], words: set[str]) -> set[str]:
    encoded = {word: os.fsencode(word) for word in words}
    overlap = max(map(len, encoded.values()), default=0) + 1
    found: set[str] = set()
    window = b" "

    def search() -> None:
        for word, text in encoded.items():
            # Both neighbours must be in the window. A word at its edge is found in the next one.
            if word not in found and text in window and re.search(rb"\W%b\W" % re.escape(text), window):
                found.add(word)

    for chunk in chunks:
        window = window[-overlap:] + chunk
        search()
    window = window[-overlap:] + b" "
    search()
    return found
