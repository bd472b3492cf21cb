"""Automatic builds and requests can each be paused for a time."""

import enum
from datetime import datetime

from imaginator.server.builds import Value, now
from imaginator.server.history import History


class Pausable(enum.StrEnum):
    AUTOMATIC = "automatic"
    REQUESTS = "requests"


class Pause(Value):
    until: datetime
    user: str
    reason: str


class Pauses:
    def __init__(self, history: History) -> None:
        self._history = history

    def of(self, what: Pausable) -> Pause | None:
        fields = self._history.note(f"pause of {what}")
        pause = fields and Pause.model_validate(fields)
        return pause if pause and pause.until > now() else None

    def set(self, what: Pausable, pause: Pause | None) -> None:
        self._history.set_note(f"pause of {what}", pause and pause.model_dump(mode="json"))
