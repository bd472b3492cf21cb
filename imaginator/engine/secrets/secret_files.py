"""Shows secrets to one command as files that are in memory only, and go when it or the builder ends."""

import contextlib
import os
import subprocess
from collections.abc import Iterator
from pathlib import Path

from imaginator.errors import SandboxError
from imaginator.filesystem.directories import list_directory, remove_trees
from imaginator.filesystem.locks import try_lock
from imaginator.filesystem.mounts import read_mounts
from imaginator.manifest.project.secrets import Secrets
from imaginator.sandbox.command import Command, Mount

MOUNT_POINT = b"/run/secrets"
_PREFIX = "imaginator-secrets-"
# Its stdin closes however the builder ends.
_REMOVE_AFTERWARDS = 'read -r _; rm -rf -- "$1"'


@contextlib.contextmanager
def with_secrets(command: Command, secrets: Secrets) -> Iterator[Command]:
    if not secrets.values:
        yield command
        return
    private = _memory_directory() / f"{_PREFIX}{os.urandom(12).hex()}"
    remover = ["sh", "-c", _REMOVE_AFTERWARDS, "sh", str(private)]
    with subprocess.Popen(remover, stdin=subprocess.PIPE, cwd="/", start_new_session=True):
        private.mkdir(0o700)
        descriptor = os.open(private, os.O_RDONLY)
        try:
            try_lock(descriptor)
            folder = private / "secrets"
            folder.mkdir(0o700)
            for name, value in secrets.values.items():
                (folder / name).write_bytes(value.encode())
                (folder / name).chmod(0o400)
            yield command._replace(
                mounts=(*command.mounts, Mount(folder, MOUNT_POINT)), forbidden=secrets.forbidden()
            )
        finally:
            os.close(descriptor)


def clear_leftover_secrets() -> None:
    """Those of a builder that was killed along with all its processes."""
    for place in _places():
        for private in (place / name for name in list_directory(place) if name.startswith(_PREFIX)):
            with contextlib.suppress(OSError):
                descriptor = os.open(private, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
                try:
                    # An empty one may be about to be locked.
                    is_own = os.fstat(descriptor).st_uid == os.geteuid()
                    if is_own and os.listdir(descriptor) and try_lock(descriptor):
                        remove_trees(private)
                finally:
                    os.close(descriptor)


def _places() -> list[Path]:
    names = (os.environ.get("XDG_RUNTIME_DIR", ""), "/dev/shm")
    return [Path(name) for name in names if os.path.isabs(name) and os.access(name, os.R_OK | os.W_OK)]


def _memory_directory() -> Path:
    in_memory = {mount.device for mount in read_mounts() if mount.file_system in (b"tmpfs", b"ramfs")}
    for place in _places():
        device = place.stat().st_dev
        if b"%d:%d" % (os.major(device), os.minor(device)) in in_memory:
            return place
    raise SandboxError("there is no tmpfs to hold the secrets", "set XDG_RUNTIME_DIR to a folder on one")
