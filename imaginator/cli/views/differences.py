"""Words what differs between two images."""

import json
from collections.abc import Iterable
from typing import Any

from imaginator.image.browsing import kind_name
from imaginator.image.comparison import Difference, FileDifference, Totals
from imaginator.image.entry import Entry
from imaginator.image.paths import shown
from imaginator.patch.apply.triggers import Restart
from imaginator.quoting import printable
from imaginator.units import format_size, iso_time


def totals_line(totals: Totals) -> str:
    growth = totals.new_size - totals.old_size
    change = f"{'-' if growth < 0 else '+'}{format_size(abs(growth))}"
    parts = [f"{format_size(totals.old_size)} → {format_size(totals.new_size)} ({change})"]
    for title, counts in (("packages", totals.packages), ("paths", totals.files)):
        if words := [f"{number} {what}" for what, number in counts.items() if number]:
            parts.append(f"{title} {', '.join(words)}")
    return f"totals: {'; '.join(parts)}"


def item_line(difference: Difference) -> str:
    name, old, new = difference
    if old is None or new is None:
        value = new if old is None else old
        text = f"{'+' if old is None else '-'} {name}" + ("" if value is True else f" {_value(value)}")
    else:
        text = f"~ {name} {_value(old)} → {_value(new)}"
    return printable(text)


def _value(value: Any) -> str:
    if isinstance(value, dict):
        value = {key: member for key, member in value.items() if member and key != "Service"}
    return value if isinstance(value, str) and value else json.dumps(value, ensure_ascii=False)


def file_line(difference: FileDifference) -> str:
    path, old, new, aspects = difference
    if old and new:
        return f"~ {shown(path)}: " + ", ".join(_aspect(aspect, old, new) for aspect in aspects)
    entry = old or new
    assert entry
    ending = "/" if entry.is_directory else f" -> {shown(entry.target)}" if entry.is_symlink else ""
    return f"{'+' if new else '-'} {shown(path)}{ending}"


def _aspect(aspect: str, old: Entry, new: Entry) -> str:
    if aspect == "xattrs":
        names = sorted({name for name, _ in {*old.xattrs} ^ {*new.xattrs}})
        return f"xattrs {' '.join(map(shown, names))}"
    before, after = (_aspects_of(entry)[aspect] for entry in (old, new))
    title = "hard link" if aspect == "link_group" else aspect
    return title if before == after else f"{title} {before} → {after}"


def _aspects_of(entry: Entry) -> dict[str, str]:
    return {
        "type": kind_name(entry),
        "content": format_size(entry.size),
        "target": shown(entry.target),
        "device": "{},{}".format(*entry.device),
        "mode": f"{entry.mode:04o}",
        "owner": f"{entry.uid}:{entry.gid}",
        "link_group": shown(entry.link_group) or "none",
        "mtime": iso_time(entry.mtime),
    }


def service_lines(restarts: Iterable[Restart], reboot: bool) -> list[str]:
    lines = [printable(f"{it.action} {it.service}") + " (high impact)" * it.high_impact for it in restarts]
    return lines + ["reboot the machine"] * reboot


def hunk_lines(hunks: bytes) -> list[str]:
    """Control characters are shown, not dropped: they may be all that changed."""
    return ["\t".join(map(shown, line.split(b"\t"))) for line in hunks.removesuffix(b"\n").split(b"\n")]
