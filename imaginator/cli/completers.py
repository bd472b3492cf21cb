"""Shell completion. It is silent whatever is wrong, and never uses the network."""

import os
import re
from collections.abc import Callable, Iterable
from pathlib import Path

import click
from click.shell_completion import CompletionItem

from imaginator.cli.invocation import Invocation
from imaginator.manifest.names import host_arch, name_fault
from imaginator.manifest.project.discovery import Folders
from imaginator.manifest.project.settings import SETTINGS_FILE
from imaginator.manifest.reading.reader import Reader
from imaginator.manifest.reading.urls import read_url, scheme_of
from imaginator.manifest.variables import expand
from imaginator.memo import Memo

_Names = Callable[[Invocation, str], Iterable[str]]
_Completer = Callable[[click.Context, click.Parameter, str], "list[CompletionItem[str]]"]
_READ_THE_STORE = ("images",)
"""Commands whose STREAM is one of the store."""
_LOOK_INTO_IMAGES = ("ls", "cat")
"""Commands whose PATH is not one of this machine."""


def attach_completers(command: click.Command) -> None:
    """Chooses for each parameter by the last word of its metavar, or else of its name."""
    for parameter in command.params:
        if getattr(parameter, "is_flag", False) or isinstance(parameter.type, click.Choice):
            continue
        labels = (parameter.metavar or "", parameter.name or "")
        words = [
            word.removesuffix("s") for label in labels for word in re.findall("[a-z]+", label.lower())[-1:]
        ]
        if parameter.metavar == "NAME":  # Of something new, unless it is built in.
            words = [word for word in words if word == "bootstrap"]
        if completer := next(filter(None, (_completer(command.name, word) for word in words)), None):
            # click has no way to set this but the constructor.
            parameter._custom_shell_complete = completer


def _completer(command: str | None, word: str) -> _Completer | None:
    match word:
        case "stream" | "source":
            return _offering(_stored_streams if command in _READ_THE_STORE else _project_streams)
        case "image":
            return _offering(_streams_and_images)
        case "target":
            return _offering(_targets)
        case "bootstrap":
            return _offering(_built_in_bootstraps)
        case "dir" | "project":
            return lambda context, parameter, begun: [CompletionItem(begun, "dir")]
        case "file" | "path" if command not in _LOOK_INTO_IMAGES:
            return lambda context, parameter, begun: [CompletionItem(begun, "file")]
    return None


def _offering(names: _Names) -> _Completer:
    def complete(
        context: click.Context, parameter: click.Parameter, begun: str
    ) -> "list[CompletionItem[str]]":
        try:
            found = names(_invocation(context), begun)
            return [CompletionItem(name) for name in found if name.startswith(begun) and name.isprintable()]
        except Exception:  # A message would land in the middle of the user's line.
            return []

    return complete


def _invocation(context: click.Context) -> Invocation:
    """While completing, click does not run the group, and the shell has not expanded ~ or variables."""
    root = context.find_root()

    def path(name: str) -> Path:
        value = root.params[name] or next(p for p in root.command.params if p.name == name).get_default(root)
        return Path(os.path.expandvars(os.path.expanduser(str(value))))

    config = path("config") if root.params["config"] else None
    return Invocation(str(path("project")), config, path("store"), path("cache_dir"), logs_json=False)


def _project_streams(invocation: Invocation, begun: str) -> list[str]:

    return _local_stream_names(Path(invocation.project_location), invocation.config, invocation.memo())


def _targets(invocation: Invocation, begun: str) -> list[str]:
    reader = Reader(Path("/"), invocation.memo())
    path = invocation.config or Path(invocation.project_location) / SETTINGS_FILE
    settings = reader.document(reader.read(path.absolute()), "settings", "either")
    return sorted(settings.value.get("PublishTargets", ())) if settings else []


def _stored_streams(invocation: Invocation, begun: str) -> list[str]:
    with invocation.store() as store:
        return store.index.streams()


def _streams_and_images(invocation: Invocation, begun: str) -> list[str]:
    """A stream's images are offered once its slash is typed: all of a store's would bury the streams."""
    with invocation.store() as store:
        stream = begun.rpartition("/")[0]
        return [*store.index.streams(), *(record.name for record in (store.images(stream) if stream else ()))]


def _built_in_bootstraps(invocation: Invocation, begun: str) -> list[str]:
    from imaginator.manifest.scaffold import built_in_bootstraps

    return [name.removeprefix("bootstrap/") for name in built_in_bootstraps()]


def _local_stream_names(root: Path, config: Path | None, memo: Memo) -> list[str]:
    """Sorted. What is wrong in the project is passed over."""
    reader = Reader(root.resolve(), memo)
    names = Folders(reader.project).names(reader)
    path = config or reader.project / SETTINGS_FILE
    settings = reader.document(reader.within(Path("/")).read(path), "settings", "either")
    documents = [settings]
    if settings and scheme_of(settings.value.get("ImageStreamsUrl", "").strip()) in (None, "file"):
        documents.append(
            reader.document(read_url(reader, settings, "ImageStreamsUrl")[0], "streams", "either")
        )
    for document in filter(None, documents):
        for key in ("BootstrapStreams", "Streams"):
            names.update(expand(name, {"ARCH": host_arch()}) for name in document.value.get(key, ()))
    return sorted(name for name in names if not name_fault(name))
