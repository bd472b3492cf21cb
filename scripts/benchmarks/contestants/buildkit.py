"""BuildKit, as Debian's Docker has it."""

import os
import tempfile
from pathlib import Path

from scripts.benchmarks.checks import expect
from scripts.benchmarks.contestants.containers import ContainerBuilder, debian_version, tag_of
from scripts.benchmarks.contestants.dockerd import CLIENT, DAEMON
from scripts.benchmarks.processes import Run, run, tail


class BuildKit(ContainerBuilder):
    name = "BuildKit"

    def __init__(self, folder: Path, bootstrap_tar: Path, address: str) -> None:
        self._address = address
        # Set here, so that no `env` is timed with the client.
        os.environ["DOCKER_BUILDKIT"] = "1"
        super().__init__(folder, bootstrap_tar)

    def version(self) -> str:
        return f"of docker.io {debian_version('docker.io', CLIENT, DAEMON)}"

    def build(self, stream: str) -> Run:
        build = self._build(stream, "--progress=plain")
        expect("exporting to image" in build.stderr, f"docker did not use BuildKit{tail(build.output)}")
        return build

    def build_anew(self, stream: str) -> Run:
        return self._build(stream, "--progress=plain", "--no-cache")

    def read(self, stream: str, *paths: str) -> str:
        # Never started: that takes a right over the network which our daemon lacks.
        container = self._tool("create", "--pull=never", tag_of(stream), "true").stdout.strip()
        try:
            return "".join(self._copied(f"{container}:/{path}") for path in paths)
        finally:
            self._tool("rm", container)

    def _copied(self, source: str) -> str:
        with tempfile.TemporaryDirectory() as folder:
            self._tool("cp", source, f"{folder}/copy")
            return Path(folder, "copy").read_text()

    def _tool(self, *arguments: str | Path) -> Run:
        return run(CLIENT, f"--host={self._address}", *arguments)

    def _tags(self) -> set[str]:
        return self._tags_by("{{.Repository}}:{{.Tag}}")

    def _import(self, tar: Path, tag: str) -> None:
        self._tool("import", tar, tag)

    def _prune(self) -> None:
        self._tool("container", "prune", "--force")
        self._tool("image", "prune", "--force")
        self._tool("builder", "prune", "--all", "--force")
