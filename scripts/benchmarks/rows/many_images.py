"""How the time of everyday commands grows with the number of stored images."""

import json
from collections.abc import Callable, Mapping, Sequence
from functools import partial

from imaginator.deadline import Deadline
from imaginator.image.editor import TreeEditor
from imaginator.image.packages.dpkg_stanzas import STATUS_PATH
from imaginator.store.store import Store
from scripts.benchmarks.checks import expect
from scripts.benchmarks.contestants.ours import Imaginator, statuses
from scripts.benchmarks.figures import Comparison
from scripts.benchmarks.preparation import Bench
from scripts.benchmarks.rounds import alternate, say, settle
from scripts.benchmarks.workload import APP

_IMAGES_OF_A_STREAM = 20
_COUNTS = (10_000, 1000)


def list_images(bench: Bench, rounds: int) -> Comparison:
    def measure(builder: Imaginator) -> float:
        run = builder.run("images", "other/7", "--json")
        expect(len(json.loads(run.stdout)) == _IMAGES_OF_A_STREAM, "the list is not that of one stream")
        return run.seconds

    return _compare(bench, measure, rounds)


def show_image(bench: Bench, rounds: int) -> Comparison:
    def measure(builder: Imaginator) -> float:
        run = builder.run("show", APP, "--json")
        expect(json.loads(run.stdout)["stream"] == APP, "it showed another stream")
        return run.seconds

    return _compare(bench, measure, rounds)


def build_among_many(bench: Bench, rounds: int) -> Comparison:
    def measure(builder: Imaginator) -> float:
        run = builder.build(APP)
        expect(set(statuses(run).values()) == {"current"}, "something was not current")
        return run.seconds

    return _compare(bench, measure, rounds)


def find_among_many(bench: Bench, rounds: int) -> Comparison:
    def measure(builder: Imaginator) -> float:
        run = builder.run("find", "--package", "glibc", "--below", "2", "--json")
        expect(len(json.loads(run.stdout)) == _IMAGES_OF_A_STREAM, "it did not find the old images")
        return run.seconds

    old = b"Package: libc6\nStatus: install ok installed\nSource: glibc\nVersion: 1\n"
    for count in _COUNTS:
        builder = _filled(bench, count)
        add_images(builder, ["old"] * _IMAGES_OF_A_STREAM, {STATUS_PATH: old})
        measure(builder)  # The first search makes the index.
    return _compare(bench, measure, rounds)


def _compare(bench: Bench, measure: Callable[[Imaginator], float], rounds: int) -> Comparison:
    sides = {f"{count:,} images": partial(measure, _filled(bench, count)) for count in _COUNTS}
    settle()
    return Comparison.of(alternate(sides, rounds))


def _filled(bench: Bench, count: int) -> Imaginator:
    """The chain, and other streams' images that are app with one more file, each in a pack of its own."""
    bench.ours.make_current(APP)
    builder = Imaginator(bench.folder / f"images-{count}", seed=bench.ours.store)
    add_images(builder, [f"other/{number // _IMAGES_OF_A_STREAM}" for number in range(count)])
    return builder


def add_images(
    builder: Imaginator, streams: Sequence[str], files: Mapping[bytes, bytes] | None = None
) -> None:
    """One for each entry, but for those that a kept folder has already."""
    app = builder.make_current(APP)
    log = builder.store.with_name("log")
    log.touch()
    with Store(builder.store) as store:
        names, count = set(streams), len(streams)
        present = sum(record.stream in names for record in store.images())
        tree = store.tree(app)
        if present < count:
            say(f"storing {count:,} images")
        for number in range(present, count):
            editor = TreeEditor(tree)
            for path, content in {b"/number": b"%d" % number, **(files or {})}.items():
                editor.put_content(path, content)
            store.commit(app._replace(stream=streams[number]), editor.finish(), log, Deadline())
