"""Follows `SourceImage` and `CopyFrom`, makes a node of each link, and finds all that is wrong with them.

Variables flow from a child up to its parent and decide which stream that is, so each chain is followed
from the stream that was asked for. Children that ask the same of a parent share its node.
"""

import functools
import itertools
import json
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

from imaginator.engine.graph.commit_variables import COMMIT_VARIABLES, commit_variables
from imaginator.engine.graph.environment import stream_variables
from imaginator.engine.graph.node import Node, expand_tags, variant_of
from imaginator.engine.graph.ordering import find_cycle
from imaginator.engine.graph.stored_sources import StoredSources
from imaginator.engine.request import Request
from imaginator.engine.secrets.secret_checks import exposed_secrets
from imaginator.errors import Location, Outage, Problem, StoreError, UnreachableError, UsageError
from imaginator.image.record import NOTHING
from imaginator.manifest.model import Bootstrap, Copy, Manifest, SourceImage, Stream
from imaginator.manifest.names import name_fault
from imaginator.manifest.project.project import Project
from imaginator.manifest.reading.reader import Reader
from imaginator.manifest.stream.locks import Lock, donor_prefix, load_lock
from imaginator.manifest.stream.manifests import check_expanded
from imaginator.manifest.variables import expand, mentioned, names_in
from imaginator.memo import Memo
from imaginator.store.store import Store

MAX_CHAIN = 100
Variables = Mapping[str, str]
_ASK_ADMINISTRATOR = "only an administrator's request may set it"


class _Ask(NamedTuple):
    """What the request, or a child, wants of a stream."""

    offered: Variables
    """The stream gets those that it names."""
    imposed: Variables = NOTHING
    """The stream gets them all."""
    lock: Lock | None = None
    """It takes the place of the stream's own."""
    ref: str = ""
    swayed: frozenset[str] = frozenset()
    """The variables whose values come from the request, whole or in part."""
    lock_prefix: str = ""
    """What `lock` has before the stream's name."""


