"""What a target holds, which of it this tool published, and how one more image is put in its place.

For packages.txt, this machine's dpkg or rpm reads a copy of the image's database.
Nothing of the image runs, so it takes no root, no sandbox and no emulator.

Whoever creates img.tar.lz4 has the name. Before trying, each publisher leaves a receipt with that file's
digests and all else that the release needs. So any later run can finish the release, even without the
image, and a release whose bytes match no receipt is somebody else's.
"""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from imaginator.export.request import ExportedImage
from imaginator.filesystem import rpm_database
from imaginator.image import paths
from imaginator.image.packages.dpkg_stanzas import STATUS_PATH
from imaginator.image.record import Record
from imaginator.image.tree import Tree
from imaginator.programs import run_program
from imaginator.progress import Notice
from imaginator.publish.artifacts import exported, scratch_folder
from imaginator.publish.facts import Facts
from imaginator.publish.metal import hammer, naming
from imaginator.publish.metal.naming import FILES, IMAGE, ReleaseFolder
from imaginator.publish.request import PublishError, PublishRequest, Release, ReleaseStatus
from imaginator.publish.storage.notes import reading_note, write_note
from imaginator.publish.storage.release_storage import OWN_FOLDER, Creation, ReleaseStorage
from imaginator.quoting import printable
from imaginator.store.names import split_name
from imaginator.store.remotes.backends.backend import Listed

_RPM_BACKENDS = {rpm_database.SQLITE: "sqlite", b"Packages.db": "ndb", b"Packages": "bdb_ro"}
_TIME_LIMIT = 300
RECEIPTS = f"{OWN_FOLDER}/metal"


class PublishReceipt(NamedTuple):
    image: str
    arch: str
    identity: str
    sha256: str
    md5: str
    packages: str
    """Bytes that are not UTF-8 are escaped as surrogates."""


class TargetContents:
    """The files as they were when it was made."""

    def __init__(self, storage: ReleaseStorage, folder: str = "") -> None:
        self._storage = storage
        self.files = _by_place(storage.list(folder), "")
        self.receipts = _by_place(storage.list(f"{RECEIPTS}/{folder}".rstrip("/")), f"{RECEIPTS}/")

    @classmethod
    def of_os(cls, storage: ReleaseStorage, branch: str, os: str) -> "TargetContents":
        return cls(storage, f"{branch}/{os}".lstrip("/"))

    def has(self, place: ReleaseFolder, name: str) -> bool:
        return name in self.files.get(place, ())

    def is_complete(self, place: ReleaseFolder) -> bool:
        return all(self.has(place, name) for name in FILES)

    def patches_of(self, branch: str, wanted: naming.Id) -> list[ReleaseFolder]:
        """Oldest first, complete or not. A full name gives only itself."""
        found = [
            place
            for place in self.files
            if (place.branch, place.id.series) == (branch, wanted.series)
            and wanted.patch in (None, place.patch)
            and any(self.has(place, name) for name in FILES)
        ]
        return sorted(found, key=lambda place: (place.patch, place.version))

    def receipt_of(self, place: ReleaseFolder) -> PublishReceipt | None:
        """None for a release that this tool did not publish."""
        receipts = [each for file in self.receipts.get(place, {}).values() if (each := self._read(file.name))]
        if not receipts or not self.has(place, IMAGE):
            return None
        if self.has(place, naming.CHECKSUM):  # It spares reading the image.
            line = self._storage.get(f"{place.folder}/{naming.CHECKSUM}")
            return next((each for each in receipts if naming.checksum_line(each.md5) == line), None)
        sha256 = self._storage.sha256(f"{place.folder}/{IMAGE}")
        return next((each for each in receipts if each.sha256 == sha256), None)

    def _read(self, name: str) -> PublishReceipt | None:
        if (data := self._storage.get(name)) is None:
            return None
        with reading_note(data, self._storage.location(name)) as fields:
            if not all(isinstance(fields[key], str) for key in PublishReceipt._fields):
                raise TypeError
            return PublishReceipt(*(fields[key] for key in PublishReceipt._fields))


