"""The machines that follow this server: what each last reported, and whose turn it is to change."""

import contextlib
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field, ValidationError

from imaginator.filesystem.atomic_file import replacing
from imaginator.patch.fleet import id_of_secret
from imaginator.server.builds import Value
from imaginator.store.journals.following import parse_reference
from imaginator.store.store import Store

TURN_SECONDS = 1800
"""After this long without a report, a machine has failed."""
_Hex = Annotated[str, Field(pattern=r"^[0-9a-f]{32}$")]
_Text = Annotated[str, Field(max_length=1000)]


class MachineFacts(Value):
    hostname: _Text
    """Only for people to read: it need not be unique."""
    follows: _Text
    """The stream, channel or image that it was asked to take."""
    wanted: _Text
    """The image that this gave."""
    image: _Text | None = None
    """The one that it has."""


class TurnRequest(MachineFacts):
    secret: _Hex = Field(exclude=True, repr=False)
    """Only the machine knows it. Its id is a hash of this."""

    @property
    def id(self) -> str:
        return id_of_secret(self.secret)


class MachineReport(TurnRequest):
    result: Literal["current", "drifted", "patched", "rebooting", "refused", "failed", "rolled back"]
    """How its run ended."""
    drift: int = Field(0, ge=0)
    """The paths that differ."""
    message: _Text = ""
    """Why, if it did not go well."""
    needs_reboot: bool = False
    """Whether a change takes effect only after one."""


class FleetMachine(MachineFacts):
    id: _Hex
    result: str
    """That of its last report, or `patching` or `silent` after it was given a turn."""
    drift: int = 0
    """How many paths differ."""
    message: str = ""
    needs_reboot: bool = False
    seen: float
    """When it last spoke, in seconds since 1970."""
    turn_ends: float = 0
    """In seconds since 1970, or 0 if it has no turn."""
    failed_image: str | None = None
    failed_at: float = 0
    """When it failed with `failed_image`, in seconds since 1970."""


class Turn(Value):
    granted: bool
    reason: str = ""


class Rollout(Value):
    follows: str
    image: str
    failures: int
    """How many machines have failed with the image."""
    halted: bool


class Fleet:
    def __init__(self, folder: Path, store: Store, limits: Callable[[], tuple[int, int]]) -> None:
        """`limits` gives how many machines may change at once, and how many failures halt a roll-out."""
        self._folder, self._store, self._limits = folder, store, limits
        self._lock, self._machines = threading.RLock(), dict[str, FleetMachine]()
        for path in folder.glob("*.json"):
            with contextlib.suppress(ValidationError):  # Its next report replaces a damaged one.
                machine = FleetMachine.model_validate_json(path.read_bytes())
                self._machines[machine.id] = machine

    def machines(self) -> list[FleetMachine]:
        with self._lock:
            found = list(map(_by_now, self._machines.values()))
        return sorted(found, key=lambda it: (it.hostname, it.id))

    def rollouts(self) -> list[Rollout]:
        """Those that some machine has failed in."""
        failed = {(it.follows, it.failed_image) for it in self.machines() if it.failed_image}
        return [it for pair in sorted(failed) if (it := self._rollout(*pair)).failures]

    def ask_turn(self, request: TurnRequest) -> Turn:
        with self._lock:
            rollout, now = self._rollout(request.follows, request.wanted), time.time()
            if rollout.halted and request.image != request.wanted:
                reason = f"the roll-out of {request.wanted} is halted: {rollout.failures} machines failed"
                return Turn(granted=False, reason=reason)
            asker = request.id
            busy = sum(it.turn_ends > now and it.id != asker for it in self._machines.values())
            if busy >= self._limits()[0]:
                return Turn(granted=False, reason=f"{busy} other machines are being patched")
            self._note(request, result="patching", message="", turn_ends=now + TURN_SECONDS)
            return Turn(granted=True)

    def report(self, report: MachineReport) -> None:
        with self._lock:
            now, before = time.time(), self._machines.get(report.id)
            outcome: dict[str, object] = {
                "turn_ends": now + TURN_SECONDS if report.result == "rebooting" else 0
            }
            had_turn = before is not None and before.result in ("patching", "rebooting")
            if report.result == "rolled back" or (report.result == "failed" and had_turn):
                outcome |= {"failed_image": report.wanted, "failed_at": now}
            elif report.result in ("current", "patched") and before and before.failed_image == report.image:
                outcome |= {"failed_image": None}
            self._note(report, **outcome)

    def forget(self, machine: str) -> bool:
        with self._lock:
            if self._machines.pop(machine, None) is None:
                return False
            (self._folder / f"{machine}.json").unlink(missing_ok=True)
            return True

    def _rollout(self, follows: str, image: str) -> Rollout:
        """Whoever moves or resumes a channel has seen the failures so far."""
        view, channel = parse_reference(self._store, follows)
        since = max((move.time for move in view.journal.history(channel)), default=0) if channel else 0
        failures = sum(
            (it.follows, it.failed_image) == (follows, image) and it.failed_at >= since
            for it in self.machines()
        )
        return Rollout(follows=follows, image=image, failures=failures, halted=failures >= self._limits()[1])

    def _note(self, said: TurnRequest, **fields: object) -> None:
        before = self._machines.get(said.id)
        known = before.model_dump() if before else {"id": said.id}
        machine = FleetMachine.model_validate(known | said.model_dump() | fields | {"seen": time.time()})
        self._folder.mkdir(0o700, parents=True, exist_ok=True)
        with replacing(self._folder / f"{machine.id}.json") as file:
            file.write(machine.model_dump_json().encode())
        self._machines[machine.id] = machine


def _by_now(machine: FleetMachine) -> FleetMachine:
    """One that an image has cut off cannot say so."""
    if not 0 < machine.turn_ends <= time.time():
        return machine
    lost = {"result": "silent", "failed_image": machine.wanted, "failed_at": machine.turn_ends}
    return machine.model_copy(update=lost)
