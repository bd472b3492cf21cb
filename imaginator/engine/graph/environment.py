"""The variables that a stream's files expand and its steps see."""

import os
from collections.abc import Mapping

from imaginator.manifest.model import Stream
from imaginator.manifest.variables import expand, name_variables
from imaginator.sandbox.command import SYSTEM_PATH

_PROXY_VARIABLES = ("http_proxy", "https_proxy", "ftp_proxy", "all_proxy", "no_proxy")


def stream_variables(stream: Stream, arch: str, requested: Mapping[str, str]) -> dict[str, str]:
    given = {"ARCH": arch, **name_variables(stream.stream)}
    # As in the Go imaginator, a stream's own variables can be made from its name.
    own = {k: expand(v, given) if "IMAGE_STREAM" in v else v for k, v in stream.variables.items()}
    return {**given, **own, **requested}


def step_environment(variables: Mapping[str, str], source_date_epoch: int | None) -> dict[str, str]:
    """All of this is part of a step's key."""
    environment = {"HOME": "/", "LOGNAME": "root", "PATH": SYSTEM_PATH, "USER": "root"}
    if source_date_epoch is not None:
        environment["SOURCE_DATE_EPOCH"] = str(source_date_epoch)
    return environment | dict(variables)


def proxy_variables() -> dict[str, str]:
    """They say how to reach the network and not what comes from it, so they are in no key."""
    names = (*_PROXY_VARIABLES, *map(str.upper, _PROXY_VARIABLES))
    return {name: os.environ[name] for name in names if name in os.environ}
