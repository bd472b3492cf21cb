"""Which services a set of changes restarts, and in what order."""

from collections.abc import Collection, Iterable, Sequence
from typing import Any, Literal, NamedTuple

from imaginator.image.comparison import FileDifference
from imaginator.image.filter import INVERT, PathFilter
from imaginator.image.patching import Trigger, merge_triggers
from imaginator.image.record import Record
from imaginator.image.tree import Tree
from imaginator.store.names import precedes

REBOOT = "reboot"
# `subd` is the Go system's agent, whose work `patch` does.
_NOT_SERVICES = ("", REBOOT, "subd")


class Restart(NamedTuple):
    service: str
    action: Literal["restart", "reload", "stop"]
    high_impact: bool
    retired: bool
    """The new image has no trigger for it, so it may well be gone."""

    def to_json(self) -> dict[str, Any]:
        return {"service": self.service, "action": self.action, "high_impact": self.high_impact}


def fired_triggers(old: Iterable[Record], new: Record, changed: Collection[bytes]) -> tuple[Trigger, ...]:
    """Only the images that are left know what to stop of a service that goes. Only the new one reboots."""
    earlier = [trigger._replace(do_reboot=False) for record in old for trigger in record.triggers]
    later = [each._replace(do_reboot=True) if each.service == REBOOT else each for each in new.triggers]
    return merge_triggers(trigger for trigger in (*earlier, *later) if _matches(trigger, changed))


def changed_paths(changes: Iterable[FileDifference]) -> list[bytes]:
    """A new mtime alone restarts nothing."""
    return [change.path for change in changes if change.aspects != ("mtime",)]


def in_order(triggers: Iterable[Trigger]) -> list[Trigger]:
    from imaginator.manifest.stream.scripts import version_key

    return sorted(triggers, key=lambda each: version_key(each.sort_name))


def restarts_for(fired: Sequence[Trigger], new: Record, tree: Tree) -> list[Restart]:
    """One for each service. A restart makes a reload needless."""
    if not fired:
        return []
    restarted = {trigger.service for trigger in fired if not trigger.do_reload}
    high_impact = {trigger.service for trigger in fired if trigger.high_impact}
    current = {trigger.service for trigger in new.triggers}
    restarts = []
    for trigger in in_order(merge_triggers(fired)):
        name = trigger.service
        if name in _NOT_SERVICES or (trigger.do_reload and name in restarted):
            continue
        restart = Restart(
            name, "reload" if trigger.do_reload else "restart", name in high_impact, name not in current
        )
        if restart.retired and not trigger.do_reload:
            files = (path for path, entry in tree.walk() if not entry.is_directory)
            restart = restart if _matches(trigger, files) else restart._replace(action="stop")
        restarts.append(restart)
    return restarts


def fired_by_move(
    old: Record, new: Record, tree: Tree, files: Iterable[FileDifference]
) -> tuple[Trigger, ...]:
    """For a machine that has no drift. A computed file counts if its source changes."""
    ignored = PathFilter(new.filter or ())
    deletes = new.filter is not None or precedes(new.name, old.name)
    changed = changed_paths(file for file in files if file.new or deletes)
    for file in {*old.computed_files} ^ {*new.computed_files}:
        if tree.get(path := tree.resolve(file.filename.encode(), follow_last=False)):
            changed.append(path)
    return fired_triggers([old], new, [path for path in changed if not ignored.covers(path)])


def _matches(trigger: Trigger, changed: Iterable[bytes]) -> bool:
    return any(map(PathFilter(line for line in trigger.match_lines if line != INVERT).matches, changed))
