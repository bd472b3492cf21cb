import json
import typing

import pytest

from imaginator.engine.progress import events
from imaginator.engine.progress.event_json import decode_event, encode_event
from imaginator.errors import Location, Problem

FAILURE = events.Failure("it failed", "try again", "scripts/10-x", ("a", "b"))
BUILT = events.StreamFinished(
    "app", events.Status.BUILT, 1.5, "app/2026-01-01:00:00:00", (events.PackageChange("jq", None, "1.6"),)
)
EVENTS = [
    events.RunStarted(("base", "app")),
    events.ProblemFound(Problem(Location("manifest", 3), "odd", "look", warning=True), "app"),
    events.ProblemFound(Problem(None, "wrong")),
    events.StreamWaiting("app"),
    events.StreamStarted("app", "it has no image"),
    events.StepStarted("app", "files", "they changed"),
    events.StepOutput("app", "files", "\x1b[1m\udcff"),
    events.StepFinished("app", "files", 0.25, reused=True),
    events.ShellOpening("app", FAILURE),
    BUILT,
    events.RunFinished((BUILT, events.StreamFinished("db", events.Status.FAILED, failure=FAILURE)), 2.0),
]


@pytest.mark.parametrize("event", EVENTS, ids=lambda event: type(event).__name__)
def test_an_event_survives_json(event):
    assert repr(decode_event(json.loads(json.dumps(encode_event(event))))) == repr(event)


def test_every_kind_of_event_is_tried():
    assert {type(event) for event in EVENTS} == set(typing.get_args(events.Event))


def test_what_a_later_release_adds_is_passed_over():
    assert decode_event({"event": "stream_dreaming"}) is None
    assert decode_event(encode_event(BUILT) | {"colour": "red"}) == BUILT
