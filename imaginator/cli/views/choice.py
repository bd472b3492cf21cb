"""Picks the view of a build that suits where stderr goes."""

import contextlib
from collections.abc import Iterator

from imaginator.cli.views.plain import PlainView, Verbosity
from imaginator.cli.views.text import can_redraw
from imaginator.engine.progress import events


@contextlib.contextmanager
def open_view(verbosity: Verbosity, *, as_json: bool, live: bool = True) -> Iterator[events.Listener]:
    if as_json:
        from imaginator.cli.views.json_events import JsonView

        yield JsonView()
    elif live and verbosity is Verbosity.STEPS and can_redraw():
        from imaginator.cli.views.live import LiveView

        with contextlib.closing(LiveView()) as view:
            yield view
    else:
        yield PlainView(verbosity)