class Chains:
    def __init__(
        self, project: Project, request: Request, store: Store | None, memo: Memo | None, pulls: bool
    ) -> None:
        self.nodes: dict[tuple[str, str], Node] = {}
        """Parents first. A node's `parent` may not yet have all that later chains found of it."""
        self.problems = dict.fromkeys(project.problems)
        self._project = project
        self._request = request
        self._requested = frozenset(request.streams)
        self._store = store
        self._memo = memo
        warn = functools.partial(self._report, warning=True)
        self._sources = store and StoredSources(project, store, request, pulls, warn)
        self._arch = project.arch
        self._followed: dict[str, Node | None] = {}
        self._copies: set[tuple[str, str]] = set()

    def add(self, name: str) -> None:
        """Follows the chain of a requested stream."""
        variables = self._request.variables
        if node := self._follow(
            name, _Ask(variables, ref=self._request.ref, swayed=frozenset(variables)), ()
        ):
            self.nodes[node.key] = self.nodes[node.key]._replace(is_requested=True)

    def _follow(self, name: str, ask: _Ask, children: tuple[str, ...]) -> Node | None:
        key = json.dumps(
            [
                name,
                dict(ask.offered),
                dict(ask.imposed),
                ask.lock and ask.lock.stream,
                ask.lock_prefix,
                ask.ref,
                sorted(ask.swayed),
            ],
            sort_keys=True,
        )
        if key not in self._followed:
            stream, problems, paths, _ = self._project.load(name, ask.ref)
            self.problems.update(dict.fromkeys(problems))
            self._followed[key] = stream and self._node(stream, paths, ask, (*children, name))
        return self._followed[key]

    def _node(self, stream: Stream, files: frozenset[Path], ask: _Ask, path: tuple[str, ...]) -> Node | None:
        own, lock = self._reaching(stream, ask), ask.lock or self._lock_of(stream)
        variables = self._variables(stream, own)
        parent, ref, swayed = None, "", ask.swayed.intersection(own)
        donors: list[Node] = []
        build_paths: frozenset[Path] = frozenset()
        if not self._request.trusted and self._reaches_host(stream, swayed):
            return None
        if isinstance(stream, Bootstrap):
            packager = stream.packager
        else:
            passed_on = _Ask({**ask.offered, **ask.imposed}, NOTHING, lock, "", ask.swayed, ask.lock_prefix)
            parent = self._source(stream.source, variables, passed_on, path)
            donors = [node for it in stream.copies if (node := self._donor(it, variables, passed_on, path))]
            build_paths = self._check_expanded(stream, variables)
            if parent is None or len(donors) < len(stream.copies):
                return None
            ref, packager = ask.ref if stream.origin else "", parent.packager
        pins = self._pins(ask.lock_prefix + stream.stream, lock) if lock else None
        name, variant = stream.stream, variant_of(parent, self._arch, own, pins, ref, donors)
        node = Node(stream, parent, self._arch, packager, name, variant, own, variables, pins, ref)
        node = self.nodes.get(node.key, node)
        node = self.nodes[node.key] = node._replace(
            paths=files | build_paths,
            build_paths=build_paths,
            donors=tuple(donors),
            is_swayed=node.is_swayed or bool(swayed),
            has_lock=node.has_lock or (lock is not None and lock.stream == name),
        )
        self.problems.update(dict.fromkeys(exposed_secrets(node, self._project.secrets)))
        return node

    def _reaches_host(self, stream: Stream, swayed: frozenset[str]) -> bool:
        places: dict[str, Iterable[str]] = {"the bootstrap stream": swayed}
        if isinstance(stream, Manifest):
            places = {
                "the repository or folder of": stream.place_variables,
                "a URL in the Downloads of": [name for it in stream.downloads for name in names_in(it.url)],
                "the PublishTo of": names_in(" ".join(stream.metadata.extra.get("PublishTo", ()))),
                "the BuildFiles of": [name for it in stream.build_paths for name in names_in(it.path)],
            }
        for where, reaching in places.items():
            if names := swayed.intersection(reaching):
                message = f"the variable {min(names)} would reach {where} {stream.stream}"
                self._report(None, message, _ASK_ADMINISTRATOR)
                return True
        return False

    def _check_expanded(self, stream: Manifest, variables: Variables) -> frozenset[Path]:
        """Reports what is wrong once variables are expanded. Gives the places of its build files."""
        reader = Reader(self._project.root).within(stream.top)
        check_expanded(reader, stream, variables, self._project.settings.publish_targets)
        if stream.copies or stream.downloads or stream.build_paths:
            from imaginator.manifest.stream.outside_files import check_outside_files

            check_outside_files(stream, variables, self._arch, reader)
        self.problems.update(dict.fromkeys(map(self._project.secrets.mask_problem, reader.problems)))
        return frozenset(reader.paths)

    def _reaching(self, stream: Stream, ask: _Ask) -> dict[str, str]:
        offered, imposed = ask.offered, ask.imposed
        # A stream that is built for its own sake gets them all, and its children can then share it.
        takes_all = stream.stream in self._requested and offered == self._request.variables and not imposed
        named = offered if takes_all else mentioned(stream, offered.keys() - imposed.keys())
        return dict(sorted({**{name: offered[name] for name in named}, **imposed}.items()))

    def _variables(self, stream: Stream, own: Variables) -> dict[str, str]:
        variables = stream_variables(stream, self._arch, own)
        if isinstance(stream, Manifest) and (named := mentioned(stream, COMMIT_VARIABLES)):
            known = commit_variables(stream, self._project.work_trees)
            return {name: value for name, value in known.items() if name in named} | variables
        return variables

    def _lock_of(self, stream: Stream) -> Lock | None:
        if self._request.ignore_own_locks and stream.stream in self._requested:
            return None
        lock, problems = load_lock(self._project.root, stream, self._memo)
        self.problems.update(dict.fromkeys(problems))
        return lock

    def _pins(self, name: str, lock: Lock) -> Variables | None:
        pins = lock.architectures.get(self._arch, {}).get(name)
        if pins is None:
            message = f"it has no versions for {name} on {self._arch}"
            self._report(lock.location, message, f"run `imaginator lock {lock.stream}`")
        return pins

    def _donor(self, copy: Copy, variables: Variables, ask: _Ask, path: tuple[str, ...]) -> Node | None:
        edge = path[-1], expand(copy.image, variables)
        self._copies.add(edge)
        if ask.lock:
            ask = ask._replace(lock_prefix=ask.lock_prefix + donor_prefix(*edge))
        return self._source(SourceImage(copy.image, copy.location, key="CopyFrom"), variables, ask, path)

    def _source(
        self, source: SourceImage, variables: Variables, ask: _Ask, path: tuple[str, ...]
    ) -> Node | None:
        name = expand(source.stream, variables)
        swayed = set() if self._request.trusted else ask.swayed & {*names_in(source.stream)}
        # A pattern would make a git URL of a name that is not listed.
        if swayed and self._project.has_stream(name) and name not in self._project.stream_names():
            message = f"the variable {min(swayed)} would choose the repository of {name}"
            self._report(source.location, message, _ASK_ADMINISTRATOR)
            return None
        wanted = {
            key: values
            for key, patterns in source.tags_to_match.items()
            if (values := [value for pattern in patterns if (value := expand(pattern, variables))])
        }
        commit = expand(source.commit, variables)
        ref = commit or (self._request.ref if name in self._requested else "")
        if self._is_channel_of_ours(name, ref) or not (
            self._project.has_stream(name) or (ref and self._project.load(name, ref).stream)
        ):
            return self._stored(name, wanted, commit, source)
        if not self._may_extend(path, name, source.location):
            return None
        stream = self._project.load(name, ref).stream
        if commit and isinstance(stream, Bootstrap):
            message = f"SourceImageGitCommitId cannot apply to the bootstrap stream {name}"
            self._report(source.location, message, "remove the key")
        elif commit and isinstance(stream, Manifest) and stream.origin:
            ref = stream.origin.commit  # However it is spelt, one commit is one variant.
        defaults = {key: expand(value, variables) for key, value in source.build_variables.items()}
        imposed = {key: ask.offered.get(key, value) for key, value in defaults.items()}
        derived = (key for key, value in source.build_variables.items() if ask.swayed & {*names_in(value)})
        ask = ask._replace(imposed=imposed, ref=ref, swayed=ask.swayed.union(derived))
        if wanted and stream:
            ask = self._variant_with_tags(stream, wanted, ask, source.location)
        parent = self._follow(name, ask, path)
        # A chain that was followed for another stream is not walked again.
        if parent and not self._may_extend(path, name, source.location, len(parent.chain())):
            return None
        return parent

    def _is_channel_of_ours(self, name: str, ref: str) -> bool:
        """A pattern of stream names matches their channels too, but finds no manifest for them."""
        project = self._project
        return (
            "@" in name
            and project.has_stream(name.rpartition("@")[0])
            and name not in project.stream_names()
            and project.load(name, ref).stream is None
        )

    def _may_extend(self, path: tuple[str, ...], name: str, location: Location, by: int = 1) -> bool:
        if name in path:
            cycle = find_cycle([*path, name])
            key, hint = "SourceImage", "end the chain at a bootstrap stream"
            if not self._copies.isdisjoint(itertools.pairwise(cycle)):
                key, hint = "CopyFrom", "copy from a stream that does not need this one, or from a channel"
            self._report(location, f"{key} makes a cycle: {' → '.join(cycle)}", hint)
            return False
        if len(path) + by > MAX_CHAIN:
            message = f"the chain of {path[0]} is over {MAX_CHAIN} streams long"
            self._report(location, message, "merge some of them")
            return False
        return True

    def _stored(
        self, name: str, wanted: Mapping[str, list[str]], commit: str, source: SourceImage
    ) -> Node | None:
        """The node of a source image that the project does not define."""
        node, location = None, source.location
        try:
            if self._sources and not name_fault(name):
                node = self._sources.node(name, wanted, source)
        except (UsageError, StoreError) as error:
            kind = Outage if isinstance(error, UnreachableError) else Problem
            self.problems[self._project.secrets.mask_problem(kind(location, error.message, error.hint))] = (
                None
            )
            return None
        if node is None:
            for problem in self._project.load(name).problems:
                self._report(location, f"{source.key} {problem.message}", problem.hint)
            return None
        if commit:
            message = f"SourceImageGitCommitId cannot apply to {name}, which has no manifest here"
            self._report(location, message, "remove the key")
        return self.nodes.setdefault(node.key, node)

    def _variant_with_tags(
        self, stream: Stream, wanted: Mapping[str, list[str]], ask: _Ask, location: Location
    ) -> _Ask:
        """What to ask of `stream` so that its image gets the wanted tags."""

        def tags_with(choice: _Ask) -> dict[str, str]:
            return expand_tags(stream, self._variables(stream, self._reaching(stream, choice)))

        def mismatches(tags: Variables) -> list[str]:
            return [key for key, values in wanted.items() if tags.get(key) not in values]

        tags = tags_with(ask)
        if not mismatches(tags):
            return ask
        for record in reversed(list(self._store.images(stream.stream))) if self._store else ():
            stored = ask._replace(imposed=record.variables)
            if not mismatches(record.tags) and not mismatches(tags_with(stored)):
                return stored
        for key in mismatches(tags):
            choices = " or ".join(wanted[key])
            has = f'its tag {key} would be "{tags[key]}"' if key in tags else f"it would have no tag {key}"
            self._report(
                location,
                f"SourceImageTagsToMatch wants {stream.stream} with {key} = {choices}, but {has}",
                "give SourceImageBuildVariables that lead to this tag, or build such an image first",
            )
        return ask

    def _report(
        self, location: Location | None, message: str, hint: str | None, warning: bool = False
    ) -> None:
        self.problems[self._project.secrets.mask_problem(Problem(location, message, hint, warning))] = None
