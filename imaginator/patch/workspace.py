"""The folder /.imaginator of a root: its lock, its state, and what staging and rollback need.

It is on the root's own file system, since files are renamed out of it and linked into it.
"""

import contextlib
import json
import os
import struct
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from imaginator.deadline import Deadline
from imaginator.errors import TreeError
from imaginator.filesystem.atomic_file import remove_abandoned, replacing
from imaginator.filesystem.locks import try_lock
from imaginator.image.objects import Digest, directory_digest, file_digest
from imaginator.image.patching import Trigger
from imaginator.image.record import Record
from imaginator.patch.errors import PatchError, failure_to
from imaginator.patch.root import WORKSPACE, PatchRoot, through
from imaginator.progress import Notice, Progress

STAGING, KEPT, _TREES, _STATE = b"staging", b"kept", b"trees", b"state.json"
ACCOUNTS = b"accounts"
AS_FOUND = "the state before its first patch"
"""The name of a record that is no image, and stands for what a root held."""
_LENGTH = struct.Struct("<I")
FORMAT_VERSION = 1
_RECORDS = ("image", "previous", "target")


class PatchState(NamedTuple):
    image: Record | None = None
    """The last one that all files were brought to."""
    previous: Record | None = None
    target: Record | None = None
    """Set while files are being changed."""
    rolling_back: bool = False
    """Until the restarts are done too, so that a repeated `--rollback` does not turn round."""
    forced: bool = False
    disruption_allowed: bool = False
    """Both hold for the move to `target`."""
    triggers: tuple[Trigger, ...] = ()
    """Fired, and their services not yet started or reloaded."""
    stopped: tuple[str, ...] = ()
    units_changed: bool = False
    tmpfiles: tuple[str, ...] = ()
    """The names of new or changed settings of systemd-tmpfiles that it has yet to act on."""
    unlabelled: tuple[str, ...] = ()
    reboot_from: str = ""
    """The id of the boot in which a reboot became due."""
    displaced: tuple[int, ...] = ()
    """The batches of the quarantine that a rollback would restore."""
    restoring: tuple[int, ...] = ()
    """Those that the rollback under way restores."""
    unit_actions: tuple[str, ...] = ()
    """Owed to units that have no trigger, as `UnitPlan` has them."""
    unchecked: tuple[str, ...] = ()
    """The units and the paths of the health checks that have yet to pass."""
    repairing: bool = False
    """The last update began on its own image."""
    rejected: tuple[str, ...] = ()
    """The images that were rolled back."""
    failed_because: str = ""
    """Why the rollback under way began by itself."""
    boot_changed: bool = False
    """The boot loader has yet to be told."""
    fallback_kernel: str = ""
    """The version that was running when the kernel last changed."""
    trial_kernel: str = ""
    trial_from: str = ""
    """The version that should be running after the boot of this id."""
    check_after: str = ""
    """The id of the boot after which the health checks run again. It stays until their rollback begins."""
    created: tuple[str, ...] = ()
    """The paths that the root lacked until an update from an image without a filter brought them."""

    @property
    def is_unfinished(self) -> bool:
        services = self.triggers or self.units_changed or self.tmpfiles or self.unit_actions or self.unchecked
        return bool(self.target or services or self.unlabelled or self.boot_changed or self.reboot_from)

    @property
    def records(self) -> list[Record]:
        return [record for record in (self.target, self.image, self.previous) if record]

    def before(self, record: Record) -> Record | None:
        """What will be the previous image once the root has this one."""
        return self.previous if is_same(self.image, record) else self.image

    def rollback_target(self) -> Record | None:
        if self.rolling_back:
            return self.target or self.image
        return self.before(self.target) if self.target else self.previous

    def encoded(self) -> bytes:
        fields: dict[str, Any] = {"format": FORMAT_VERSION, **self._asdict()}
        fields |= {key: fields[key] and fields[key].to_json() for key in _RECORDS}
        fields["triggers"] = [trigger.to_json() for trigger in self.triggers]
        return json.dumps(fields).encode() + b"\n"


def is_same(one: Record | None, other: Record) -> bool:
    return one is not None and (one.name, one.root) == (other.name, other.root)


def is_image(record: Record) -> bool:
    return record.name != AS_FOUND


def decode_state(encoded: bytes, path: str) -> PatchState:
    try:
        fields = json.loads(encoded)
        if fields["format"] > FORMAT_VERSION:
            raise PatchError(
                f"{path} has format version {fields['format']}, "
                f"and this imaginator reads up to version {FORMAT_VERSION}",
                hint="upgrade imaginator",
            )
        fields |= {key: fields[key] and Record.from_json(fields[key]) for key in _RECORDS}
        fields |= {key: tuple(value) for key, value in fields.items() if isinstance(value, list)}
        fields["triggers"] = tuple(map(Trigger.from_json, fields["triggers"]))
        return PatchState(**{key: fields[key] for key in PatchState._fields if key in fields})
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError, TreeError) as error:
        hint = "delete it; the root then forgets its images and any restarts that are pending"
        raise PatchError(f"{path} is damaged", hint) from error


