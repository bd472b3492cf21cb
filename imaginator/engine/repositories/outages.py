"""For how long each source has not answered, and whether `SourceLag` in the settings allows that."""

import re
from collections.abc import Iterable, Mapping

Outages = Mapping[str, float | None]
"""For each source that is down, when it last answered. None if this cache has never seen it answer."""

_UNNAMED = ""  # An update that failed without naming a source says nothing about any of them.


def outages_after(failing: Iterable[str], before: Outages, fetched_before: float | None) -> Outages:
    """After an update that failed. The other two are of the update before it, if there was one."""
    # apt names a source by its URL, and then by whichever of its files it could not fetch.
    sources = [name.split()[0] for name in failing]
    last_good = before.get(_UNNAMED, fetched_before)
    if not sources:
        return {_UNNAMED: last_good, **before}
    return {source: before.get(source, last_good) for source in sources}


def may_lag(outages: Outages, allowed: Mapping[str, float], now: float) -> bool:
    """`allowed` has seconds for the start of a URL, a host, or the id of a dnf repository."""
    return bool(outages) and all(
        since is not None and any(_names(it, source) and now - since <= allowed[it] for it in allowed)
        for source, since in outages.items()
    )


def _names(written: str, source: str) -> bool:
    start, whole = (re.sub(r"^[\w+]+://([^/]*@)?", "", it).rstrip("/") + "/" for it in (written, source))
    return source != _UNNAMED and whole.startswith(start)
