"""Says what the figures were measured on."""

import os
import platform
import re
import time
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple, Self

from scripts.benchmarks.checks import BenchmarkError
from scripts.benchmarks.processes import run

_QUIET_CORES, _QUIET_TRIES = 0.15, 20


class Machine(NamedTuple):
    date: str
    cpu: str
    cores: int
    system: str
    kernel: str
    file_system: str
    python: str
    load: float
    """The load average before the run."""

    @classmethod
    def describe(cls, folder: Path) -> Self:
        model = re.search(r"^Model name:\s*(.+)", run("lscpu").stdout, re.MULTILINE)
        return cls(
            date=datetime.now(UTC).date().isoformat(),
            cpu=model[1] if model else platform.machine(),
            cores=len(os.sched_getaffinity(0)),
            system=platform.freedesktop_os_release()["PRETTY_NAME"],
            kernel=platform.release().partition("-")[0],
            file_system=run("findmnt", "--noheadings", "--output=FSTYPE", "--target", folder).stdout.split()[
                -1
            ],
            python=platform.python_version(),
            load=round(os.getloadavg()[0], 2),
        )


def wait_until_quiet() -> None:
    """Other work slows the sides of a row unequally, and has made ratios look twice as good as they are."""
    for _ in range(_QUIET_TRIES):
        before = _busy_seconds()
        time.sleep(1)
        if (cores := _busy_seconds() - before) <= _QUIET_CORES:
            return
    raise BenchmarkError(
        f"the machine is busy: other work keeps {cores:.1f} cores in use",
        "stop it, or try a row with --even-if-busy",
    )


def _busy_seconds() -> float:
    user, nice, system, _, _, irq, soft_irq, stolen = map(int, Path("/proc/stat").read_text().split()[1:9])
    return (user + nice + system + irq + soft_irq + stolen) / os.sysconf("SC_CLK_TCK")