def leave_receipt(storage: ReleaseStorage, place: ReleaseFolder, receipt: PublishReceipt) -> None:
    storage.create(f"{RECEIPTS}/{place.folder}/{receipt.sha256}.json", write_note(receipt._asdict()))


def _finish(storage: ReleaseStorage, place: ReleaseFolder, receipt: PublishReceipt) -> None:
    """Adds the other files to an image that is in place."""
    storage.create(f"{place.folder}/{naming.PACKAGES}", receipt.packages.encode(errors="surrogateescape"))
    checksum = f"{place.folder}/{naming.CHECKSUM}"
    if storage.create(checksum, naming.checksum_line(receipt.md5)) is Creation.TAKEN:
        raise PublishError(f"{storage.location(checksum)} is that of another image", "remove it")


def _by_place(files: Iterable[Listed], prefix: str) -> dict[ReleaseFolder, dict[str, Listed]]:
    found: dict[ReleaseFolder, dict[str, Listed]] = {}
    for file in files:
        folder, _, name = file.name.removeprefix(prefix).rpartition("/")
        if place := naming.parse_folder(folder):
            found.setdefault(place, {})[name] = file
    return found


class Publication:
    def __init__(
        self, image: ExportedImage, place: ReleaseFolder, storage: ReleaseStorage, request: PublishRequest
    ) -> None:
        self._image, self._place, self._storage, self._request = image, place, storage, request
        self._identity = Facts(image).identity
        self._sent_before = storage.sent

    def carry_out(self) -> Release:
        place, contents = self._place, self._contents()
        for taken in contents.patches_of(place.branch, place.id):
            receipt = self._finished(contents, taken)
            if self._request.unattended and receipt and self._supersedes(receipt):
                return self._on_a_later_day(contents, taken, receipt)
            return self._already_there(contents, taken, receipt)
        return self._upload(place)

    def _on_a_later_day(
        self, contents: TargetContents, taken: ReleaseFolder, holder: PublishReceipt
    ) -> Release:
        """Else a day's second image, which may be a security update, would never go out."""
        today = self._request.now().date()
        for later in contents.patches_of(taken.branch, taken.id._replace(patch=None)):
            if later.patch > taken.patch:
                receipt = self._finished(contents, later)
                if not (receipt and self._supersedes(receipt)):
                    return self._already_there(contents, later, receipt)
                taken, holder = later, receipt
        if today <= taken.patch:
            hint = "a day has one release: the first `build --publish` of the next day will publish it"
            raise PublishError(f"{taken.id} already holds {holder.image}", hint)
        return self._upload(self._place._replace(patch=today))

    def _upload(self, place: ReleaseFolder) -> Release:
        record, request = self._image.record, self._request
        packages = _package_list(self._image, request).decode(errors="surrogateescape")
        for warning in hammer.warnings_for(self._image):
            request.progress(Notice(f"warning: {warning}"))
        if request.dry_run:
            return self._release(place, ReleaseStatus.PUBLISHED, None)
        with exported(request, self._image, "tar.lz4") as tarball:
            receipt = PublishReceipt(
                record.name, record.arch, self._identity, tarball.sha256, tarball.md5, packages
            )
            leave_receipt(self._storage, place, receipt)
            creation = self._storage.create(f"{place.folder}/{IMAGE}", tarball)
        if creation is Creation.TAKEN:
            contents = self._contents()
            return self._already_there(contents, place, self._finished(contents, place))
        _finish(self._storage, place, receipt)
        return self._release(place, ReleaseStatus.PUBLISHED, receipt)

    def _finished(self, contents: TargetContents, place: ReleaseFolder) -> PublishReceipt | None:
        """Whichever image an interrupted run left there, its release is completed."""
        receipt = contents.receipt_of(place)
        if receipt and not contents.is_complete(place) and not self._request.dry_run:
            _finish(self._storage, place, receipt)
            if receipt.identity != self._identity:
                self._request.progress(Notice(f"finished {place.id}, which another run began"))
        return receipt

    def _already_there(
        self, contents: TargetContents, place: ReleaseFolder, receipt: PublishReceipt | None
    ) -> Release:
        if receipt is None and not contents.has(place, IMAGE):
            raise PublishError(
                f"{self._storage.location(place.folder)} has lost its {IMAGE}", "remove the folder"
            )
        if receipt is None or receipt.identity != self._identity:
            raise PublishError(
                f"{place.id} already holds {receipt.image if receipt else 'an image from another tool'}",
                hint="a full name stands for one image for ever: choose another day with --date, "
                "or another name with Release.OS in the manifest",
            )
        return self._release(
            place,
            ReleaseStatus.UNCHANGED if contents.is_complete(place) else ReleaseStatus.PUBLISHED,
            receipt,
        )

    def _supersedes(self, receipt: PublishReceipt) -> bool:
        record = self._image.record
        return (
            receipt.identity != self._identity
            and receipt.arch == record.arch
            and _follows(record, receipt.image)
        )

    def _contents(self) -> TargetContents:
        return TargetContents.of_os(self._storage, self._place.branch, self._place.os)

    def _release(
        self, place: ReleaseFolder, status: ReleaseStatus, receipt: PublishReceipt | None
    ) -> Release:
        return Release(
            images=(self._image.record.name,),
            names=(str(place.id), *(self._storage.location(f"{place.folder}/{name}") for name in FILES)),
            status=status,
            digest=f"sha256:{receipt.sha256}" if receipt else "",
            uploaded=self._storage.sent - self._sent_before,
            details={"branch": place.branch or None, "md5": receipt.md5 if receipt else None},
        )


