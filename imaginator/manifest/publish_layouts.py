"""The table of publishing layouts. It is here since settings are checked without `publish/`."""

import re
from collections.abc import Callable
from typing import Any

from imaginator.errors import UsageError
from imaginator.manifest.names import closest, did_you_mean
from imaginator.quoting import quoted
from imaginator.units import parse_duration

_PATTERN_VARIABLES = (
    *("IMAGE_STREAM", "IMAGE_STREAM_DIRECTORY_NAME", "IMAGE_STREAM_LEAF_NAME"),
    *("ARCH", "TIME", "DATE", "COMMIT", "BRANCH"),
)


def check_storage_url(url: str) -> None:
    # A mistyped URL, or scp's host:/path, would make a folder of that name.
    if not re.match("(?i)(s3|file)://", url) and re.match(r"(?i)[\w.@+-]+:/|s3:", url):
        raise UsageError(
            "it is neither a directory nor an S3 prefix", "write /srv/images or s3://bucket/prefix"
        )


def _check_registry(url: str) -> None:
    from imaginator.manifest.bootstrap.registry_names import registry_address

    if registry_address(url).tag:
        raise UsageError(f"{quoted(url)} has a tag", "list it under Tags")


def _check_patterns(*patterns: str) -> None:
    from imaginator.manifest.variables import names_in

    for name in (name for pattern in patterns for name in names_in(pattern)):
        if name not in _PATTERN_VARIABLES:
            hint = did_you_mean(closest(name, _PATTERN_VARIABLES)) or f"use {', '.join(_PATTERN_VARIABLES)}"
            raise UsageError(f"there is no variable {quoted(name)} here", hint)


LAYOUTS: dict[str, dict[str, Callable[[Any], object]]] = {
    "gardenlinux": {"Url": check_storage_url},
    "glance": {},
    "metal": {"Url": check_storage_url, "UsagePeriod": parse_duration},
    "oci": {
        "Url": _check_registry,
        "Repository": _check_patterns,
        "Tags": lambda tags: _check_patterns(*tags),
    },
    "ubuntu": {"Url": check_storage_url},
}
"""Each has the module `publish/NAME/releases.py`, and its keys in `manifest/schemas/target-NAME.json`.

Its line names the checks of those keys that a schema cannot make.
"""
