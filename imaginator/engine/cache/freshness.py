"""How old something that came from the network may be."""

import time
from typing import NamedTuple

from imaginator.units import format_duration


class Freshness(NamedTuple):
    started: float
    """When the run began. Whatever it fetches counts as fetched then, which errs on the old side."""
    max_age: float

    def holds(self, fetched: float) -> bool:
        # A time in the future means that the clock was wrong, then or now.
        return self.started - self.max_age <= fetched <= time.time()

    def complaint(self, fetched: float) -> str:
        age = format_duration(max(0.0, self.started - fetched))
        return f"{age} old, past the maximum source age of {format_duration(self.max_age)}"

    def step_complaint(self, ran: float, max_step_age: float | None) -> str | None:
        """None if the step need not run again for this. It is given at least as long as any other step."""
        if max_step_age is None or self._replace(max_age=max(max_step_age, self.max_age)).holds(ran):
            return None
        age = format_duration(max(0.0, self.started - ran))
        return f"it ran {age} ago, past the MaxStepAge of {format_duration(max_step_age)}"
