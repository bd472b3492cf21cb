"""Publishes flavours, moves channels and follows them. A flavour's manifest is written last."""

import hashlib
import re
from collections.abc import Iterator, Mapping
from datetime import date
from pathlib import Path

from imaginator.errors import UsageError
from imaginator.export.formats import format_for
from imaginator.export.request import ExportedImage
from imaginator.manifest.model import PublishTarget
from imaginator.manifest.names import closest, debian_arch, did_you_mean
from imaginator.progress import Notice
from imaginator.publish.artifacts import exported
from imaginator.publish.facts import Facts
from imaginator.publish.gardenlinux import ledger, naming
from imaginator.publish.gardenlinux.naming import MANIFEST, FileName
from imaginator.publish.gardenlinux.repository import (
    CHANNELS,
    FlavourListing,
    Repository,
    channel_text,
    manifest_text,
    parse_channel,
    read_manifest,
)
from imaginator.publish.request import FoundRelease, PublishError, PublishRequest, Release, ReleaseStatus
from imaginator.publish.storage.release_storage import ReleaseStorage
from imaginator.quoting import quoted

JOINS_STREAMS = True
CHOICES = {"publish": ("date", "patch_of"), "resolve": ("channel", "arch", "flavour")}


def publish(request: PublishRequest) -> Iterator[Release]:
    """All the images go into one release, which has the day and the commit of the newest."""
    _artifact_of(request.target)  # A wrong name is refused before a version is taken.
    if not (images := _by_flavour(request)):
        return
    repository = Repository(request)
    entry = _entry_for(images, repository, request)
    for flavour, image in images.items():
        yield _publish_flavour(
            image, FileName(flavour, entry.release, MANIFEST), entry, repository.storage, request
        )
    if missing := [flavour for flavour in repository.missing(entry.release) if flavour not in images]:
        request.progress(Notice(f"{entry.release} is not complete without {', '.join(missing)}"))


def resolve(request: PublishRequest, name: str) -> Iterator[FoundRelease]:
    if (channel := request.choices.channel) is not None:
        if name:
            raise UsageError("both a name and --channel are given", "leave one out")
        name = _checked_channel(channel)
    repository = Repository(request)
    release, storage = repository.find(name), repository.storage
    if naming.is_channel(name):
        # The channel may have moved to a release that is newer than the listing.
        repository = Repository(request)
    if missing := repository.missing(release):
        request.progress(Notice(f"warning: {release} is not complete: it lacks {', '.join(missing)}"))
    held = repository.releases[release]
    if not (flavours := [flavour for flavour in held if _is_asked_for(flavour, request)]):
        raise PublishError(f"{release} has no such flavour", f"it has {', '.join(held) or 'none'}")
    artifacts = [
        {
            "flavour": manifest.flavour,
            "location": storage.location(artifact.beside(manifest)),
            "size": artifact.size,
            "sha256": artifact.sha256,
            "manifest": storage.location(str(manifest)),
        }
        for manifest in (FileName(flavour, release, MANIFEST) for flavour in flavours)
        for artifact in repository.artifacts(manifest)
    ]
    details = {"version": str(release.version), "missing": missing, "artifacts": artifacts}
    yield FoundRelease(str(release), tuple(str(artifact["location"]) for artifact in artifacts), details)


def promote(request: PublishRequest, name: str, to: str) -> Iterator[Release]:
    file = f"{CHANNELS}/{_checked_channel(to)}"
    if not name:
        raise UsageError("no release is named", "give its version, or a channel that points at it")
    repository = Repository(request)
    release, storage = repository.find(name), repository.storage
    if repository.missing(release):
        raise repository.incomplete(release)
    for flavour in repository.flavours:
        repository.artifacts(FileName(flavour, release, MANIFEST))
    text, old = channel_text(release, repository.flavours), storage.get(file)
    previous = None if old is None else parse_channel(old, storage.location(file))
    if previous and previous > release:
        request.progress(Notice(f"{to} goes back from the newer {previous}"))
    if old != text and not request.dry_run:
        storage.write(file, text)
    yield Release(
        images=(str(release),),
        names=(storage.location(file),),
        status=ReleaseStatus.UNCHANGED if old == text else ReleaseStatus.PUBLISHED,
        digest=f"sha256:{hashlib.sha256(text).hexdigest()}",
        uploaded=storage.sent,
        details={"channel": to, "release": str(release), "previous": str(previous) if previous else None},
    )


def _by_flavour(request: PublishRequest) -> dict[str, ExportedImage]:
    images: dict[str, ExportedImage] = {}
    for image in request.images:
        flavour = _flavour_in(request.target, Facts(image))
        if (other := images.setdefault(flavour, image)).record.name != image.record.name:
            raise UsageError(
                f"{other.record.name} and {image.record.name} are both {flavour}",
                "the images of one command make one release: publish these one after the other",
            )
    return images


