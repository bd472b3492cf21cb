"""Starts a project or a stream from the templates: all of its files or none, and never over another file."""

import contextlib
import json
import os
import re
import shlex
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

from imaginator.errors import UsageError
from imaginator.manifest.names import closest, did_you_mean, name_fault
from imaginator.manifest.project.discovery import Folders
from imaginator.manifest.project.project import Project
from imaginator.manifest.project.settings import SETTINGS_FILE
from imaginator.manifest.reading.reader import Reader
from imaginator.manifest.stream.layout import OWN_FOLDERS, holds_manifest
from imaginator.quoting import printable, quoted

DEFAULT_BOOTSTRAP = "bootstrap/debian-12"
FIRST_STREAM = "app/hello"
_TEMPLATES = Path(__file__).with_name("templates")


class Started(NamedTuple):
    stream: str
    source: str
    greeting: str
    """The path of the file that the stream's script writes in the image."""
    files: tuple[Path, ...]


def built_in_bootstraps() -> list[str]:
    return sorted(f"bootstrap/{path.stem}" for path in (_TEMPLATES / "bootstrap").glob("*.yaml"))


def is_project(root: Path, *, look_everywhere: bool = True) -> bool:
    """Whether it has settings or streams. Streams directly under it may be those of a project below it."""
    if os.path.lexists(root / SETTINGS_FILE):
        return True
    if not root.is_dir() or not (look_everywhere or (root / "manifests").is_dir()):
        return False
    return bool(Folders(root.resolve()).names(Reader(root.resolve(), None)))


def start_project(root: Path, bootstrap: str | None = None) -> Started:
    source = _built_in(bootstrap or DEFAULT_BOOTSTRAP)
    if is_project(root):
        raise UsageError(
            f"{quoted(str(root))} is a project already", "`imaginator init --stream NAME` adds a stream to it"
        )
    files = {
        root / SETTINGS_FILE: _filled(SETTINGS_FILE, STREAM=FIRST_STREAM),
        root / f"{source}.yaml": _filled(f"{source}.yaml"),
    }
    return _start(root / "manifests", FIRST_STREAM, source, files)


def start_stream(
    project: Project, name: str, source: str | None = None, bootstrap: str | None = None
) -> Started:
    """`bootstrap` is a built-in definition to start from, added if the project lacks it."""
    if fault := name_fault(name):
        raise UsageError(f"{quoted(name)} cannot name a stream: {fault}", "give a name such as app/web")
    if project.has_stream(name):
        raise UsageError(f"{quoted(name)} is a stream already", "give another name")
    known, files = project.stream_names(), {}
    if bootstrap is not None:
        source = _built_in(bootstrap)
        if not project.has_stream(source):
            files[project.root / f"{source}.yaml"] = _filled(f"{source}.yaml")
    elif source is None:
        source = _default_source(project)
    elif not project.has_stream(source):
        hint = did_you_mean(closest(source, known)) or "`imaginator streams` lists them"
        raise UsageError(f"the source {quoted(source)} is not a stream", hint)
    if source == name:
        raise UsageError(f"{quoted(name)} cannot start from itself", "give another name")
    return _start(_manifests_folder(project, known), name, source, files)


def _built_in(name: str) -> str:
    stream, known = f"bootstrap/{name.removeprefix('bootstrap/')}", built_in_bootstraps()
    if stream not in known:
        choices = ", ".join(each.removeprefix("bootstrap/") for each in known)
        raise UsageError(f"{quoted(name)} is not a built-in bootstrap definition", f"use one of {choices}")
    return stream


def _default_source(project: Project) -> str:
    bootstraps = list(filter(project.is_bootstrap, project.stream_names()))
    if not bootstraps:
        raise UsageError(
            f"{quoted(str(project.root))} has no bootstrap stream to start from",
            "give --from SOURCE or --bootstrap NAME; `imaginator init` alone makes a new project",
        )
    return DEFAULT_BOOTSTRAP if DEFAULT_BOOTSTRAP in bootstraps else bootstraps[0]


def _manifests_folder(project: Project, streams: Collection[str]) -> Path:
    """Making `manifests/` would hide the streams that are directly under the root."""
    folders = Folders(project.root)
    return folders.manifests if any(map(folders.manifest_folder, streams)) else project.root / "manifests"


def _start(manifests: Path, name: str, source: str, others: dict[Path, str]) -> Started:
    _check_place(manifests, name)
    # A folder for each stream, since an image must pass the tests of its source too.
    inside, folder = f"/opt/{name}", manifests / name
    words = {"FOLDER": shlex.quote(inside), "STREAM": shlex.quote(name)}
    files = others | {
        folder / "manifest": _filled("stream/manifest", SOURCE=json.dumps(source, ensure_ascii=False)),
        folder / "package-list": _filled("stream/package-list"),
        folder / f"files{inside}/salutation": _filled("stream/salutation"),
        folder / "scripts/10-write-greeting": _filled("stream/10-write-greeting", **words),
        folder / "tests/has-greeting": _filled("stream/has-greeting", **words),
    }
    _write_all(files)
    return Started(name, source, f"{inside}/greeting", tuple(files))


def _check_place(manifests: Path, name: str) -> None:
    """The folder must be found as a stream, and must not take in what is there."""
    folder = manifests
    for part in name.split("/"):
        if part in OWN_FOLDERS and holds_manifest(folder):
            raise UsageError(f"{quoted(str(folder / part))} is part of another stream", "give another name")
        folder /= part
        if folder.is_symlink():
            raise UsageError(f"{quoted(str(folder))} is a symbolic link", "give another name")
    for child in sorted(folder.iterdir()) if folder.is_dir() else ():
        if not child.name.startswith(".") and (child.name in OWN_FOLDERS or not child.is_dir()):
            raise _in_the_way(child)


def _filled(template: str, **words: str) -> str:
    text = (_TEMPLATES / template).read_text(encoding="utf-8")
    return re.sub("@([A-Z]+)@", lambda match: words.get(match[1], match[0]), text)


def _write_all(files: dict[Path, str]) -> None:
    with contextlib.ExitStack() as undo:
        for path, text in files.items():
            # A wheel keeps no modes, and a test without its x bit would never run.
            mode = 0o777 if text.startswith("#!") else 0o666
            try:
                for folder in reversed(path.parents):
                    if not folder.is_dir():
                        folder.mkdir()
                        undo.callback(folder.rmdir)
                descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode)
            except FileExistsError as error:
                raise _in_the_way(Path(error.filename)) from None
            undo.callback(path.unlink)
            with open(descriptor, "w", encoding="utf-8") as file:
                file.write(text)
        undo.pop_all()


def _in_the_way(path: Path) -> UsageError:
    return UsageError(
        f"{printable(str(path))} exists already, so nothing was made", "move it away, or give another name"
    )
