"""What is built twice, for manifests as people write them."""

import secrets
import time
from collections.abc import Callable, Sequence
from functools import partial

from imaginator.parallel import map_in_threads
from scripts.benchmarks.checks import expect
from scripts.benchmarks.contestants.contestant import Contestant
from scripts.benchmarks.contestants.ours import Imaginator, statuses
from scripts.benchmarks.figures import Comparison, Figure, Unit
from scripts.benchmarks.ordinary import KERNEL, MOTD, PAGE, SITE, TEN_APPS, VENDORED, VENV, WEB
from scripts.benchmarks.preparation import Bench
from scripts.benchmarks.processes import tail
from scripts.benchmarks.rounds import alternate, settle
from scripts.benchmarks.workload import BOOTSTRAP, stream

_CHAIN = (SITE, WEB)
_MANY_FILES, _WATCHING_LIMIT = 200_000, 300e6


def uncached_chain(bench: Bench, rounds: int) -> Comparison:
    return Comparison.of(_uncached(bench, _CHAIN, rounds))


def refresh_chain(bench: Bench, rounds: int) -> Comparison:
    return _refresh_against_uncached(bench, _CHAIN, rounds)


def refresh_kernel(bench: Bench, rounds: int) -> Comparison:
    return _refresh_against_uncached(bench, (KERNEL,), rounds)


def refresh_venv(bench: Bench, rounds: int) -> Comparison:
    return _refresh_against_uncached(bench, (VENV,), rounds)


def refresh_on_new_runner(bench: Bench, rounds: int) -> Comparison:
    uncached, _ = _uncached(bench, _CHAIN)
    with bench.scratch() as folder:
        bench.ordinary[0].run("push", folder / "remote", WEB)
        runner = Imaginator(folder / "runner", bench.ordinary_manifests)

        def refresh() -> float:
            runner.start_over()
            seconds = _refresh(runner, WEB, "--pull-from", str(folder / "remote"))
            expect(runner.record(WEB).name == bench.ordinary[0].record(WEB).name, "it has another image")
            return seconds

        [refreshed] = alternate({runner.name: refresh}, rounds)
    return Comparison(refreshed, uncached._replace(label="uncached"))


def edit_app(bench: Bench, rounds: int) -> Comparison:
    uncached, _ = _uncached(bench, _CHAIN)
    ours, theirs = _edits(bench, WEB, PAGE, rounds)
    return Comparison(ours, uncached._replace(label="uncached"), (theirs,))


def edit_base(bench: Bench, rounds: int) -> Comparison:
    uncached, _ = _uncached(bench, _CHAIN)
    return Comparison(_edits(bench, SITE, MOTD, rounds)[0], uncached._replace(label="uncached"))


def edit_base_beside_buildkit(bench: Bench, rounds: int) -> Comparison:
    _uncached(bench, _CHAIN)
    return Comparison.of(_edits(bench, SITE, MOTD, rounds))


def update_under_ten_apps(bench: Bench, rounds: int) -> Comparison:
    ours, theirs = bench.ordinary

    def build_ours() -> None:
        ours.run("build", *TEN_APPS, "--max-source-age", "0", "--jobs", "2")

    def build_theirs() -> None:
        theirs.build_anew(VENDORED)
        list(map_in_threads(theirs.build, TEN_APPS, 2))

    def update(contestant: Contestant, build: Callable[[], None]) -> float:
        version = bench.vendor.release()
        settle()
        started = time.perf_counter()
        build()
        seconds = time.perf_counter() - started
        for app in TEN_APPS:
            expect(contestant.read(app, "usr/share/vendor/version") == version, f"{app} lacks the update")
        return seconds

    update(ours, build_ours)  # BuildKit keeps nothing that would help it here.
    sides = {ours.name: partial(update, ours, build_ours), theirs.name: partial(update, theirs, build_theirs)}
    return Comparison.of(alternate(sides, rounds))


