"""A machine's part in a fleet: its id, and what it asks of the server that it follows and tells it."""

import contextlib
import os

from blake3 import blake3

from imaginator.errors import ImaginatorError
from imaginator.filesystem.reading import read_chunks
from imaginator.patch.errors import Refusal
from imaginator.patch.report import PatchReport, notify
from imaginator.patch.root import PatchRoot
from imaginator.patch.settings import PatchSettings
from imaginator.progress import Progress

_MAX_TEXT = 1000


def machine_id(root: PatchRoot, settings: PatchSettings) -> str:
    return id_of_secret(_secret(root, settings))


def id_of_secret(secret: str) -> str:
    """Ids are shown to every reader, so a machine proves its own with the secret that gives it."""
    return blake3(secret.encode(), derive_key_context="imaginator machine id 1").hexdigest(16)


def _secret(root: PatchRoot, settings: PatchSettings) -> str:
    """A hash, since /etc/machine-id is not meant to leave its machine."""
    own = b""
    with contextlib.suppress(OSError), root.place(b"/etc/machine-id") as place:
        own = next(read_chunks(place), b"").strip()
    if own in (b"", b"uninitialized"):
        own = os.fsencode(f"{settings.hostname or os.uname().nodename} {root.path}")
    return blake3(own, derive_key_context="imaginator machine 1").hexdigest(16)


class FleetServer:
    def __init__(
        self, url: str, follows: str, root: PatchRoot, settings: PatchSettings, progress: Progress
    ) -> None:
        from imaginator.store.remotes.backends.connection import ServerConnection

        self._connection, self._progress = ServerConnection(url), progress
        self._turn: PatchReport | None = None
        hostname = settings.hostname or os.uname().nodename
        self._identity = {"secret": _secret(root, settings), "hostname": _text(hostname), "follows": follows}

    def refusal_of_turn(self, report: PatchReport) -> Refusal | None:
        answer = self._post("turns", wanted=report.image, image=report.old_image)
        if answer is None or answer.get("granted") is True:
            self._turn = report
            return None
        return Refusal(f"the server says to wait: {answer.get('reason')}", "the next run asks again")

    def tell(self, report: PatchReport, image: str | None, is_dry_run: bool) -> None:
        """`image` is the one that the root has now."""
        reasons = [*report.failures, *(refusal.message for refusal in report.refusals)]
        self._tell(
            wanted=report.image,
            image=image,
            result=_result(report, is_dry_run),
            drift=0 if report.applied else len(report.changes),
            message=_text("; ".join(reasons)),
            needs_reboot=report.needs_reboot and not is_dry_run,
        )

    def tell_error(self, error: BaseException) -> None:
        """It gives back a turn. The image is not at fault for a full disk or a lost connection."""
        if turn := self._turn:
            message = error.message if isinstance(error, ImaginatorError) else str(error)
            self._tell(wanted=turn.image, image=turn.old_image, result="refused", message=_text(message))

    def _tell(self, **fields: object) -> None:
        try:
            self._post("reports", **fields)
        except ImaginatorError as error:
            notify(self._progress, f"warning: cannot report to the server: {error.message}")

    def _post(self, topic: str, **fields: object) -> dict[str, object] | None:
        """None from a server that keeps no fleet, or to a token that is not a machine's."""
        from imaginator.store.remotes.backends.connection import RefusedError

        try:
            answer = self._connection.request(
                "POST", f"/api/v1/machines/{topic}", json=self._identity | fields
            )
        except RefusedError as error:
            if error.status not in (403, 404, 405):
                raise
            if error.status == 403 and topic == "reports":
                notify(self._progress, f"warning: this machine is not part of the fleet: {error.message}")
            return None
        with self._connection.reading():
            return dict(answer.json()) if answer.content else {}


def _result(report: PatchReport, is_dry_run: bool) -> str:
    if report.rolled_back_to:
        return "rolled back"
    if report.refusals or report.failures:
        return "refused" if report.refusals else "failed"
    if not report.has_drift:
        return "current"
    return "drifted" if is_dry_run else "rebooting" if report.rebooted else "patched"


def _text(text: str) -> str:
    return text.encode(errors="replace").decode()[:_MAX_TEXT]
