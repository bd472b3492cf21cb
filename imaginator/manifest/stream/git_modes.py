"""The modes that `git commit -a` would record, so that every checkout of a commit builds the same image.

This runs in every build, where importing gitpython would take longer than all the rest.
"""

import os
import stat
from collections.abc import Mapping

from imaginator.errors import UsageError

_TIMEOUT_SECONDS = 60
_SUBMODULE = 0o160000
_FILE_MODE = b"core.filemode"
_SYMLINKS = b"core.symlinks"


class GitModes:
    """Remembers where the repositories are and how they are configured."""

    def __init__(self) -> None:
        self._tops: dict[bytes, bytes | None] = {b"/": b"/" if os.path.lexists("/.git") else None}
        self._switched_off: dict[bytes, set[bytes]] = {}
        self._submodules: dict[bytes, set[bytes]] = {}

    def image_modes(self, files: Mapping[bytes, int]) -> dict[bytes, int]:
        """Maps real paths of regular files, with their `st_mode`, to their type and mode in an image.

        The type is a link where git has checked one out as a file that holds its target.
        """
        modes = {path: mode & ~0o022 for path, mode in files.items()}
        in_doubt: dict[bytes, list[bytes]] = {}
        for path, mode in modes.items():
            top = self._top_of(os.path.dirname(path))
            # Where a file would get the same mode tracked or not, the index need not be read.
            if top is not None and (self._options_off(top) or mode != _as_git_has(mode)):
                in_doubt.setdefault(top, []).append(path)
        for top, paths in in_doubt.items():
            off, index = self._options_off(top), _read_index(top, os.path.commonpath(paths))
            for path in index.keys() & paths:
                if stat.S_ISLNK(index[path]) and _SYMLINKS in off:
                    modes[path] = stat.S_IFLNK | 0o777
                else:
                    modes[path] = _as_git_has(index[path] if _FILE_MODE in off else modes[path])
        return modes

    def is_submodule(self, directory: bytes) -> bool:
        top = self._top_of(os.path.dirname(directory))
        if top is not None and top not in self._submodules:
            self._submodules[top] = {
                path for path, mode in _read_index(top, top).items() if mode == _SUBMODULE
            }
        return top is not None and directory in self._submodules[top]

    def _top_of(self, directory: bytes) -> bytes | None:
        if directory not in self._tops:
            is_top = os.path.lexists(directory + b"/.git")
            self._tops[directory] = directory if is_top else self._top_of(os.path.dirname(directory))
        return self._tops[directory]

    def _options_off(self, top: bytes) -> set[bytes]:
        if top not in self._switched_off:
            listed = ask_git(top, "config", "--type=bool", "--get-regexp", r"^core\.(filemode|symlinks)$")
            options = dict(line.split() for line in listed.splitlines())
            self._switched_off[top] = {name for name, value in options.items() if value == b"false"}
        return self._switched_off[top]


def _as_git_has(mode: int) -> int:
    return stat.S_IFREG | (0o755 if mode & stat.S_IXUSR else 0o644)


def _read_index(top: bytes, below: bytes) -> dict[bytes, int]:
    listed = ask_git(top, "ls-files", "-s", "-z", "--", os.path.relpath(below, top))
    entries = (entry.partition(b"\t") for entry in listed.split(b"\0") if entry)
    return {os.path.join(top, path): int(fields.split()[0], 8) for fields, _, path in entries}


def ask_git(top: bytes, *arguments: str | bytes) -> bytes:
    """Prints nothing where git is not installed or `.git` is no repository: nothing is tracked there."""
    import subprocess

    # A hook that runs a build passes on GIT_DIR and GIT_INDEX_FILE, which may be another repository's.
    inherited = {
        k: v for k, v in os.environ.items() if not k.startswith("GIT_") or k.startswith("GIT_CONFIG")
    }
    options = ["-c", "core.fsmonitor=", "-c", "safe.directory=*", "--literal-pathspecs", "--git-dir=.git"]
    failure = f"git cannot read the repository {os.fsdecode(top)}"
    hint = "see what `git status` says there"
    try:
        done = subprocess.run(
            ["git", *options, *arguments],
            cwd=top,
            env=inherited | {"GIT_TERMINAL_PROMPT": "0", "GIT_OPTIONAL_LOCKS": "0", "LC_ALL": "C"},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=_TIMEOUT_SECONDS,
        )
    except FileNotFoundError:
        return b""
    except (OSError, subprocess.TimeoutExpired) as error:
        raise UsageError(f"{failure}: {error}", hint) from None
    # `git config` exits 1, silently, when it finds no such option.
    if done.returncode and done.stderr and b"not a git repository" not in done.stderr:
        raise UsageError(f"{failure}: {done.stderr.decode(errors='replace').strip().splitlines()[-1]}", hint)
    return done.stdout