def watching_memory(bench: Bench, rounds: int) -> Comparison:
    folders = f"for d in $(seq {_MANY_FILES // 1000}); do mkdir -p /many/$d; cd /many/$d; "
    maker = f"#!/bin/sh -e\n{folders}seq 1000 | xargs touch; done\n"
    reader = "#!/bin/sh -e\nfind /many -type f -exec cat {} + -print | wc -l > /count\n"
    streams = {
        **stream("many", BOOTSTRAP, {"scripts/10": maker}),
        **stream("reader", "many", {"scripts/10": reader}),
    }
    with bench.scratch() as folder:
        builder = Imaginator(folder, streams, seed=bench.seed.store)
        builder.make_current("many")

        def build() -> float:
            (builder.project / "manifests/reader/scripts/10").write_text(
                f"{reader}# {secrets.token_hex(8)}\n"
            )
            builder.build("reader", under=("time", "--format=%M", f"--output={folder}/peak"))
            expect(builder.read("reader", "count") == f"{_MANY_FILES}\n", "the script did not read them all")
            return int((folder / "peak").read_text()) * 1024

        [peak] = alternate({builder.name: build}, rounds, Unit.BYTES)
    return Comparison(peak, Figure("limit", (_WATCHING_LIMIT,), Unit.BYTES))


def _uncached(bench: Bench, chain: Sequence[str], rounds: int = 1) -> list[Figure]:
    """Ours and BuildKit's. Later rows of the run use the same figures, and the images that it leaves."""

    def build(contestant: Contestant) -> float:
        contestant.start_over()
        settle()
        return _build(contestant, chain)

    if ("uncached", *chain) not in bench.figures:
        expect("\nok     replay" in bench.ordinary[0].run("doctor").stdout, "steps are not watched here")
        bench.figures.clear()
        bench.figures["uncached", *chain] = alternate(
            {it.name: partial(build, it) for it in bench.ordinary}, rounds
        )
    return bench.figures["uncached", *chain]


def _build(contestant: Contestant, chain: Sequence[str]) -> float:
    """One command builds our whole chain."""
    return sum(
        contestant.build(name).seconds
        for name in (chain[-1:] if isinstance(contestant, Imaginator) else chain)
    )


def _edits(bench: Bench, edited: str, path: str, rounds: int) -> list[Figure]:
    def edit(contestant: Contestant) -> float:
        text = f"{secrets.token_hex(8)}\n"
        (contestant.files_of(edited) / path).write_text(text)
        settle()
        seconds = _build(contestant, _CHAIN[_CHAIN.index(edited) :])
        expect(contestant.read(WEB, path) == text, f"{contestant.name}'s image lacks the edit")
        return seconds

    if ("edit", edited) not in bench.figures:
        bench.figures["edit", edited] = alternate(
            {it.name: partial(edit, it) for it in bench.ordinary}, rounds
        )
    return bench.figures["edit", edited]


def _refresh_against_uncached(bench: Bench, chain: Sequence[str], rounds: int) -> Comparison:
    """BuildKit learns of an update only by building anew."""
    (uncached, theirs), ours = _uncached(bench, chain), bench.ordinary[0]

    def refresh() -> float:
        before = ours.stored()
        seconds = _refresh(ours, chain[-1])
        expect(ours.stored() == before, "a refresh stored something")
        return seconds

    [refreshed] = alternate({ours.name: refresh}, rounds)
    return Comparison(
        refreshed, uncached._replace(label="uncached"), (theirs._replace(label=f"{theirs.label}, uncached"),)
    )


def _refresh(ours: Imaginator, name: str, *options: str) -> float:
    settle()
    run = ours.run("build", name, "--max-source-age", "0", "--verbose", *options)
    expect(
        set(statuses(run).values()) == {"confirmed"} and "InRelease" in run.stderr,
        f"the chain was not simply confirmed; if Debian just released an update, run again{tail(run.output)}",
    )
    return run.seconds
