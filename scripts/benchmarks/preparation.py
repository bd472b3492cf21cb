"""What rows start from. Each part is made when a row first asks, and found again in a kept folder."""

import contextlib
import functools
import tempfile
from collections.abc import Iterator
from pathlib import Path

from scripts.benchmarks.contestants.buildah import Buildah
from scripts.benchmarks.contestants.buildkit import BuildKit
from scripts.benchmarks.contestants.contestant import Contestant
from scripts.benchmarks.contestants.dockerd import private_dockerd
from scripts.benchmarks.contestants.ours import Imaginator
from scripts.benchmarks.figures import Figure
from scripts.benchmarks.folders import emptied, scratch_of
from scripts.benchmarks.ordinary import manifests, ordinary_streams
from scripts.benchmarks.rounds import say
from scripts.benchmarks.vendor import VendorRepository, vendor_repository
from scripts.benchmarks.workload import APP, BASE, BOOTSTRAP, Files


class Bench:
    def __init__(self, folder: Path, daemons: contextlib.ExitStack, *, whole_run: bool) -> None:
        self.folder = folder
        self.whole_run = whole_run
        """If set, no figure may come from an earlier run."""
        self.figures: dict[tuple[str, ...], list[Figure]] = {}
        """Those that several rows use."""
        self._daemons = daemons
        self.versions = {Imaginator.name: self.chain.version()}
        """Of the contestants that took part."""

    @functools.cached_property
    def chain(self) -> Imaginator:
        """Runs the bootstrap command itself. Others borrow its cache so as not to."""
        return Imaginator(self.folder / "chain")

    @functools.cached_property
    def seed(self) -> Imaginator:
        """Its store holds the bootstrap image and nothing else."""
        say("preparing the bootstrap image")
        seed = Imaginator(self.folder / "seed", cache=self.chain.cache)
        seed.make_current(BOOTSTRAP)
        return seed

    @functools.cached_property
    def ours(self) -> Imaginator:
        ours = Imaginator(self.folder / "imaginator", seed=self.seed.store)
        if ours.record(BOOTSTRAP) != self.seed.record(BOOTSTRAP):
            ours.start_over()
        return ours

    @functools.cached_property
    def contestants(self) -> tuple[Contestant, ...]:
        """Ours, the one that targets refer to, and the rest. All hold the same bootstrap root."""
        buildah = Buildah(self.folder / "buildah", self._bootstrap_tar())
        self.versions[buildah.name] = buildah.version()
        return self.ours, self.buildkit, buildah

    @functools.cached_property
    def buildkit(self) -> BuildKit:
        tar, docker = self._bootstrap_tar(), self.folder / "docker"
        say("preparing BuildKit")
        address = self._daemons.enter_context(
            private_dockerd(docker / "data", scratch_of(self.folder) / "docker")
        )
        buildkit = BuildKit(docker, tar, address)
        self.versions[buildkit.name] = buildkit.version()
        return buildkit

    @functools.cached_property
    def vendor(self) -> VendorRepository:
        return self._daemons.enter_context(vendor_repository(scratch_of(self.folder) / "vendor"))

    @property
    def ordinary_manifests(self) -> Files:
        return manifests(ordinary_streams(self.vendor.url))

    @functools.cached_property
    def ordinary(self) -> tuple[Imaginator, BuildKit]:
        """With the streams of `ordinary.py`."""
        self.buildkit.define(ordinary_streams(self.vendor.url))
        return Imaginator(self.folder / "ordinary", self.ordinary_manifests, self.seed.store), self.buildkit

    def contestants_with_app(self) -> tuple[Contestant, ...]:
        for contestant in self.contestants:
            say(f"preparing base and app with {contestant.name}")
            contestant.build(BASE)
            contestant.build(APP)
        return self.contestants

    @contextlib.contextmanager
    def scratch(self) -> Iterator[Path]:
        with tempfile.TemporaryDirectory(dir=scratch_of(self.folder)) as folder:
            yield Path(folder)

    def _bootstrap_tar(self) -> Path:
        tar = self.folder / "exports" / f"bootstrap-{self.seed.record(BOOTSTRAP).digest.hex()[:16]}.tar"
        if not tar.exists():
            emptied(tar.parent)
            self.seed.run("export", BOOTSTRAP, "-o", tar)
        return tar
