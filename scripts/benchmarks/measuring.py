"""Runs rows one after another. One that fails does not cost the results of the others."""

import contextlib
import time
from collections.abc import Sequence
from pathlib import Path

from imaginator.errors import ImaginatorError
from scripts.benchmarks.machine import Machine, wait_until_quiet
from scripts.benchmarks.preparation import Bench
from scripts.benchmarks.report import Report
from scripts.benchmarks.rounds import say
from scripts.benchmarks.rows.table import ROWS


def measure(names: Sequence[str], rounds: int | None, folder: Path, *, even_if_busy: bool) -> Report:
    """No names means every row."""

    def check_quiet() -> None:
        if not even_if_busy:
            wait_until_quiet()

    check_quiet()
    machine, results, failures = Machine.describe(folder), {}, {}
    with contextlib.ExitStack() as daemons:
        bench = Bench(folder, daemons, whole_run=not names)
        for name in (name for name in ROWS if name in names or not names):
            row, started = ROWS[name], time.monotonic()
            say(f"{name}: {row.work}")
            try:
                result = row.measure(bench, rounds or row.rounds)
                check_quiet()
                results[name] = result
            except (ImaginatorError, OSError) as error:
                failures[name] = str(error)
                say(f"error: {error}")
            say(f"{name} took {time.monotonic() - started:.0f} s in all")
    return Report(machine, bench.versions, results, failures)
