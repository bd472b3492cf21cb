"""The ids of releases, and their folders."""

import datetime
import re
from typing import NamedTuple

from imaginator.errors import UsageError
from imaginator.quoting import quoted

IMAGE, PACKAGES, CHECKSUM = FILES = ("img.tar.lz4", "packages.txt", "img.tar.lz4.md5")
"""In the order of their writing. metal-hammer takes no image without its checksum."""

_OS = r"[A-Za-z0-9][A-Za-z0-9._-]*"
_NUMBER = "[0-9]{1,6}"  # Shorter than a date, so that debian-12.20240101 is no major.minor.
_LONGEST_SLUG = 63


class Id(NamedTuple):
    os: str
    version: str
    """major.minor, as it was spelt."""
    patch: datetime.date | None = None
    """None stands for the newest."""

    def __str__(self) -> str:
        return f"{self.os}-{self.version}" + (f".{_digits(self.patch)}" if self.patch else "")

    @property
    def series(self) -> tuple[str, int, int]:
        """What all the patches of one major.minor share, however it is spelt."""
        major, minor = self.version.split(".")
        return self.os, int(major), int(minor)


class ReleaseFolder(NamedTuple):
    """Where a release is."""

    branch: str
    """A slug. Empty for the default branch."""
    os: str
    version: str
    patch: datetime.date

    @property
    def id(self) -> Id:
        return Id(self.os, self.version, self.patch)

    @property
    def folder(self) -> str:
        return "/".join(filter(None, (self.branch, self.os, self.version, _digits(self.patch))))


def parse_id(text: str) -> Id:
    """It splits at its last hyphen, so the name of an OS may hold others."""
    match = re.fullmatch(rf"({_OS})-({_NUMBER})(?:\.({_NUMBER})(?:\.([0-9]{{8}}))?)?", text)
    if not match or (match[4] and not _date(match[4])):
        hint = "write it as ubuntu-19.10, or in full as ubuntu-19.10.20191018"
        raise UsageError(f"{quoted(text)} is not the name of a release", hint)
    return Id(match[1], f"{match[2]}.{match[3] or 0}", _date(match[4]) if match[4] else None)


def parse_folder(folder: str) -> ReleaseFolder | None:
    match = re.fullmatch(rf"(?:([a-z0-9-]+)/)?({_OS})/({_NUMBER}\.{_NUMBER})/([0-9]{{8}})", folder)
    patch = _date(match[4]) if match else None
    return ReleaseFolder(match[1] or "", match[2], match[3], patch) if match and patch else None


def major_minor(version: str) -> str | None:
    """`12` gives 12.0, and `3.19.1` gives 3.19."""
    match = re.fullmatch(rf"({_NUMBER})(?:\.({_NUMBER})(?:\.[0-9]+)*)?", version)
    return f"{match[1]}.{match[2] or 0}" if match else None


def slug(branch: str) -> str:
    """As GitLab makes CI_COMMIT_REF_SLUG: each other character gives a hyphen of its own."""
    return re.sub("[^a-z0-9]", "-", branch.lower())[:_LONGEST_SLUG].strip("-")


def checksum_line(md5: str) -> bytes:
    return f"{md5}  {IMAGE}\n".encode()


def _digits(date: datetime.date) -> str:
    return date.isoformat().replace("-", "")


def _date(digits: str) -> datetime.date | None:
    try:
        return datetime.date.fromisoformat(digits)
    except ValueError:
        return None
