"""A project: its settings, the names of its streams, and each stream as a value with its problems."""

import functools
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from imaginator.errors import InvalidProjectError, Location, Problem, UsageError
from imaginator.image.record import NOTHING, Origin, Owners
from imaginator.manifest.bootstrap.bootstraps import read_bootstrap
from imaginator.manifest.git.addresses import is_repository_url
from imaginator.manifest.git.work_trees import WorkTrees
from imaginator.manifest.model import Bootstrap, Manifest, PackagerType, Stream
from imaginator.manifest.names import closest, did_you_mean, go_arch, host_arch, name_fault
from imaginator.manifest.project.discovery import Folders
from imaginator.manifest.project.secrets import Secrets
from imaginator.manifest.project.settings import Configuration, read_configuration, refuse_writing_inside
from imaginator.manifest.project.sources import Source, Sources, names_a_place, place_variables
from imaginator.manifest.reading.reader import Document, Reader
from imaginator.manifest.stream.git_modes import GitModes
from imaginator.manifest.stream.layout import MANIFEST_FILES, holds_manifest, misspelt
from imaginator.manifest.stream.manifests import read_manifest
from imaginator.manifest.variables import expand, name_variables
from imaginator.memo import Memo
from imaginator.quoting import quoted


class Definition(NamedTuple):
    """Every place that defines one name."""

    bootstrap_entry: Document | None = None
    bootstrap_file: Path | None = None
    entries: tuple[Document, ...] = ()
    """Its entry in `Streams`, or else those of `StreamPatterns` that apply."""
    folder: Path | None = None

    @property
    def exists(self) -> bool:
        return any(self)

    @property
    def is_bootstrap(self) -> bool:
        return bool(self.bootstrap_entry or self.bootstrap_file)

    @property
    def entry(self) -> Document | None:
        return self.entries[0] if self.entries else None

    @property
    def builders(self) -> Owners:
        fields = self.entry.value if self.entry else {}
        return Owners(tuple(fields.get("BuilderUsers", ())), tuple(fields.get("BuilderGroups", ())))

    def check_single(self, reader: Reader, name: str) -> None:
        places: list[Location] = [self.bootstrap_entry.at()] if self.bootstrap_entry else []
        places += [reader.location(self.bootstrap_file)] if self.bootstrap_file else []
        places += [entry.at() for entry in self.entries]
        places += [reader.location(self.folder)] if self.folder and not self.entries else []
        for place in places[1:]:
            reader.error(place, f"{quoted(name)} is also defined at {places[0]}", "keep one definition of it")


class Definitions:
    def __init__(self, folders: Folders, configuration: Configuration) -> None:
        self._folders = folders
        self._configuration = configuration

    def of(self, name: str, folder: Path | None = None) -> Definition:
        """A `folder` takes the place of every definition but the stream's entry."""
        if name_fault(name):
            return Definition()
        entry = self._configuration.streams.get(name)
        entries = (entry,) if entry else ()
        if folder:
            return Definition(entries=entries, folder=folder)
        found = Definition(
            self._configuration.bootstraps.get(name),
            self._folders.bootstrap_file(name),
            entries,
            self._folders.manifest_folder(name),
        )
        if entry or found.is_bootstrap:
            return found
        # A pattern either places the streams that have no folder here, or adds to those that have one.
        matching = (entry for pattern, entry in self._patterns if pattern.fullmatch(name))
        return found._replace(
            entries=tuple(e for e in matching if names_a_place(e) == (found.folder is None))
        )

    def names(self, reader: Reader) -> list[str]:
        """Sorted. Also reports a name that is defined twice, or that the settings use in vain."""
        configuration = self._configuration
        names = sorted({*self._folders.names(reader), *configuration.bootstraps, *configuration.streams})
        for name in names:
            self.of(name).check_single(reader, name)
        for name in configuration.settings.auto_rebuild:
            if not self.of(name).exists:
                location = configuration.document.at("ImageStreamsToAutoRebuild")
                hint = did_you_mean(closest(name, names)) or "remove it from the list"
                reader.warn(location, f"ImageStreamsToAutoRebuild: {quoted(name)} is not a stream", hint)
        return names

    @functools.cached_property
    def _patterns(self) -> list[tuple[Any, Document]]:
        if not self._configuration.patterns:
            return []
        import re2

        return [(re2.compile(text), entry) for text, entry in self._configuration.patterns.items()]


class Loaded(NamedTuple):
    stream: Stream | None
    """Even with errors, it is there if its source image is known, so that its parents can be checked."""
    problems: tuple[Problem, ...]
    paths: frozenset[Path] = frozenset()
    """The files and folders that it is made from, with the targets of links."""
    definition: Mapping[str, bytes] = NOTHING
    """The files that define a bootstrap stream."""


