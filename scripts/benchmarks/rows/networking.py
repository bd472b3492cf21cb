"""What it costs to give each command a network of its own."""

import contextlib
import re
import shutil
from collections.abc import Callable
from functools import partial

from scripts.benchmarks.checks import expect
from scripts.benchmarks.contestants.ours import Imaginator
from scripts.benchmarks.figures import Comparison, Figure
from scripts.benchmarks.preparation import Bench
from scripts.benchmarks.processes import run
from scripts.benchmarks.rounds import alternate, settle
from scripts.benchmarks.rows.contests import edit_and_build
from scripts.benchmarks.workload import APP, BASE, PACKAGES

_MOST_ADDED = Figure("limit", (0.04,))


def network_edit(bench: Bench, rounds: int) -> Comparison:
    bench.ours.make_current(APP)
    own, shared = _on_both_networks(bench.ours, edit_and_build, rounds)
    added = tuple(first - second for first, second in zip(own.samples, shared.samples, strict=True))
    return Comparison(Figure("added", added), _MOST_ADDED, (own, shared))


def network_install(bench: Bench, rounds: int) -> Comparison:
    return Comparison.of(_on_both_networks(bench.ours, _install, rounds))


def _install(builder: Imaginator) -> float:
    builder.start_over()
    settle()
    build = builder.build(BASE)
    log = builder.output_of_steps(BASE, build)
    for package in PACKAGES:
        expect(re.search(rf"Get:\d+ .* {package} ", log), f"{package} was not fetched")
    return build.seconds


def _on_both_networks(builder: Imaginator, work: Callable[[Imaginator], float], rounds: int) -> list[Figure]:
    def measure(is_own: bool) -> float:
        with contextlib.ExitStack() as stack:
            # Without that program, commands share the machine's network. The mount is the benchmark's alone.
            if not is_own and (program := shutil.which("slirp4netns")):
                run("mount", "--bind", "/dev/null", program)
                stack.callback(run, "umount", program)
            said = builder.run("doctor", "--runtime", "native").stdout
            expect(("each command has its own" in said) == is_own, f"the network is the wrong one:\n{said}")
            return work(builder)

    sides = {"its own network": partial(measure, True), "the builder's network": partial(measure, False)}
    return alternate(sides, rounds)
