"""What the builders of Dockerfiles have in common."""

import abc
from collections.abc import Mapping, Set
from pathlib import Path

from scripts.benchmarks.checks import BenchmarkError
from scripts.benchmarks.ordinary import Definition, contexts
from scripts.benchmarks.processes import Run, proxy_variables, run
from scripts.benchmarks.workload import BASE, BOOTSTRAP, write_contexts


def tag_of(stream: str) -> str:
    # This domain never resolves, so a missing image is an error and not a download.
    return f"benchmark.invalid/{stream}:latest"


def debian_version(package: str, *programs: str) -> str:
    """Fails unless the programs are that package's."""
    try:
        owned = run("dpkg-query", "--listfiles", package).stdout.splitlines()
    except BenchmarkError:
        owned = []
    for program in programs:
        if program not in owned:
            raise BenchmarkError(f"Debian's package {package} has no {program} here", "run `make bench`")
    return run("dpkg-query", "--show", "--showformat=${Version}", package).stdout


class ContainerBuilder(abc.ABC):
    def __init__(self, folder: Path, bootstrap_tar: Path) -> None:
        """The tar's name must change with its content."""
        self._contexts = folder / "contexts"
        self._bootstrap_tag = tag_of(bootstrap_tar.stem)
        self.define({})
        if self._bootstrap_tag not in self._tags():
            self._import(bootstrap_tar, self._bootstrap_tag)
            self.start_over()

    def define(self, streams: Mapping[str, Definition]) -> None:
        """They join base and app."""
        tags = {name: tag_of(name) for name in streams} | {BOOTSTRAP: self._bootstrap_tag}
        write_contexts(self._contexts, self._bootstrap_tag, tag_of(BASE), contexts(streams, tags))

    def start_over(self) -> None:
        for tag in self._tags() - {self._bootstrap_tag}:
            self._tool("rmi", "--force", tag)
        self._prune()

    def files_of(self, stream: str) -> Path:
        return self._contexts / stream / "files"

    def output_of_steps(self, stream: str, build: Run) -> str:
        return build.output

    def stored(self) -> Set[str]:
        return set(self._tool("images", "--all", "--quiet", "--no-trunc").stdout.split())

    def _build(self, stream: str, *options: str) -> Run:
        proxies = (f"--build-arg={name}" for name in proxy_variables())
        common = ("--network=host", f"--tag={tag_of(stream)}", *proxies)
        return self._tool("build", *options, *common, self._contexts / stream)

    def _tags_by(self, template: str) -> set[str]:
        listed = self._tool("images", f"--format={template}").stdout.split()
        return {tag for tag in listed if "<none>" not in tag}

    @abc.abstractmethod
    def _tool(self, *arguments: str | Path) -> Run: ...

    @abc.abstractmethod
    def _tags(self) -> set[str]: ...

    @abc.abstractmethod
    def _import(self, tar: Path, tag: str) -> None: ...

    @abc.abstractmethod
    def _prune(self) -> None:
        """Drops the build cache, and every image that has no tag."""