class Earlier(NamedTuple):
    """Parts of a project that are taken as they once were."""

    commit: str = ""
    """Of the project itself, if it is a repository's URL."""
    files: Mapping[str, bytes] = NOTHING
    """From `Project.settings_contents` and `Loaded.definition`."""
    commits: Mapping[str, str] = NOTHING
    """By stream. Unlike a ref that is asked for, such a commit makes no variant."""


AS_IT_IS = Earlier()


class Project:
    """Reads each file when it is first needed, and only once: make a new one to see later edits."""

    def __init__(
        self,
        root: Path | str,
        config: Path | None = None,
        memo: Memo | None = None,
        *,
        cache_directory: Path | None = None,
        secrets: Secrets | None = None,
        offline: bool = False,
        earlier: Earlier = AS_IT_IS,
    ) -> None:
        """`root` is a folder, or the URL of a git repository. `config` replaces `imaginator.yaml`.

        What comes from git is checked out in `cache_directory`; `offline` takes it as it was last seen.
        """
        url = root if isinstance(root, str) and is_repository_url(root) else None
        if url is None and not os.path.isdir(root):
            raise UsageError(f"the project {quoted(str(root))} is not a folder", "check the path")
        if config is not None and not os.path.exists(config):
            raise UsageError(f"the settings file {quoted(str(config))} does not exist", "check the path")
        self.root = Path("/" if url else os.path.realpath(root))
        self.secrets = secrets or Secrets()
        self.cache_directory, self.is_offline = cache_directory, offline
        self._sources = Sources(self.root, cache_directory, self.secrets, offline)
        self.repository = self._check_out(url, earlier.commit) if url else None
        """Set if `root` is a checkout in the cache."""
        self._earlier = earlier
        self.work_trees = WorkTrees()
        self._config = config and config.absolute()
        self._memo = memo
        self._folders = Folders(self.root)
        self.git_modes = GitModes()
        self._variables: Mapping[str, str] = NOTHING
        self._outside: Mapping[str, Source] = NOTHING
        self._loaded: dict[tuple[str, str], Loaded] = {}
        self._configure(host_arch())

    def seen_with(
        self, arch: str | None, variables: Mapping[str, str], manifests: Mapping[str, Path] = NOTHING
    ) -> "Project":
        """The project as one request sees it, whose architecture and variables name and place streams.

        `manifests` gives streams a folder in place of any other definition.
        """
        arch = go_arch(arch) if arch else host_arch()
        outside = {name: self._sources.outside(folder) for name, folder in manifests.items()}
        if (arch, variables, outside) == (self.arch, self._variables, self._outside):
            return self
        import copy

        view = copy.copy(self)
        view._variables, view._outside, view._loaded = variables, outside, {}
        if arch != self.arch:
            view._configure(arch)
        return view

    @property
    def packagers(self) -> Mapping[str, PackagerType]:
        return self._configuration.defaults.packagers

    @property
    def has_whole_settings(self) -> bool:
        """Without them no stream is read: its packager, targets or parent would seem to be missing."""
        return self._configuration.is_whole

    def check_settings(self) -> None:
        if not all(problem.warning for problem in self.problems):
            raise InvalidProjectError(self.problems)

    def stream_names(self) -> list[str]:
        """Sorted. A name that only `StreamPatterns` gives cannot be listed."""
        return list(self._discovered[0])

    def discovery_problems(self) -> tuple[Problem, ...]:
        return self._discovered[1]

    def has_stream(self, name: str) -> bool:
        return self._definition(name).exists

    def is_bootstrap(self, name: str) -> bool:
        return self._definition(name).is_bootstrap

    def builders(self, name: str) -> Owners:
        """Who may have a server build the stream."""
        return self._definition(name).builders

    def load(self, name: str, ref: str = "") -> Loaded:
        """With a `ref`, a manifest is read from that branch, tag or commit of its repository."""
        if not self.has_whole_settings:
            return Loaded(None, self.problems)
        if (name, ref) not in self._loaded:
            reader = self._new_reader()
            try:
                stream = self._read_stream(reader, name, ref or self._earlier.commits.get(name, ""))
            except UsageError as error:
                stream = None
                reader.problems.append(error.as_problem(None, quoted(name)))
            problems = sorted(dict.fromkeys(map(self.secrets.mask_problem, reader.problems)), key=_place)
            definition = reader.contents if isinstance(stream, Bootstrap) else NOTHING
            self._loaded[name, ref] = Loaded(stream, tuple(problems), frozenset(reader.paths), definition)
        return self._loaded[name, ref]

    def origin(self, stream: Stream, paths: frozenset[Path]) -> Origin | None:
        """`paths` are those that it was loaded from. For a folder of the user's, this runs `git status`."""
        if isinstance(stream, Manifest) and stream.origin:
            return stream.origin
        if self.repository:
            return self.repository
        folder = stream.directory if isinstance(stream, Manifest) else self.root
        origin = self.work_trees.origin(folder, [*paths, *(path.resolve() for path in self.settings_files)])
        return origin and origin._replace(url=self.secrets.mask(origin.url))

    def _check_out(self, url: str, commit: str) -> Origin:
        try:
            checkout = self._sources.move_to(url, commit)
        except UsageError as error:
            hint = error.hint and error.hint.replace("ManifestUrl", "the project's URL")
            raise error.reworded(self.secrets.mask(error.message), hint) from None
        self.root = Path(os.path.realpath(checkout.tree))
        return checkout.origin

    def _configure(self, arch: str) -> None:
        reader = self._new_reader()
        self.arch = arch
        self._configuration = read_configuration(reader, self._config, arch)
        if self.repository:
            refuse_writing_inside(reader, self._configuration)
        self.settings = self._configuration.settings
        self.settings_files = self._configuration.files
        self.settings_contents: Mapping[str, bytes] = reader.contents
        self.problems = tuple(map(self.secrets.mask_problem, reader.problems))
        self._definitions = Definitions(self._folders, self._configuration)
        vars(self).pop("_discovered", None)

    def _new_reader(self) -> Reader:
        return Reader(self.root, self._memo, self._earlier.files)

    @functools.cached_property
    def _discovered(self) -> tuple[list[str], tuple[Problem, ...]]:
        reader = self._new_reader()
        return self._definitions.names(reader), tuple(reader.problems)

    def _definition(self, name: str) -> Definition:
        outside = self._outside.get(name)
        return self._definitions.of(name, outside.directory if outside else None)

    def _read_stream(self, reader: Reader, name: str, ref: str) -> Stream | None:
        found = self._definition(name)
        # A branch may have a stream that the work tree lacks.
        if not found.exists and not (
            ref and not name_fault(name) and (self.repository or self.work_trees.head(self.root))
        ):
            self._report_unknown(reader, name)
            return None
        found.check_single(reader, name)
        definition = found.bootstrap_entry
        if found.bootstrap_file and not definition:
            definition = reader.document(reader.read(found.bootstrap_file), "bootstrap", "yaml")
        if definition:
            return read_bootstrap(reader, name, definition, self._configuration.defaults)
        return None if found.bootstrap_file else self._read_manifest(reader, name, found, ref)

    def _read_manifest(self, reader: Reader, name: str, found: Definition, ref: str) -> Manifest | None:
        entry = found.entry
        source = self._source(reader, name, entry, found.folder, ref)
        if source is None:
            return None
        reader = reader.within(source.root, source.shown)
        directory = reader.resolve(source.directory)
        if directory is None:
            return None
        variables = entry.value.get("Variables", {}) if entry else {}
        manifest = read_manifest(
            reader, name, directory, variables, self._configuration.defaults, self.git_modes
        )
        named = place_variables(entry) if entry else ()
        return manifest and manifest._replace(origin=source.origin, place_variables=named, memo=self._memo)

    def _source(
        self, reader: Reader, name: str, entry: Document | None, folder: Path | None, ref: str
    ) -> Source | None:
        if name in self._outside:
            return self._outside[name]
        if folder and not ref and not self.repository and not (entry and names_a_place(entry)):
            return Source(self.root, folder)
        given = {"ARCH": self.arch, **name_variables(name)}
        written = entry.part("Variables").value if entry else {}
        own = {key: expand(value, given) for key, value in written.items()}
        source = self._sources.locate(reader, name, entry, {**given, **own, **self._variables}, ref)
        if entry and source and folder and not ref and not os.path.samefile(source.directory, folder):
            message = f"this folder is not used: {entry.at()} takes {quoted(name)} from another"
            reader.warn(reader.location(folder), message, "rename the folder or the entry")
        return source

    def _report_unknown(self, reader: Reader, name: str) -> None:
        if fault := name_fault(name):
            message = f"{quoted(name)} cannot name a stream: {fault}"
        else:
            message = f"{quoted(name)} is not a stream"
        if not fault and os.path.isdir(folder := self._folders.manifests / name):
            hint = f"{reader.location(folder)} has no manifest"
            for file in sorted(folder.glob("*")):
                if file.is_file() and (meant := misspelt(file.name, MANIFEST_FILES)):
                    hint += f": rename {quoted(file.name)} to {meant}"
                    break
        elif not fault and self.has_stream(stem := name.removeprefix("manifests/").removesuffix(".yaml")):
            hint = f"did you mean {quoted(stem)}?"
        elif holds_manifest(self.root):
            hint = "this folder is a manifest: name its project with -C, or build it with --manifest ."
        else:
            hint = did_you_mean(closest(name, self.stream_names())) or "`imaginator streams` lists them"
        reader.error(None, message, hint)


def _place(problem: Problem) -> tuple[str, int]:
    return (problem.location.path, problem.location.line or 0) if problem.location else ("", 0)
