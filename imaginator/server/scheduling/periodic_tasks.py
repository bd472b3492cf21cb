"""Work that the server repeats. Each task has a thread, so that a slow one holds up no other."""

import threading
import traceback
from collections.abc import Callable

from imaginator.errors import CancelledError, ImaginatorError


class PeriodicTask:
    def __init__(
        self, name: str, work: Callable[[], object], pause: float, report: Callable[[str, str | None], None]
    ) -> None:
        """After each round, `report` gets the name, and the error or None."""
        self._name, self._work, self._pause, self._report = name, work, pause, report
        # A quick round may fetch repositories before it fails, and must not do so every second.
        self._pause_after_fault = max(pause, min(10 * pause, 10.0))
        self._woken = threading.Event()
        self._is_over = False
        self._thread = threading.Thread(target=self._repeat, name=name, daemon=True)

    def start(self) -> None:
        self._thread.start()

    def wake(self) -> None:
        self._woken.set()

    def stop(self, patience: float) -> None:
        """All tasks are safe to cut off, so one that waits for the network is left behind."""
        self._is_over = True
        self.wake()
        if self._thread.is_alive():
            self._thread.join(patience)

    def is_alive(self) -> bool:
        return self._thread.is_alive()

    def _repeat(self) -> None:
        while not self._is_over:
            self._woken.clear()
            try:
                self._work()
            except CancelledError:
                return
            except (ImaginatorError, OSError) as error:
                fault: str | None = str(error)
            except Exception:  # A bug in one round must not end the schedule.
                fault = traceback.format_exc()
            else:
                fault = None
            if not self._is_over:
                self._report(self._name, fault)
                self._woken.wait(self._pause_after_fault if fault else self._pause)
