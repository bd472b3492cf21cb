"""Reads apt's indexes for a few packages. That takes a tenth of the time that apt needs to load them."""

import gzip
import lzma
import re
from collections.abc import Collection
from pathlib import Path

from imaginator.engine.repositories.cached_files import Files
from imaginator.engine.repositories.kind import Published
from imaginator.image.packages.dpkg_stanzas import read_stanzas

_PIECE = 4 << 20


def published(indexes: Files, names: Collection[str]) -> Published | None:
    """None if an index cannot be read here, such as a link into the image."""
    wanted = {name.partition(":")[0].encode() for name in names}
    found: dict[tuple[str, str], set[str]] = {}
    for name, file in indexes.items():
        if match := re.search(r"_Packages(?:\.(\w+))?$", name):
            try:
                stanzas = None if file.is_symlink() else _stanzas_of(file, match[1], wanted)
            except (OSError, EOFError, RuntimeError, lzma.LZMAError):
                stanzas = None
            if stanzas is None:
                return None
            for fields in read_stanzas(b"\n\n".join(stanzas)):
                digests = found.setdefault((fields.get("package", ""), fields.get("version", "")), set())
                digests.add(fields.get("sha256", "").lower())
    return found


def _stanzas_of(file: Path, compression: str | None, wanted: Collection[bytes]) -> list[bytes] | None:
    import lz4.frame

    opener = {None: open, "gz": gzip.open, "xz": lzma.open, "lz4": lz4.frame.open}.get(compression)
    if opener is None:
        return None
    stanzas, rest = [], b"\n"
    with opener(file, "rb") as index:
        while rest:
            piece = index.read(_PIECE)
            text = (rest + piece).replace(b"\r\n", b"\n") if b"\r" in piece else rest + piece
            end = text.rfind(b"\n\n") + 1 if piece else len(text)
            text, rest = text[:end], text[end:]
            for match in re.finditer(rb"\n[Pp]ackage:[ \t]*(\S+)", text):
                if match[1] in wanted:
                    start, stop = text.rfind(b"\n\n", 0, match.start() + 1), text.find(b"\n\n", match.end())
                    stanzas.append(text[max(start, 0) : stop if stop > 0 else None])
    return stanzas
