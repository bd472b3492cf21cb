"""Finds the streams that a range of commits touches."""

import os
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

from imaginator.engine.graph.graph import all_streams, resolve_graph
from imaginator.engine.graph.node import Node
from imaginator.engine.request import Request
from imaginator.engine.steps.bootstrap import bootstrap_argv, project_files_named
from imaginator.errors import InvalidProjectError, UsageError
from imaginator.manifest.model import Bootstrap, Manifest
from imaginator.manifest.project.project import Project
from imaginator.manifest.stream.locks import lock_path
from imaginator.memo import Memo
from imaginator.store.store import Store


def changed_streams(
    project: Project,
    since: str,
    variables: Mapping[str, str],
    store: Store,
    memo: Memo,
    arch: str | None = None,
) -> tuple[str, ...]:
    """Those with a file that differs between `since` and now, and all that build on those or copy from them.

    `A..B` and `A...B` mean what they do to `git diff`. A single commit is compared with the work tree from
    where the two histories part, as a pull request is.
    """
    paths = _changed_paths(project.root, since)
    project = project.seen_with(arch, variables)
    names = all_streams(project)
    # Any stream could be a descendant, so all of them must be readable.
    graph = resolve_graph(project, Request(names, variables, arch=arch), store, memo)
    if not graph.is_valid:
        raise InvalidProjectError(graph.problems)
    if paths & {project.root / "imaginator.yaml", *(path.resolve() for path in project.settings_files)}:
        return names
    affected = _readers_of(paths, graph.nodes, project)
    for node in graph.nodes:
        # Build files may lie in another stream's folder, or hold it.
        is_lent_one = any(path.is_relative_to(place) for place in node.build_paths for path in paths)
        if is_lent_one or any(earlier.label in affected for earlier in node.prerequisites):
            affected.add(node.label)
    return tuple(node.name for node in graph.nodes if node.is_requested and node.label in affected)


def _changed_paths(root: Path, since: str) -> set[Path]:
    import git

    try:
        repository = git.Repo(root, search_parent_directories=True)
    except git.InvalidGitRepositoryError:
        raise UsageError(f"{root} is not in a git repository", "--changed-since compares commits") from None
    with repository:
        # The project is trusted whoever owns it, as under sudo or in a CI container.
        repository.git.set_persistent_git_options(c="safe.directory=*")
        is_range = ".." in since
        try:
            start = since if is_range else repository.git.merge_base("--end-of-options", since, "HEAD")
            listed = repository.git.diff("--name-only", "--no-renames", "-z", "--end-of-options", start, "--")
            untracked = "" if is_range else repository.git.ls_files("--others", "--exclude-standard", "-z")
        except git.GitCommandError as error:
            raise UsageError(
                f'git cannot compare the project with "{since}"',
                "name a commit that shares history with HEAD; a shallow clone must fetch it first",
            ) from error
        top = Path(os.path.realpath(repository.working_dir))
    return {top / name for name in f"{listed}\0{untracked}".split("\0") if name}


def _readers_of(paths: Iterable[Path], nodes: Iterable[Node], project: Project) -> set[str]:
    readers: dict[Path, set[str]] = defaultdict(set)
    stream_folders = set()
    for node in nodes:
        for path in _read_by(node, project):
            readers[path].add(node.label)
        if isinstance(node.stream, Manifest):
            stream_folders.add(node.stream.directory)
    touched = set()
    for path in paths:
        for place in (path, *path.parents):
            touched |= readers.get(place, set())
            if place in stream_folders:  # A stream's folder may be inside another's.
                break
    # git names a submodule, and not the files that changed in it.
    folders = {path for path in paths if path.is_dir()}
    below = (labels for place, labels in readers.items() if not folders.isdisjoint(place.parents))
    return touched.union(*below)


def _read_by(node: Node, project: Project) -> Iterator[Path]:
    if node.image:
        return
    yield from node.paths
    yield lock_path(project.root, node.stream)
    if isinstance(node.stream, Bootstrap):
        yield from project_files_named(bootstrap_argv(node.stream, node.variables), project.root)
