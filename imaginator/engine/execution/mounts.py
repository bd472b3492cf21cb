"""The folders that steps see: `BindMounts`, and the `Cache` that lasts from one build to the next."""

import contextlib
import os
from collections.abc import Iterable
from pathlib import Path

from imaginator.engine.cache.keys import key_of
from imaginator.errors import BuildError
from imaginator.manifest.model import CacheMount
from imaginator.sandbox.command import Mount


def bind_mounts(folders: Iterable[str]) -> list[Mount]:
    return [Mount(Path(folder), os.fsencode(folder)) for folder in folders]


def cache_mount(setting: CacheMount, cache_directory: Path, stream: str) -> Mount:
    """One level below the base, so that the stream `a` cannot reach or redirect the cache of `a/b`."""
    readable = stream.replace("/", "_").encode()[:100].decode(errors="ignore")
    folder = (setting.base_directory or cache_directory / "mounts") / f"{readable}-{key_of(stream)[:12]}"
    return Mount(folder, os.fsencode(setting.mount_point), writable=True)


def prepare_mounts(mounts: Iterable[Mount]) -> None:
    for mount in mounts:
        if mount.writable:
            mount.source.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            mount.source.mkdir(exist_ok=True)
            mount.source.chmod(0o755)
        elif not mount.source.is_dir():
            raise BuildError(
                f"the bind mount {mount.source} is not a directory", "check BindMounts in the settings"
            )


def trim_cache_mount(mounts: Iterable[Mount], setting: CacheMount | None) -> None:
    for mount in mounts:
        if mount.writable and setting and setting.size_limit is not None and mount.source.is_dir():
            _trim_oldest_files(mount.source, setting.size_limit)


def _trim_oldest_files(directory: Path, size_limit: int) -> None:
    """Follows no link: the directory's content comes from scripts."""
    files = []
    for folder, _, names, descriptor in os.fwalk(directory):
        for name in names:
            with contextlib.suppress(FileNotFoundError):
                status = os.lstat(name, dir_fd=descriptor)
                files.append((status.st_mtime_ns, folder, name, status.st_size))
    excess = sum(size for *_, size in files) - size_limit
    doomed = set()
    for _, folder, name, size in sorted(files):
        if excess > 0:
            doomed.add((folder, name))
            excess -= size
    for folder, _, names, descriptor in os.fwalk(directory) if doomed else ():
        for name in names:
            if (folder, name) in doomed:
                with contextlib.suppress(FileNotFoundError):
                    os.unlink(name, dir_fd=descriptor)
