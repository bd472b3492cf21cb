"""What a run is asked to do, and what it found and did."""

import contextlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, NamedTuple

from imaginator.patch.errors import Refusal
from imaginator.progress import Notice, Progress

if TYPE_CHECKING:
    from imaginator.image.comparison import FileDifference
    from imaginator.patch.apply.triggers import Restart


class PatchRequest(NamedTuple):
    root: Path
    image: str | None
    """None rolls back."""
    pull_from: str | None = None
    dry_run: bool = False
    force: bool = False
    allow_disruption: bool = False
    trust: Sequence[Path] = ()
    """Public keys. With any, only what one of them has signed is taken from `pull_from`."""


class PatchReport(NamedTuple):
    root: Path
    image: str
    old_image: str | None
    """The one that the root had when the run began."""
    previous_image: str | None
    """The one that a rollback leads to once the root has `image`."""
    changes: Sequence["FileDifference"] = ()
    left_alone: Mapping[bytes, str] = MappingProxyType({})
    fetch_files: int = 0
    fetch_bytes: int = 0
    received_bytes: int = 0
    restarts: Sequence["Restart"] = ()
    reboot: bool = False
    unfinished: bool = False
    """An earlier run left work to do."""
    refusals: Sequence[Refusal] = ()
    failures: Sequence[str] = ()
    applied: bool = False
    service_actions: Sequence[tuple[str, str]] = ()
    """Those that succeeded, in order: each a service and `stop`, `start` or `reload`."""
    rebooted: bool = False
    quarantined: Sequence[bytes] = ()
    """What the changes remove or overwrite though no image brought it."""
    quarantine: bytes | None = None
    """The folder of the root that now holds it."""
    unit_actions: Sequence[str] = ()
    outdated_units: Sequence[str] = ()
    """Both as in `UnitPlan`."""
    new_kernel: str = ""
    """The version that waits for a reboot."""
    unhealthy: Sequence[str] = ()
    """Those of the failures that call for a rollback."""
    rolled_back_to: str | None = None

    @property
    def needs_reboot(self) -> bool:
        return (
            bool(self.new_kernel or (self.outdated_units and not self.rolled_back_to)) and not self.rebooted
        )

    @property
    def has_drift(self) -> bool:
        return bool(self.changes or self.unfinished or self.refusals)

    def to_json(self) -> dict[str, Any]:
        from imaginator.image.browsing import lossless

        keys = ("path", "change", "aspects")
        changes = [change.to_json() for change in self.changes]
        return {
            "root": str(self.root),
            "removed": [lossless(change.path) for change in self.changes if change.new is None],
            "quarantined": [lossless(path) for path in self.quarantined],
            "quarantine": self.quarantine and lossless(self.quarantine),
            "image": self.image,
            "old_image": self.old_image,
            "previous_image": self.previous_image,
            "drift": self.has_drift,
            "changed": self.applied and self.has_drift,
            "unfinished": self.unfinished,
            "changes": [{key: change[key] for key in keys} for change in changes],
            "left_alone": [{"path": lossless(path), "reason": why} for path, why in self.left_alone.items()],
            "fetch_files": self.fetch_files,
            "fetch_bytes": self.fetch_bytes,
            "received_bytes": self.received_bytes,
            "services": [restart.to_json() for restart in self.restarts],
            "service_actions": [{"service": name, "action": action} for name, action in self.service_actions],
            "reboot": self.reboot,
            "rebooted": self.rebooted,
            "units": [
                dict(zip(("action", "unit"), it.split(" ", 1), strict=True)) for it in self.unit_actions
            ],
            "outdated_units": list(self.outdated_units),
            "new_kernel": self.new_kernel or None,
            "needs_reboot": self.needs_reboot,
            "rolled_back_to": self.rolled_back_to,
            "refusals": [refusal._asdict() for refusal in self.refusals],
            "failures": list(self.failures),
        }


def notify(progress: Progress, message: str) -> None:
    """A terminal that has gone, as it may when sshd is stopped, must not keep services from starting."""
    with contextlib.suppress(OSError):
        progress(Notice(message))
