"""Words a run's results as Markdown or JSON, and puts them in the manual."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from scripts.benchmarks.checks import BenchmarkError
from scripts.benchmarks.figures import Comparison, Figure
from scripts.benchmarks.machine import Machine
from scripts.benchmarks.rows.table import ROWS

_START, _END = "<!-- results: start -->\n", "<!-- results: end -->\n"
_HEADINGS = ("Row", "Work", "Rounds", "imaginator", "Compared with", "Ratio", "At most", "Target", "Also")


class Report(NamedTuple):
    machine: Machine
    versions: Mapping[str, str]
    results: Mapping[str, Comparison]
    failures: Mapping[str, str]
    """Why each of the other rows has no result."""

    def to_markdown(self) -> str:
        machine = self.machine
        rows = [_HEADINGS, ("---",) * len(_HEADINGS), *(_cells(*result) for result in self.results.items())]
        tools = ", ".join(f"{name} {version}" for name, version in self.versions.items())
        lines = [
            *(f"| {' | '.join(cells)} |" for cells in rows),
            "",
            f"- Measured on {machine.date}: {machine.cpu}, {machine.cores} cores, "
            f"load {machine.load} at the start.",
            f"- {machine.system}, Linux {machine.kernel}, {machine.file_system}, Python {machine.python}.",
            f"- {tools}.",
            *(f"- `{name}` failed: {cause.splitlines()[0]}" for name, cause in self.failures.items()),
        ]
        return "".join(f"{line}\n" for line in lines)

    def to_json(self) -> dict[str, Any]:
        return {
            "machine": self.machine._asdict(),
            "versions": self.versions,
            "rows": {name: _fields(name, result) for name, result in self.results.items()},
            "failures": self.failures,
        }


def around_results(page: Path) -> tuple[str, str]:
    """The page's text before its results, and after them."""
    before, start, rest = page.read_text().partition(_START)
    _, end, after = rest.partition(_END)
    if not end:
        raise BenchmarkError(f"{page} has no place for results", f"add {_START.strip()} and {_END.strip()}")
    return before + start, end + after


def _is_met(name: str, result: Comparison) -> bool | None:
    target = ROWS[name].at_most
    return None if target is None else result.ratio <= target


def _cells(name: str, result: Comparison) -> tuple[str, ...]:
    return (
        f"`{name}`",
        ROWS[name].work,
        str(len(result.ours.samples)),
        str(result.ours),
        f"{result.reference.label}: {result.reference}",
        f"{result.ratio:#.3g}",
        f"{ROWS[name].at_most:g}" if ROWS[name].at_most else "",
        {True: "met", False: "**missed**", None: "none"}[_is_met(name, result)],
        ", ".join(f"{other.label}: {other}" for other in result.others),
    )


def _fields(name: str, result: Comparison) -> dict[str, Any]:
    def plain(figure: Figure) -> dict[str, Any]:
        return {**figure._asdict(), "median": figure.median}

    return {
        "work": ROWS[name].work,
        "ours": plain(result.ours),
        "reference": plain(result.reference),
        "others": [plain(other) for other in result.others],
        "ratio": result.ratio,
        "at_most": ROWS[name].at_most,
        "met": _is_met(name, result),
    }
