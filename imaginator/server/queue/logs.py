"""Each build's events, as a file of JSON lines, under a quota."""

import contextlib
import json
import os
import re
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any

from imaginator.engine.progress.build_log import MAX_LOG_BYTES
from imaginator.terminals import ESCAPE_SEQUENCE

_CHUNK = 1 << 18


def json_line(value: object) -> bytes:
    """Bytes of a name that were not UTF-8 become question marks, which every JSON reader takes."""
    return json.dumps(value, ensure_ascii=False).encode(errors="replace") + b"\n"


def notice(message: str) -> dict[str, str]:
    return {"event": "notice", "message": message}


def as_on_a_terminal(line: str, longest: int = 2000) -> str:
    """Without colours, and only the last state of a progress meter."""
    line = re.sub(ESCAPE_SEQUENCE, "", line).rstrip("\r").rpartition("\r")[2]
    return line if len(line) <= longest else f"{line[:longest]}…"


class LogWriter:
    def __init__(self, path: Path, limit: int) -> None:
        self._file = path.open("a+b", buffering=0)
        self._room = limit - self._drop_torn_line()

    def close(self) -> None:
        self._file.close()

    def write(self, fields: Mapping[str, Any]) -> None:
        """Past the limit, or on a full disk, the build goes on."""
        line = json_line(fields)
        if fields["event"] == "step_output":
            if self._room < 0:
                return
            self._room -= len(line)
            if self._room < 0:
                line = json_line(notice("the log is full: further output is left out"))
        with contextlib.suppress(OSError):
            if self._file.write(line) < len(line):
                self._drop_torn_line()

    def _drop_torn_line(self) -> int:
        end = self._file.seek(0, os.SEEK_END)
        while end:
            start = max(0, end - _CHUNK)
            end = start + os.pread(self._file.fileno(), end - start, start).rfind(b"\n") + 1
            if end > start:
                break
        return self._file.truncate(end)


class Logs:
    def __init__(self, folder: Path, quota: int) -> None:
        folder.mkdir(exist_ok=True)
        self._folder, self._quota = folder, quota

    def writer(self, build: int) -> LogWriter:
        return LogWriter(self._path(build), min(MAX_LOG_BYTES, self._quota // 4))

    def exists(self, build: int) -> bool:
        return self._path(build).exists()

    def read(self, build: int, offset: int) -> bytes:
        """Some whole lines from that byte on. Empty at the end, and for a log that is gone."""
        try:
            with self._path(build).open("rb") as file:
                file.seek(min(offset, os.fstat(file.fileno()).st_size))
                data = file.read(_CHUNK) + file.readline()
        except FileNotFoundError:
            return b""
        return data[: data.rfind(b"\n") + 1]

    def remove(self, builds: Iterable[int]) -> None:
        for build in builds:
            self._path(build).unlink(missing_ok=True)

    def trim(self, spared: Collection[int]) -> None:
        """The oldest go first."""
        sizes = {
            int(path.stem): path.stat().st_size
            for path in self._folder.glob("*.jsonl")
            if path.stem.isdecimal()
        }
        excess = sum(sizes.values()) - self._quota
        for build in sorted(sizes.keys() - set(spared)):
            if excess <= 0:
                return
            self.remove([build])
            excess -= sizes[build]

    def _path(self, build: int) -> Path:
        return self._folder / f"{build}.jsonl"
