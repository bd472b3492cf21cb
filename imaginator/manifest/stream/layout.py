"""The names that mean something in a manifest's folder."""

import os
import re
from collections.abc import Collection
from pathlib import Path

from imaginator.manifest.names import closest, did_you_mean, one_slip_from
from imaginator.manifest.reading.reader import Reader

MANIFEST_FILES = ("manifest", "manifest.yaml")
LOCK_FILE = "packages.lock"
TREES = (
    "files",
    "files.append",
    "post-install-files",
    "post-install-files.append",
    "post-scripts-files",
    "tests",
)
SCRIPT_FOLDERS = ("pre-install-scripts", "scripts", "post-cleanup-scripts")
OWN_FOLDERS = (*TREES, *SCRIPT_FOLDERS)
FILTER_FILES = ("filter", "filter.add")
TRIGGER_FILES = ("triggers", "triggers.add")
COMPUTED_FILES = ("computed-files", "computed-files.json", "computed-files.add", "computed-files.add.json")
_OWN_FILES = (
    *MANIFEST_FILES,
    *FILTER_FILES,
    *TRIGGER_FILES,
    *COMPUTED_FILES,
    "package-list",
    LOCK_FILE,
    "tags.json",
    "owners.json",
)
_LEFTOVER = (
    r"(?i).*(~|\.(bak\d*|backup|old|orig|rej|save(\.\d+)?|sw[a-p]|tmp)|___jb_(tmp|old|bak)___)|#.*#"
    r"|.*\.(bak|orig)\.\w+|.*\.((dpkg|ucf)-[a-z]+|rpm(new|save|orig))"
    r"|.*(?-i:[._](BACKUP|BASE|LOCAL|REMOTE)[._]\d+(\.\w+)?|~HEAD(_\d+)?)"  # git's merges.
    r"|.*( copy( \d+)?| \(\d+\)| \(.*copy.*\)|\.sync-conflict-[\w-]+)(\.\w+)?"  # File managers.
    r"|.*:Zone\.Identifier|Thumbs\.db|desktop\.ini"
)
_PROSE = ("licence", "license", "copying", "changelog", "notes", "todo")
_EXTENSIONS = (".json", ".yaml", ".yml", ".txt", ".list", ".d")


def holds_manifest(folder: Path | str) -> bool:
    paths = (f"{folder}/{name}" for name in MANIFEST_FILES)
    return any(os.path.lexists(path) and not os.path.isdir(path) for path in paths)


def is_leftover(name: str) -> bool:
    """Whether an editor, a merge or a file manager made it."""
    # Compiling the expression is a fiftieth of a build with nothing changed, so plain names are spared it.
    is_plain = name.removesuffix(".sh").replace("-", "").isalnum()
    return not is_plain and re.fullmatch(_LEFTOVER, name) is not None


def is_prose(name: str) -> bool:
    stem, extension = os.path.splitext(name := name.lower())
    is_readme = name[:7] in ("readme", "readme.", "readme_", "readme-")
    return is_readme or stem in _PROSE or extension in (".md", ".rst", ".adoc")


def misspelt(name: str, known: Collection[str]) -> str | None:
    """The known name that this one misses by a slip or by its extension."""
    if name in known or name.startswith(".") or is_leftover(name):
        return None
    if slip := one_slip_from(name, known):
        return slip
    stems = {_stem(other): other for other in reversed(list(known))}
    return stems.get(one_slip_from(_stem(name), stems) or "")


def one_of(reader: Reader, directory: Path, names: Collection[str], forms: tuple[str, ...]) -> str | None:
    """The form that the folder has, of several that exclude each other."""
    present = [form for form in forms if form in names]
    for other in present[1:]:
        hint = "keep one of them" + ("; only the .add form inherits" if ".add" in other else "")
        reader.error(reader.location(directory / other), f'"{other}" cannot be beside "{present[0]}"', hint)
    return present[0] if present else None


def warn_of_misspelt_names(reader: Reader, directory: Path, names: Collection[str]) -> None:
    for name in sorted(set(names) - {*_OWN_FILES, *OWN_FOLDERS}):
        path = directory / name
        meant = misspelt(name, (*OWN_FOLDERS, *_OWN_FILES))
        if name == "post-install-scripts":
            meant = "scripts"
        elif name.endswith(("-scripts", "-files", "-files.append")):
            meant = meant or closest(name, OWN_FOLDERS)
        folders = [path] if os.path.islink(path) else (folder for folder, _, _ in os.walk(path))
        if meant and not any(map(holds_manifest, folders)):
            reader.warn(reader.location(path), "the build ignores this name", did_you_mean(meant))


def _stem(name: str) -> str:
    stem, extension = os.path.splitext(name)
    return _stem(stem) if extension.lower() in _EXTENSIONS else name