def boot_id() -> str:
    with open("/proc/sys/kernel/random/boot_id") as file:
        return file.read().strip()


class Workspace:
    def __init__(self, root: PatchRoot, descriptor: int | None) -> None:
        """Without a descriptor there is no such folder, and it reads as empty."""
        self._shown = root.path / os.fsdecode(WORKSPACE[1:])
        self._descriptor = descriptor

    def place(self, *names: bytes) -> bytes:
        if self._descriptor is None:
            raise FileNotFoundError(self._shown)
        return through(self._descriptor, b"/".join(names))

    def names(self, folder: bytes) -> list[bytes]:
        try:
            return os.listdir(self.place(folder))
        except FileNotFoundError:
            return []

    def make_folder(self, folder: bytes) -> None:
        with contextlib.suppress(FileExistsError):
            os.mkdir(self.place(folder), 0o700)
        # Staged files would inherit it.
        with contextlib.suppress(OSError):
            os.removexattr(self.place(folder), "system.posix_acl_default")

    def clear(self, folder: bytes, keeping: Collection[bytes] = ()) -> None:
        """The folders hold only files and empty directories."""
        for name in self.names(folder):
            if name not in keeping:
                try:
                    os.unlink(self.place(folder, name))
                except IsADirectoryError:
                    os.rmdir(self.place(folder, name))
        with contextlib.suppress(OSError):
            os.rmdir(self.place(folder))

    def trusted(self) -> Path | None:
        """For the signed states that the root has seen. They must outlive its cache."""
        return None if self._descriptor is None else Path(os.fsdecode(self.place(b"trusted")))

    def read_state(self) -> PatchState:
        encoded = self._read(_STATE)
        return PatchState() if encoded is None else decode_state(encoded, f"{self._shown}/{_STATE.decode()}")

    def write_state(self, state: PatchState) -> None:
        self._write([state.encoded()], _STATE)

    def read_directories(self, record: Record) -> dict[Digest, bytes]:
        """Each is named by its own hash, so a damaged file only gives fewer."""
        content, offset, directories = self._read(_TREES, _tree_name(record)) or b"", 0, {}
        while (start := offset + _LENGTH.size) <= len(content):
            offset = start + _LENGTH.unpack_from(content, offset)[0]
            directories[directory_digest(content[start:offset])] = content[start:offset]
        return directories

    def write_directories(self, record: Record, directories: Iterable[bytes]) -> None:
        self._write((_LENGTH.pack(len(each)) + each for each in directories), _TREES, _tree_name(record))

    def keep_account_files(self, contents: Iterable[bytes]) -> None:
        for content in contents:
            if self._read(ACCOUNTS, name := file_digest(content).hex().encode()) != content:
                self._write([content], ACCOUNTS, name)

    def forget_other_trees(self, state: PatchState) -> None:
        self.clear(_TREES, keeping=[_tree_name(record) for record in state.records])

    def _read(self, *names: bytes) -> bytes | None:
        try:
            return Path(os.fsdecode(self.place(*names))).read_bytes()
        except FileNotFoundError:
            return None

    def _write(self, chunks: Iterable[bytes], *names: bytes) -> None:
        destination = Path(os.fsdecode(self.place(*names)))
        try:
            destination.parent.mkdir(0o700, exist_ok=True)
            remove_abandoned(destination.parent, "unfinished")
            with replacing(destination, "unfinished", sync=True) as file:
                file.writelines(chunks)
        except OSError as error:
            raise failure_to(f"write into {self._shown}", error) from error


def _tree_name(record: Record) -> bytes:
    return record.root.digest.hex().encode()


@contextlib.contextmanager
def open_workspace(
    root: PatchRoot, progress: Progress, deadline: Deadline, *, writing: bool
) -> Iterator[Workspace]:
    """Waits for any run that writes. A writer makes the folder, and takes it away if it stays empty."""
    name, shown = WORKSPACE[1:], root.path / os.fsdecode(WORKSPACE[1:])
    while True:
        with contextlib.ExitStack() as opened:
            try:
                with contextlib.suppress(FileExistsError):
                    if writing:
                        os.mkdir(name, 0o700, dir_fd=root.descriptor)
                if not os.path.lexists(through(root.descriptor, name)) and not writing:
                    break
                descriptor = opened.enter_context(root.subdirectory(root.descriptor, name))
            except OSError as error:
                raise failure_to(f"open {shown}", error) from error
            status = os.fstat(descriptor)
            if status.st_uid != os.geteuid() or status.st_mode & 0o077:
                raise PatchError(
                    f"{shown} is not this user's alone, so what it holds cannot be trusted",
                    hint="if you know where it came from, make it root's with mode 0700; otherwise delete it",
                )
            if not try_lock(descriptor, shared=not writing):
                progress(Notice(f"waiting for another patch of {root.path}"))
                while not try_lock(descriptor, shared=not writing):
                    deadline.sleep(0.05)
            if not os.fstat(descriptor).st_nlink:
                continue
            try:
                yield Workspace(root, descriptor)
            finally:
                with contextlib.suppress(OSError):
                    if writing:
                        os.rmdir(name, dir_fd=root.descriptor)
            return
    yield Workspace(root, None)
