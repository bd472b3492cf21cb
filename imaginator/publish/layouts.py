"""The conventions for publishing. Each is a module with those of the four functions below that it can do.

Its `CHOICES` maps the name of a function to the fields of `Choices` that it takes. Others are refused here.
With `JOINS_STREAMS`, it makes one release of the images of several streams.

A release appears whole or not at all, and a name that stands for one release never changes its bytes.
Publishing again finishes an interrupted run, and otherwise changes nothing. Each result is yielded once it
is true, so those before an error are known.
"""

import importlib
from collections.abc import Iterator
from types import ModuleType
from typing import Any

from imaginator.errors import UsageError
from imaginator.manifest.publish_layouts import LAYOUTS
from imaginator.publish.request import (
    NO_CHOICES,
    FoundRelease,
    PublishFailure,
    PublishRequest,
    Release,
    Retirement,
)

_OPERATIONS = ("publish", "resolve", "promote", "prune")
_ODD_FLAGS = {"regions": "--region", "release_class": "--class"}


def publish(request: PublishRequest) -> Iterator[Release | PublishFailure]:
    return _run("publish", request)


def resolve(request: PublishRequest, name: str) -> Iterator[FoundRelease | PublishFailure]:
    """A layout raises a `PublishError` where nothing matches. `name` is empty if the user gave none."""
    return _run("resolve", request, name)


def promote(request: PublishRequest, name: str, to: str) -> Iterator[Release | PublishFailure]:
    """`to` is a channel or a class."""
    return _run("promote", request, name, to)


def prune(request: PublishRequest) -> Iterator[Retirement | PublishFailure]:
    return _run("prune", request)


def joins_streams(layout: str) -> bool:
    return getattr(_module(layout), "JOINS_STREAMS", False)


def _module(layout: str) -> ModuleType:
    if layout not in LAYOUTS:
        raise UsageError(f'"{layout}" is not a layout', hint=f"the layouts are {', '.join(LAYOUTS)}")
    return importlib.import_module(f"imaginator.publish.{layout}.releases")


def _run(operation: str, request: PublishRequest, *arguments: str) -> Iterator[Any]:
    layout = request.target.layout
    module = _module(layout)
    if not hasattr(module, operation):
        offered = ", ".join(each for each in _OPERATIONS if hasattr(module, each))
        raise UsageError(f"the layout {layout} has no {operation}", hint=f"it has {offered}")
    taken = getattr(module, "CHOICES", {}).get(operation, ())
    for choice, value in request.choices._asdict().items():
        if value != getattr(NO_CHOICES, choice) and choice not in taken:
            hint = f"it takes {', '.join(map(_flag, taken))}" if taken else "leave it out"
            raise UsageError(f"{operation} does not take {_flag(choice)} for the layout {layout}", hint)
    yield from getattr(module, operation)(request, *arguments)


def _flag(choice: str) -> str:
    return _ODD_FLAGS.get(choice, f"--{choice.replace('_', '-')}")
