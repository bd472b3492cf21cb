"""What the last build of a stream said that it lacks. Cron is told each thing once, and `plan` repeats it."""

import contextlib
import json
from collections.abc import Sequence
from pathlib import Path

from imaginator.engine.cache.keys import key_of
from imaginator.engine.graph.node import Node
from imaginator.engine.repositories.kind import Obstacle
from imaginator.engine.updates.survey import MissedUpdate
from imaginator.filesystem.atomic_file import replacing


class UpdateNotes:
    def __init__(self, cache_directory: Path, node: Node) -> None:
        self._path = cache_directory / "updates" / key_of(node.key)
        self.updates: list[MissedUpdate] = []
        self.troubles: list[str] = []
        with contextlib.suppress(OSError, ValueError):
            updates, self.troubles = json.loads(self._path.read_bytes())
            self.updates = [MissedUpdate(name, old, new, Obstacle(why)) for name, old, new, why in updates]

    def keep(self, updates: Sequence[MissedUpdate], troubles: Sequence[str]) -> None:
        if (updates, troubles) != (self.updates, self.troubles):
            self._path.parent.mkdir(exist_ok=True)
            with replacing(self._path) as file:
                file.write(json.dumps([updates, troubles]).encode())
