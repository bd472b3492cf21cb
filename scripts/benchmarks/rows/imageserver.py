"""Pushes to the tests' stand-in for a Dominator's imageserver, with a certificate that lacks CheckObjects."""

import contextlib
import os
import subprocess
import sys
from collections.abc import Iterator

from scripts.benchmarks.checks import expect
from scripts.benchmarks.contestants.ours import Imaginator
from scripts.benchmarks.figures import Comparison, Figure, Unit
from scripts.benchmarks.folders import remove
from scripts.benchmarks.preparation import Bench
from scripts.benchmarks.processes import Word, run
from scripts.benchmarks.rounds import alternate, say, settle
from scripts.benchmarks.rows.footprint import MEMORY_LIMIT
from scripts.benchmarks.workload import BOOTSTRAP, CHECKOUT, stream

_FLEET = "fleet"
_FILES = 18_000
_SECONDS_LIMIT = 3.0
_EDITED = "post-scripts-files/etc/edited"
# Copies of real files, each with a line of its own, so that each is an object.
_PAD = f"""#!/bin/sh -e
wanted=$(({_FILES} + 100 - $(find / -xdev -type f | wc -l)))
for copy in 1 2 3 4; do cp --archive /usr /opt/$copy; done
find /opt -type f | sort | tail -n +$wanted | xargs -r -d '\\n' rm
find /opt -type f -exec sh -c 'for file; do echo "$file" >> "$file"; done' sh {{}} +
"""


class _StandInProcess:
    def __init__(self, process: "subprocess.Popen[str]") -> None:
        assert process.stdin
        assert process.stdout
        self._questions, self._answers = process.stdin, process.stdout
        self._url, *self._variables = self._answers.readline().rstrip("\n").split("\t")

    def push(self, builder: Imaginator, under: tuple[Word, ...] = ()) -> tuple[float, int]:
        """Returns the seconds, and how many objects arrived."""
        objects, images = self._counts()
        settle()
        done = run(*under, "env", *self._variables, *builder.command("push", self._url, _FLEET))
        objects_after, images_after = self._counts()
        expect(images_after > images, "the stand-in got no image")
        return done.seconds, objects_after - objects

    def _counts(self) -> list[int]:
        print(file=self._questions, flush=True)
        return [*map(int, self._answers.readline().split())]


@contextlib.contextmanager
def _stand_in(bench: Bench) -> Iterator[_StandInProcess]:
    with bench.scratch() as folder:
        command: list[Word] = [sys.executable, "-m", "tests.services.imageserver", folder]
        pipe = subprocess.PIPE
        with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, cwd=CHECKOUT) as process:
            yield _StandInProcess(process)


def _builder(bench: Bench) -> Imaginator:
    say(f"preparing an image of {_FILES:,} files")
    files = {"scripts/10-pad": _PAD, _EDITED: ""}
    builder = Imaginator(bench.folder / _FLEET, stream(_FLEET, BOOTSTRAP, files), seed=bench.seed.store)
    tree = builder.make_current(_FLEET).root
    say(f"it has {tree.size / 1e6:.0f} MB in {tree.paths:,} paths")
    expect(tree.paths >= _FILES, f"the image has only {tree.paths:,} paths")
    return builder


def push_after_edit(bench: Bench, rounds: int) -> Comparison:
    builder = _builder(bench)
    with _stand_in(bench) as server:
        server.push(builder)

        def edit_and_push() -> float:
            (builder.project / "manifests" / _FLEET / _EDITED).write_text(os.urandom(8).hex())
            builder.build(_FLEET)
            seconds, objects = server.push(builder)
            # The log may be word for word that of an earlier build.
            expect(objects in (2, 3), f"{objects} objects were sent, and not the file, the log and the notes")
            return seconds

        [seconds] = alternate({builder.name: edit_and_push}, rounds)
    return Comparison(seconds, Figure("limit", (_SECONDS_LIMIT,)))


def first_push_memory(bench: Bench, rounds: int) -> Comparison:
    builder = _builder(bench)

    def first_push() -> float:
        remove(builder.store / "remotes")  # With the hashes that were worked out before.
        with _stand_in(bench) as server, bench.scratch() as folder:
            _, objects = server.push(builder, under=("time", "--format=%M", f"--output={folder}/peak"))
            expect(objects > 0.9 * _FILES, f"only {objects:,} objects were sent")
            return int((folder / "peak").read_text()) * 1024

    [peak] = alternate({builder.name: first_push}, rounds, Unit.BYTES)
    return Comparison(peak, Figure("limit", (MEMORY_LIMIT,), Unit.BYTES))
