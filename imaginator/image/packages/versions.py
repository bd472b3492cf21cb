"""The order of package versions, as dpkg, rpm, pip and npm have it."""

import functools
import re
from collections.abc import Callable, Iterable

from imaginator.errors import UsageError

Order = Callable[[str, str], int | None]
"""Negative if the first version is the older, zero if they are equal, None if one is not of this kind."""

_EPOCH = "[0-9]+:"
_DPKG_VERSION = re.compile(r"(?:([0-9]+):|(?!.*:))([A-Za-z0-9.+:~-]+?)(?:-([A-Za-z0-9.+~]+))?")
_DPKG_RUN = re.compile("([^0-9]*)0*([0-9]*)")
# A tilde sorts before the end of the text, letters after it, and other characters last.
_DPKG_WEIGHTS = str.maketrans("~+-.:", "\0{|}~")
_RPM_FILE_ENDING = r"\.(x86_64|aarch64|i686|ppc64le|s390x|riscv64|noarch|src)(\.rpm)?$"


def dpkg_order(left: str, right: str) -> int | None:
    """By Debian Policy 5.6.12: the epoch decides, then the upstream version, then the revision."""
    first, second = dpkg_key(left), dpkg_key(right)
    return None if first is None or second is None else (first > second) - (first < second)


@functools.lru_cache(1 << 16)
def dpkg_key(version: str) -> str | None:
    """Text that sorts as the version does. An audit compares each version with many others."""
    if (parts := _DPKG_VERSION.fullmatch(version)) is None:
        return None
    return "".join([_run_key(run) for part in parts.groups("0") for run in _DPKG_RUN.findall(part)])


@functools.lru_cache(4096)
def _run_key(run: tuple[str, str]) -> str:
    text, number = run
    return f"{text.translate(_DPKG_WEIGHTS)}\1{len(number):09}{number}"


def rpm_order(left: str, right: str) -> int:
    from rpm_version import evr_compare

    # To rpm, whatever is not ASCII only separates.
    left, right = (version.encode("ascii", "replace").decode() for version in (left, right))
    # rpm puts no release before every release; the library puts it after one that starts with a tilde.
    if ("-" in left) != ("-" in right):
        return int(evr_compare(left.rsplit("-", 1)[0], right.rsplit("-", 1)[0])) or (1 if "-" in left else -1)
    return int(evr_compare(left, right))


def python_order(left: str, right: str) -> int | None:
    from packaging.version import Version

    try:
        first, second = Version(left), Version(right)
    except ValueError:
        return None
    return (first > second) - (first < second)


def npm_order(left: str, right: str) -> int | None:
    from semver import Version

    try:
        first, second = (
            Version.parse(it.lstrip("v="), optional_minor_and_patch=True) for it in (left, right)
        )
    except ValueError:
        return None
    return first.compare(second)


def order_for(package_type: str) -> Order:
    """By the type of a package URL. Any other gets dpkg's."""
    orders: dict[str, Order] = {"rpm": rpm_order, "pypi": python_order, "npm": npm_order}
    return orders.get(package_type, dpkg_order)


def newest_of(versions: Iterable[str], order: Order) -> str | None:
    def compare(left: str, right: str) -> int:
        return order(left, right) or 0

    return max(versions, key=functools.cmp_to_key(compare), default=None)


def parse_bound(text: str) -> str:
    """A version as an advisory gives it. Those of rpm distributions end in an architecture."""
    bound = re.sub(_RPM_FILE_ENDING, "", text.strip())
    if not re.fullmatch(f"(?:{_EPOCH})?[0-9][A-Za-z0-9.+~^_-]{{0,200}}(?<!-)", bound):
        raise UsageError(
            f"{text!r} is not a version", hint="start with a digit, as in 3.0.18 or 1:9.2p1-2+deb12u3"
        )
    return bound


def is_below(installed: str, bound: str, order: Order) -> bool | None:
    """An epoch or a revision that `bound` leaves out is not compared: upstream advisories have neither."""
    if not re.match(_EPOCH, bound):
        installed = re.sub(f"^{_EPOCH}", "", installed)
    # To pip and npm, a hyphen starts a pre-release.
    if "-" not in bound and order in (dpkg_order, rpm_order):
        installed = installed.rsplit("-", 1)[0]
    result = order(installed, bound)
    return None if result is None else result < 0
