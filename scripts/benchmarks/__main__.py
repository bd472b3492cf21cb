"""The benchmark's command line. It runs twice: outside the enclosure, to clean up after it, and inside."""

import json
import os
import sys
from pathlib import Path

import click

from imaginator.errors import ImaginatorError
from scripts.benchmarks.checks import BenchmarkError
from scripts.benchmarks.enclosure import run_enclosed
from scripts.benchmarks.folders import work_folder
from scripts.benchmarks.measuring import measure
from scripts.benchmarks.processes import interrupt_once
from scripts.benchmarks.report import around_results
from scripts.benchmarks.rounds import say
from scripts.benchmarks.rows.table import ROWS
from scripts.benchmarks.workload import CHECKOUT

PAGE = CHECKOUT / "docs" / "performance.md"
_FOLDER = click.Path(file_okay=False, path_type=Path)
_FILE = click.Path(dir_okay=False, writable=True, path_type=Path)


@click.command(epilog="\b\nRows:\n" + "\n".join(f"  {name:19}{row.work}" for name, row in ROWS.items()))
@click.argument("rows", nargs=-1, type=click.Choice(list(ROWS)), metavar="[ROW]...")
@click.option("--rounds", type=click.IntRange(min=1), help="Runs of each side. Default: each row's own.")
@click.option("--keep", type=_FOLDER, help="Work here, and leave what was prepared for the next run.")
@click.option("--json", "json_file", type=_FILE, help="Also write the results here, with every sample.")
@click.option("--update-docs", is_flag=True, help="Also put the results in docs/performance.md.")
@click.option("--even-if-busy", is_flag=True, help="For trying a row out. The figures mean nothing.")
@click.option("--enclosed-in", type=_FOLDER, hidden=True)
def benchmark(
    rows: tuple[str, ...],
    rounds: int | None,
    keep: Path | None,
    json_file: Path | None,
    update_docs: bool,
    even_if_busy: bool,
    enclosed_in: Path | None,
) -> None:
    """Measure imaginator beside BuildKit and buildah: every row, if none is named.

    \b
    Example:
      scripts/benchmark edit no-change --keep /var/tmp/bench
    """
    if update_docs and (rows or even_if_busy):
        raise click.UsageError("the manual's table comes from one whole run on a quiet machine")
    if json_file and not json_file.parent.is_dir():
        raise click.UsageError(f"--json: {json_file.parent} is not a folder")
    interrupt_once()
    try:
        if enclosed_in:
            sys.exit(_measure_and_report(rows, rounds, enclosed_in, json_file, update_docs, even_if_busy))
        if update_docs:
            around_results(PAGE)  # Now, and not after minutes of work.
        if os.geteuid() != 0:
            raise BenchmarkError("the benchmark needs root", "run `make bench`, which uses sudo")
        with work_folder(keep) as folder:
            again = (
                sys.executable,
                "-P",
                "-m",
                "scripts.benchmarks",
                f"--enclosed-in={folder}",
                *sys.argv[1:],
            )
            sys.exit(run_enclosed(again, folder))
    except (ImaginatorError, OSError) as error:
        say(f"error: {error}")
        sys.exit(1)
    except KeyboardInterrupt:
        sys.exit(130)


def _measure_and_report(
    rows: tuple[str, ...],
    rounds: int | None,
    folder: Path,
    json_file: Path | None,
    update_docs: bool,
    even_if_busy: bool,
) -> int:
    os.environ.pop("PYTHONPATH", None)  # It would be searched in each of imaginator's imports.
    report = measure(rows, rounds, folder, even_if_busy=even_if_busy)
    print(report.to_markdown(), end="")
    if json_file:
        json_file.write_text(json.dumps(report.to_json(), indent=2) + "\n")
    if update_docs and report.failures:
        say(f"{PAGE.name} is left as it was, since a row failed")
    elif update_docs:
        PAGE.write_text(report.to_markdown().join(around_results(PAGE)))
    return 1 if report.failures else 0


if __name__ == "__main__":
    benchmark(prog_name="scripts/benchmark")
