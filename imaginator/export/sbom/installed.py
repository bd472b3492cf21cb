"""A package, as its packager's database describes it."""

from typing import NamedTuple

LANGUAGE_TYPES = ("npm", "pypi")


class Installed(NamedTuple):
    """What is not known is empty."""

    type: str
    """That of its package URL."""
    name: str
    version: str
    """In full: `[epoch:]version[-release]`."""
    arch: str = ""
    source_name: str = ""
    source_version: str = ""
    supplier: str = ""
    module: str = ""
    """The label of the dnf module that it is part of."""
    path: str = ""
    """Where a Python or npm package is."""
    of_system: bool = False
    """A Python or npm package that is part of one of the distribution's, whose version tells of its fixes."""

    @property
    def source_rpm(self) -> str:
        return self.source_name and f"{self.source_name}-{split_epoch(self.source_version)[1]}.src.rpm"


def split_epoch(version: str) -> tuple[str, str]:
    epoch, colon, rest = version.partition(":")
    return (epoch, rest) if colon and epoch.isascii() and epoch.isdigit() else ("", version)