def _entry_for(
    images: Mapping[str, ExportedImage], repository: Repository, request: PublishRequest
) -> ledger.LedgerEntry:
    facts = {flavour: Facts(image, request.choices) for flavour, image in images.items()}
    commits = {each.record.name: each.commit for each in facts.values()}
    newest = max(facts.values(), key=lambda each: (each.record.created, each.commit))
    is_patch = request.choices.patch_of is not None
    wanted = ledger.VersionRequest(
        _patched_day(repository, request) if is_patch else _day_in(request.target, newest.date),
        newest.commit,
        is_patch,
        {flavour: f"{each.record.name} {each.identity}" for flavour, each in facts.items()},
    )
    if not (is_patch or request.choices.date) and (holder := ledger.holder_since(repository.storage, wanted)):
        return holder
    entry = (ledger.foresee if request.dry_run else ledger.claim)(
        repository.storage, wanted, repository.versions
    )
    for name, commit in commits.items():
        if commit != entry.commit:
            request.progress(
                Notice(f"{name} is from {commit[: naming.HASH_LENGTH]}, and joins {entry.release}")
            )
    return entry


def _patched_day(repository: Repository, request: PublishRequest) -> int:
    if request.choices.date:
        raise UsageError("--patch-of and --date both give the day", "leave one out")
    text = request.choices.patch_of or ""
    if not (selection := naming.parse_selection(text)):
        raise UsageError(
            f"{quoted(text)} is not a version", "write it as in --patch-of 10 or --patch-of 10.1"
        )
    if not any(map(selection.matches, repository.releases)):
        raise PublishError(f"{repository.storage.url} has no release {text} to patch")
    return selection.day


def _publish_flavour(
    image: ExportedImage,
    manifest: FileName,
    entry: ledger.LedgerEntry,
    storage: ReleaseStorage,
    request: PublishRequest,
) -> Release:
    sent, listed = storage.sent, read_manifest(storage, manifest)
    artifact, format = _artifact_of(request.target)
    name = listed[0].beside(manifest) if listed else str(manifest._replace(artifact=artifact))
    is_there = storage.size(name) is not None
    if not (is_there or request.dry_run):
        with exported(request, image, format) as file:
            if listed and file.sha256 != listed[0].sha256:
                raise PublishError(
                    f"{storage.location(name)} is missing, "
                    "and an export no longer gives the bytes that it had",
                    "restore it from a backup, or publish a new image",
                )
            storage.create(name, file)
    sha256 = listed[0].sha256 if listed else ""
    if not (listed or request.dry_run):
        # What is there stays, even if this machine would compress the same image to other bytes.
        size, sha256 = storage.size(name), storage.sha256(name) or ""
        if not (size and sha256):
            raise PublishError(
                f"{storage.location(name)} is missing or empty", "remove it, and publish again"
            )
        listing = FlavourListing(name.partition("/")[2], size, sha256)
        storage.create(str(manifest), manifest_text(Facts(image), entry.release, entry.commit, [listing]))
    return Release(
        images=(image.record.name,),
        names=(storage.location(name), storage.location(str(manifest))),
        status=ReleaseStatus.UNCHANGED if listed and is_there else ReleaseStatus.PUBLISHED,
        digest=f"sha256:{sha256}" if sha256 else "",
        uploaded=storage.sent - sent,
        details={"release": str(entry.release), "flavour": manifest.flavour},
    )


def _checked_channel(text: str) -> str:
    if not naming.is_channel(text):
        hint = "start it with a letter, and use up to 64 of a-z, 0-9 and ._-"
        raise UsageError(f"{quoted(text)} cannot be the name of a channel", hint)
    return text


def _is_asked_for(flavour: str, request: PublishRequest) -> bool:
    arch, _, features = flavour.partition("/")
    asked_arch = debian_arch(request.choices.arch or arch)
    return arch == asked_arch and request.choices.flavour in (None, features, flavour)


def _artifact_of(target: PublishTarget) -> tuple[str, str]:
    """Its name, and the export format that the name stands for."""
    name = target.options.get("ArtifactName", "rootfs.tar.xz")
    try:
        # Below a file, so that it is never the name of a directory that happens to exist.
        return name, format_for(Path(__file__, name))
    except UsageError:
        raise UsageError(
            f"the ArtifactName of {target.name} does not say which format to write",
            "end it as an export's name, such as in .tar.xz, .raw or .qcow2",
        ) from None


def _day_in(target: PublishTarget, built: date) -> int:
    try:
        epoch = date.fromisoformat(target.options.get("Epoch", naming.EPOCH.isoformat()))
    except ValueError as error:
        raise UsageError(f"the Epoch of {target.name} is not a date: {error}", "write YYYY-MM-DD") from None
    if built < epoch:
        raise UsageError(f"{built} is before the epoch, {epoch}", "give another --date, or set Epoch")
    return naming.day_of(built, epoch)


def _flavour_in(target: PublishTarget, facts: Facts) -> str:
    platform = facts.need("Platform")
    words = {"Platform": (platform,), "Extensions": facts.extensions, "Modifiers": facts.modifiers}
    for key, values in words.items():
        if wrong := [value for value in values if not re.fullmatch(naming.WORD, value)]:
            raise facts.error(key, f"has {quoted(wrong[0])} in its {key}, where only a-z and 0-9 may be")
    flavour = naming.flavour_of(facts.record.arch, platform, facts.extensions, facts.modifiers)
    if flavour not in (listed := target.options["Flavours"]):
        raise UsageError(
            f"{facts.record.name} is {flavour}, which is not among the Flavours of {target.name}",
            did_you_mean(closest(flavour, sorted(set(listed))))
            or "add it there, or change Release in the manifest",
        )
    return flavour
