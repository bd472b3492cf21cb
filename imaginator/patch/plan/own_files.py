"""What a patch must not take from itself. Files are told by their inodes, whatever way leads to them."""

import contextlib
import importlib
import os
import site
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import imaginator
from imaginator.errors import UsageError

Identity = tuple[int, int]
_SHARED_PREFIXES = ("/", "/usr", "/usr/local")
# Their libraries are needed by some runs, if not by this one.
_NATIVE_MODULES = ("_bz2", "_ctypes", "_hashlib", "_lzma", "_sqlite3", "_ssl", "_uuid", "pyexpat", "zlib")
_MAX_LINKS = 40


class OwnFiles(NamedTuple):
    untouched: frozenset[Identity]
    """Left alone with all that is below, as if the filter matched them."""
    spared: frozenset[Identity]
    """An image may update these and what is below them, but none is deleted."""


def identity(status: os.stat_result) -> Identity:
    return status.st_dev, status.st_ino


def find_own_files(root: Path, data: Iterable[Path], settings: Iterable[Path]) -> OwnFiles:
    """`data` are the store and its like."""
    prefixes = {sys.prefix, sys.base_prefix}.difference(_SHARED_PREFIXES)
    installation = [*prefixes, *imaginator.__path__]
    untouched = _identities(data)
    above = {identity(folder.stat()) for folder in (root, *root.parents)}
    if above & (untouched | _identities(installation)):
        raise UsageError(
            f"the root {root} is part of imaginator's own store, cache or installation", "give another --root"
        )
    # The first entry of the path is only where the command was started.
    modules = [*sys.path[1:], *site.getsitepackages(), os.path.dirname(os.__file__)]
    spared = _identities([*installation, *modules, sys.executable, sys.argv[0], *_libraries(), *settings])
    return OwnFiles(untouched, spared - above)


def _libraries() -> Iterator[str]:
    """Those that Python has loaded, and the links by which the loader finds them."""
    for module in _NATIVE_MODULES:
        with contextlib.suppress(ImportError):
            importlib.import_module(module)
    with open("/proc/self/maps", "rb") as maps:
        loaded = {os.fsdecode(line[line.find(b"/") : -1]) for line in maps if b".so" in line}
    yield from loaded
    for folder in {os.path.dirname(path) for path in loaded}:
        with contextlib.suppress(OSError), os.scandir(folder) as entries:
            for entry in entries:
                if entry.is_symlink() and os.path.join(folder, os.readlink(entry)) in loaded:
                    yield entry.path


def _identities(places: Iterable[Path | str]) -> frozenset[Identity]:
    """Of each place that exists, and of the links on the way to it."""
    found = set()
    for place in filter(None, places):
        pending, current, links = list(reversed(Path(place).absolute().parts)), "/", 0
        with contextlib.suppress(OSError):
            while pending and links < _MAX_LINKS:
                step = os.path.normpath(os.path.join(current, pending.pop()))
                if os.path.islink(step):
                    found.add(identity(os.lstat(step)))
                    pending += reversed(Path(os.readlink(step)).parts)
                    links += 1
                else:
                    current = step
            found.add(identity(os.lstat(current)))
    return frozenset(found)
