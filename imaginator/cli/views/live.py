"""For a terminal: running streams redraw in place with their steps and times."""

import threading
import time

from rich.console import Console, Group
from rich.live import Live
from rich.table import Table
from rich.text import Text

from imaginator.cli.views import sentences
from imaginator.cli.views.text import harmless
from imaginator.engine.progress import events
from imaginator.units import format_duration

_SPINNER = "⠋⠙⠹⠸⠼⠴⠦⠧⠇⠏"
_MARKS = {
    events.Status.BUILT: ("✓", "green"),
    events.Status.CONFIRMED: ("✓", "green"),
    events.Status.UNCONFIRMED: ("?", "yellow"),
    events.Status.PULLED: ("✓", "green"),
    events.Status.CURRENT: ("✓", "dim"),
    events.Status.FAILED: ("✗", "red"),
    events.Status.SKIPPED: ("-", "yellow"),
}
Row = tuple[Text, str]


class _Progress:
    """One running stream."""

    def __init__(self, reason: str) -> None:
        self.reason = reason
        self.started = self.step_started = time.monotonic()
        self.done: list[Row] = []
        self.step: events.StepStarted | None = None
        self.last_line = ""


class LiveView:
    def __init__(self) -> None:
        self._console = Console(stderr=True, highlight=False, markup=False, emoji=False)
        self._running: dict[str, _Progress] = {}
        self._unfinished = 0
        self._lock = threading.Lock()
        self._live = Live(
            console=self._console, get_renderable=self._render, transient=True, refresh_per_second=8
        )

    def close(self) -> None:
        self._live.stop()

    def __call__(self, event: events.Event) -> None:
        # Printing waits for a redraw, which takes the lock.
        with self._lock:
            finished = self._apply(event)
        for text in finished:
            self._console.print(text, soft_wrap=isinstance(text, Text))
        if self._running:
            self._live.start()

    def _apply(self, event: events.Event) -> list[Text | Table]:
        """Returns what is now final."""
        match event:
            case events.RunStarted(streams):
                self._unfinished = len(streams)
            case events.ProblemFound(problem, stream):
                return [_text(f"{stream}: {problem}" if stream else str(problem), "yellow")]
            case events.StreamWaiting(stream):
                self._running[stream] = _Progress("waiting for another build of it")
            case events.StreamStarted(stream, reason):
                self._running[stream] = _Progress(reason)
            case events.StepStarted(stream):
                progress = self._running[stream]
                progress.step, progress.step_started, progress.last_line = event, time.monotonic(), ""
            case events.StepOutput(stream, _, line) if line.strip():
                self._running[stream].last_line = line
            case events.StepFinished(stream, step, seconds, reused, replayed):
                progress = self._running[stream]
                note = (
                    "replayed"
                    if replayed
                    else "reused"
                    if reused
                    else progress.step.reason
                    if progress.step
                    else ""
                )
                row = _row("  ", step, note, "dim" if reused else "")
                progress.done.append((row, format_duration(seconds) if progress.step else ""))
                progress.step = None
            case events.StreamFinished():
                return self._finish(event)
            case events.RunFinished():
                return [_text("\n".join(sentences.summary(event)), "bold" if event.succeeded else "bold red")]
        return []

    def _finish(self, result: events.StreamFinished) -> list[Text | Table]:
        self._unfinished -= 1
        progress = self._running.pop(result.stream, None)
        mark, colour = _MARKS[result.status]
        heading = Text.assemble(
            (f"{mark} ", colour), _text(result.stream, "bold"), " ", _text(sentences.outcome(result))
        )
        steps = [self._table(progress.done)] if progress and progress.done else []
        details = [
            _text(f"  {line}", "red" if line.startswith("error") else "")
            for line in sentences.details(result)
        ]
        return [heading, *steps, *details]

    def _render(self) -> Group:
        with self._lock:
            now, rows = time.monotonic(), []
            spinner = _SPINNER[int(now * 8) % len(_SPINNER)]
            room = max(0, (self._console.height - 2) // max(1, len(self._running)) - 3)
            for stream, progress in self._running.items():
                rows.append(
                    (
                        _row(f"{spinner} ", stream, progress.reason, "bold"),
                        format_duration(now - progress.started),
                    )
                )
                rows += progress.done[max(0, len(progress.done) - room) :]
                if step := progress.step:
                    rows.append(
                        (
                            _row("  ", step.step, step.reason, "cyan"),
                            format_duration(now - progress.step_started),
                        )
                    )
                    rows.append((_text(f"    {progress.last_line.expandtabs()}", "dim"), ""))
            if queued := self._unfinished - len(self._running):
                rows.append((Text(f"  {queued} more to come", "dim"), ""))
            return Group(self._table(rows))

    def _table(self, rows: list[Row]) -> Table:
        table = Table.grid(padding=(0, 1))
        table.add_column(width=max(10, min(self._console.width, 100) - 9), no_wrap=True, overflow="ellipsis")
        table.add_column(width=7, justify="right")
        for row in rows:
            table.add_row(*row)
        return table


def _text(text: str, style: str = "") -> Text:
    return Text(harmless(text), style)


def _row(prefix: str, subject: str, note: str, style: str) -> Text:
    return Text.assemble(prefix, _text(subject, style), "  ", _text(note, "dim"))