def _follows(record: Record, name: str) -> bool:
    """Whether it is a later image of the same stream."""
    own, other = split_name(record.name), split_name(name)
    return own is not None and other is not None and own[0] == other[0] and own[1] > other[1]


def _package_list(image: ExportedImage, request: PublishRequest) -> bytes:
    tree = image.tree
    with scratch_folder(request) as folder:
        if (status := tree.find(STATUS_PATH)) and status.is_file and status.size:
            _copy(tree, STATUS_PATH, folder)
            return _output(["dpkg-query", f"--admindir={folder}", "--list"], "dpkg", image, folder)
        for name, backend in _RPM_BACKENDS.items():
            if path := rpm_database.find(tree, name):
                _copy(tree, path, folder)
                _copy(tree, path + b"-wal", folder)  # The last transactions may be there alone.
                # rpm expands macros in --dbpath, so the folder is not named there.
                command = ["rpm", "--dbpath", "/proc/self/cwd", "--define", f"_db_backend {backend}", "-qa"]
                return _output(command, "rpm", image, folder)
    loss = "so packages.txt has only the names and versions of its record"
    request.progress(Notice(f"warning: {image.record.name} has no database of dpkg or rpm, {loss}"))
    return "".join(f"{package.name} {package.version}\n" for package in image.record.packages).encode()


def _copy(tree: Tree, path: bytes, folder: Path) -> None:
    if (entry := tree.find(path)) and entry.is_file:
        try:
            with open(folder / path.rpartition(b"/")[2].decode(), "wb") as copy:
                copy.writelines(tree.stream(entry))
        except OSError as error:
            raise PublishError(f"cannot copy {paths.shown(path)} to the cache: {error.strerror}") from error


def _output(command: list[str], package: str, image: ExportedImage, folder: Path) -> bytes:
    # The user's language, terminal width and macros would change the text.
    environment = {"PATH": os.environ.get("PATH", os.defpath), "LC_ALL": "C.UTF-8", "HOME": str(folder)}
    start = f"cannot list the packages of {image.record.name}"
    try:
        done = run_program(command, timeout=_TIME_LIMIT, cwd=folder, env=environment)
    except FileNotFoundError:
        raise PublishError(f"{start}: {command[0]} is not installed", f"install {package} here") from None
    except OSError as error:
        raise PublishError(f"{start}: {error}") from error
    # rpm ends well even where it could not open the database.
    if done.returncode or not done.stdout:
        complaint = printable(" ".join(done.stderr.decode(errors="replace").split())[-500:])
        hint = f"the image's database is damaged, or too new for this machine's {package}"
        raise PublishError(f"{start}: {complaint or f'{command[0]} lists none'}", hint)
    return done.stdout
