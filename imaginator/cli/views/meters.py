"""Shows the progress of work on a store or a remote: as bars, as plain lines, or as JSON."""

import contextlib
import threading
import time
from collections.abc import Iterator

from imaginator.cli.views.text import can_redraw, harmless, say
from imaginator.progress import Advanced, Notice, Progress
from imaginator.units import format_size

_SECONDS_BETWEEN_LINES = 5.0


@contextlib.contextmanager
def open_meters(*, as_json: bool) -> Iterator[Progress]:
    if as_json:
        yield _json_lines()
    elif can_redraw():
        with _bars() as progress:
            yield progress
    else:
        yield _PlainLines()


class _PlainLines:
    def __init__(self) -> None:
        self._said: dict[str, float] = {}

    def __call__(self, event: Advanced | Notice) -> None:
        if isinstance(event, Notice):
            say(event.message)
        elif (
            event.done in (0, event.total)
            or time.monotonic() - self._said[event.task] > _SECONDS_BETWEEN_LINES
        ):
            self._said[event.task] = time.monotonic()
            say(f"{event.task}: {format_size(event.done)} of {format_size(event.total)}")


def _json_lines() -> Progress:
    from imaginator.cli.views.json_events import json_logger

    logger = json_logger()
    return lambda event: logger.info("notice" if isinstance(event, Notice) else "advanced", **event._asdict())


@contextlib.contextmanager
def _bars() -> Iterator[Progress]:
    from rich import console, progress

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.DownloadColumn(),
        progress.TransferSpeedColumn(),
    )
    tasks: dict[str, progress.TaskID] = {}
    drawing = threading.Lock()
    terminal = console.Console(stderr=True, markup=False, highlight=False, emoji=False)
    with progress.Progress(*columns, console=terminal, transient=True, redirect_stdout=False) as bars:

        def show(event: Advanced | Notice) -> None:
            with drawing:
                if isinstance(event, Notice):
                    terminal.print(harmless(event.message))
                    return
                if event.task not in tasks:
                    tasks[event.task] = bars.add_task(harmless(event.task), total=event.total)
                bars.update(tasks[event.task], completed=event.done, total=event.total)

        yield show
