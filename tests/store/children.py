"""Runs part of a test in a forked process, which may be killed, lose root, or mount a tiny disk."""

import ctypes
import itertools
import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import threading
from pathlib import Path

import pytest

NOBODY = 65534
_CLONE_NEWNS = 0x20000
_WRITES = {"open", "mkdir", "chmod", "write", "fsync", "replace", "unlink", "link", "executemany", "__exit__"}

needs_root = pytest.mark.skipif(os.geteuid() != 0, reason="needs root")


def start(function, *arguments, daemon=True) -> multiprocessing.Process:
    """SQLite connections must not cross a fork: close every store first."""
    process = multiprocessing.get_context("fork").Process(target=function, args=arguments, daemon=daemon)
    process.start()
    return process


def status_of(process: multiprocessing.Process, seconds: float = 120) -> int:
    process.join(seconds)
    process.kill()
    process.join()
    return process.exitcode


def run(function, *arguments) -> None:
    assert status_of(start(function, *arguments)) == 0, "the child failed: see its traceback on stderr"


def become_nobody() -> None:
    os.setgroups([])
    os.setgid(NOBODY)
    os.setuid(NOBODY)


def mount_tmpfs(folder: Path, size: int) -> None:
    """In a mount namespace that ends with this process."""
    assert ctypes.CDLL(None).unshare(_CLONE_NEWNS) == 0
    subprocess.run(["mount", "--make-rprivate", "/"], check=True)
    subprocess.run(["mount", "-t", "tmpfs", "-o", f"size={size}", "tmpfs", folder], check=True)


def after_each_write(action) -> None:
    """Calls `action` after each call that may change the disk, in this thread and in new ones."""
    process = os.getpid()

    def watch(frame, event, function):
        if event == "c_return" and function.__name__ in _WRITES and os.getpid() == process:
            action()

    threading.setprofile(watch)
    sys.setprofile(watch)


def die_after_write(number: int) -> None:
    """Sends this process SIGKILL after its `number`th call that may change the disk."""
    calls = itertools.count(1)
    after_each_write(lambda: next(calls) == number and os.kill(os.getpid(), signal.SIGKILL))


def fill(disk: Path, free: int) -> None:
    """Leaves at most `free` bytes. Removing the file `filler` undoes it."""
    (disk / "filler").write_bytes(bytes(max(shutil.disk_usage(disk).free - free, 0)))


def note_steps(monkeypatch, top: Path) -> list[str]:
    """Notes each sync, naming and removal below `top`, with the first folder of its path."""
    steps = []

    def note(call, verb, path_of):
        real = getattr(os, call)

        def noting(*arguments):
            real(*arguments)
            if (path := Path(path_of(*arguments))).is_relative_to(top) and path != top:
                steps.append(f"{verb} {path.relative_to(top).parts[0].strip('.').split('-')[0]}")

        monkeypatch.setattr(os, call, noting)

    note("fsync", "sync", lambda descriptor: os.readlink(f"/proc/self/fd/{descriptor}"))
    note("replace", "name", lambda _, destination: destination)
    note("link", "name", lambda _, destination: destination)
    note("unlink", "remove", lambda path: path)
    return steps
