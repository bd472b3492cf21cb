"""Publishes to a container registry. Tags are written last, so a release appears whole or not at all."""

import contextlib
import json
import re
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

from imaginator.errors import UsageError
from imaginator.export.oci import documents
from imaginator.export.oci.documents import check, newest, stamp_of
from imaginator.export.request import ExportedImage
from imaginator.image.record import Record
from imaginator.manifest.bootstrap import registry_names
from imaginator.manifest.bootstrap.registry_names import repository_for
from imaginator.manifest.model import PublishTarget
from imaginator.manifest.variables import expand, name_variables, names_in
from imaginator.progress import Notice
from imaginator.publish.oci.blobs import Blobs, Places
from imaginator.publish.oci.registry import Registry, is_docker_hub
from imaginator.publish.request import PublishError, PublishRequest, Release, ReleaseStatus
from imaginator.quoting import printable, quoted

if TYPE_CHECKING:
    from imaginator.publish.oci.attestations import Attester

_DEFAULT_REPOSITORY = "$IMAGE_STREAM"
_DEFAULT_TAGS = ("$TIME", "latest")
_TIME_TAG = r"[0-9]{4}(-[0-9]{2}){5}"


class Naming(NamedTuple):
    images: list[ExportedImage]
    repository: registry_names.RegistryAddress
    tags: list[str]
    """Those that never move come first."""
    branch_tags: frozenset[str]
    """Those that no other branch gets."""


def publish(request: PublishRequest) -> Iterator[Release]:
    namings, options = _name_images(request.images, request.target, request.channel), request.target.options
    if not namings:
        return
    registry = Registry(
        namings[0].repository.host,
        plain_http=options["Url"].strip().startswith("http://") or options.get("PlainHttp", False),
        deadline=request.deadline,
        progress=request.progress,
    )
    with contextlib.closing(registry):
        attester = None
        if "SigningKey" in options:
            from imaginator.publish.oci.attestations import Attester

            attester = Attester(registry, request)
        registry.connect()
        places = Places(request.cache_directory)
        for naming in namings:
            blobs = Blobs(registry, naming.repository.path, places, request)
            yield _release(naming, registry, blobs, attester, request)


def _release(
    naming: Naming, registry: Registry, blobs: Blobs, attester: "Attester | None", request: PublishRequest
) -> Release:
    repository, identity = naming.repository.path, documents.identity_of(naming.images)
    held = _tags_to_set(naming, registry, request)
    # What is there stays, even if this machine would compress the same images to other bytes.
    there = next(
        (each for each in held.values() if _annotation(each, documents.IDENTITY_ANNOTATION) == identity), None
    )
    top = there or _upload(naming, registry, blobs, request, is_subject=attester is not None)
    attached = []
    if attester and (attached := attester.missing(naming.images, repository, top)):
        # Whoever may push can copy our annotations, so they are no ground for a signature.
        if there and there.digest != documents.describe(naming.images, blobs.put_layer).top.digest:
            raise PublishError(
                f"{naming.repository}@{there.digest} is not signed, since this machine makes other bytes",
                "another zlib does that: sign on the machine that published it, or build a new image",
            )
        for attestation in attached:
            attester.attach(attestation, naming.repository, top, blobs)
    if attached or not there:
        # Uploads take a while, and a registry cannot be asked to write a tag only if it is unchanged.
        held = _tags_to_set(naming._replace(tags=list(held)), registry, request)
    stale = [
        tag for tag, each in held.items() if _annotation(each, documents.IDENTITY_ANNOTATION) != identity
    ]
    for tag in () if request.dry_run else stale:
        registry.put_manifest(repository, tag, top)
    return Release(
        images=tuple(image.record.name for image in naming.images),
        names=tuple(str(naming.repository._replace(tag=tag)) for tag in held),
        status=ReleaseStatus.PUBLISHED if stale or attached else ReleaseStatus.UNCHANGED,
        digest=top.digest,
        uploaded=blobs.uploaded,
        details={"attached": [each.name for each in attached]} if attester else {},
    )


def _upload(
    naming: Naming, registry: Registry, blobs: Blobs, request: PublishRequest, *, is_subject: bool
) -> documents.OciDocument:
    """All but the tags. Returns what they are to name."""
    repository, described = naming.repository.path, documents.describe(naming.images, blobs.put_layer)
    top, is_doubted = described.top, repository in registry.doubted
    for platform in described.platforms:
        blobs.put_document(platform.config)
        if platform.manifest is not top and not request.dry_run:
            registry.put_manifest(repository, platform.manifest.digest, platform.manifest)
    if (is_subject or is_doubted) and not request.dry_run:
        registry.put_manifest(repository, top.digest, top)
    if is_doubted and request.dry_run:
        doubt = "either a tag does not exist yet, or the login may not read it"
        request.progress(Notice(f"warning: {naming.repository} answers HTTP 403: {doubt}"))
    elif is_doubted:
        registry.check_reading(repository, top)
    return top


def _tags_to_set(
    naming: Naming, registry: Registry, request: PublishRequest
) -> dict[str, documents.OciDocument | None]:
    """With what each holds now."""
    record, identity, held = documents.newest(naming.images), documents.identity_of(naming.images), {}
    # Whoever spells a tag out means it, as for going back to an older image.
    is_forced = request.target.is_direct and "Tags" in request.target.options
    for tag in naming.tags:
        there, name = registry.manifest(naming.repository.path, tag), naming.repository._replace(tag=tag)
        other = _annotation(there, documents.IMAGE_ANNOTATION)
        if there and _is_fixed(tag) and _annotation(there, documents.IDENTITY_ANNOTATION) != identity:
            what = "other content, or other architectures, of " if other == record.name else ""
            raise PublishError(
                f"{name} already holds {what}{other or 'another image'}",
                hint="a tag with a time never changes: build a new image, or publish under another name",
            )
        stream = other.rpartition("/")[0]
        spellings = {_spelt_for(registry.host, each) for each in (stream, record.stream)}
        if stream != record.stream and len(spellings) == 1 and not is_forced:
            raise PublishError(
                f"{name} belongs to {stream}, which a registry cannot tell from {record.stream}",
                hint="rename a stream, or publish one of them to another repository",
            )
        is_own = _is_fixed(tag) or (record.is_branch_trial and tag in naming.branch_tags)
        mark, holder = _annotation(there, documents.TRIAL_ANNOTATION), other if there else None
        why = _why_tag_stays(record, holder, mark, request, is_its_own=is_own)
        if why and not (is_forced or request.channel):
            request.progress(Notice(f"{name} {why}"))
        else:
            held[tag] = there
    if not held:
        raise PublishError(
            f"every tag for {record.name} holds a newer image"
            + ", or is not for trials" * bool(record.trial),
            hint=f"to go back to it, publish to docker://{naming.repository}:{naming.tags[0]}",
        )
    return held


def _why_tag_stays(
    record: Record, holder: str | None, holders_mark: str, request: PublishRequest, *, is_its_own: bool
) -> str | None:
    """`holder` is None if the tag is free. A tag with a time, or a trial's branch, is the image's own."""
    is_withheld = request.is_withheld(holder) if holder else None
    if record.trial and not is_its_own and holder != record.name:
        # A store that does not know the holder, as on a new CI runner, goes by the registry.
        is_alike = holders_mark == documents.trial_mark(record) if is_withheld is None else is_withheld
        if not (request.is_followed(record) and (holder is None or is_alike)):
            return f"is not moved to a trial ({record.trial}); build with --no-trial what it should follow"
    # An image from a fast clock would keep the tag until its date came.
    if holder and stamp_of(holder) > stamp_of(record.name) and not stamp_of(holder).is_ahead():
        gives_way = bool(holders_mark) and not record.trial if is_withheld is None else is_withheld
        if not (gives_way and request.is_followed(record)):
            return f"stays at the newer {holder}"
    return None


def _annotation(manifest: documents.OciDocument | None, key: str) -> str:
    """Empty for a tag that is free, or that another tool wrote."""
    try:
        return printable(str(json.loads(manifest.data)["annotations"][key])) if manifest else ""
    except (ValueError, LookupError, TypeError, RecursionError):
        return ""


def _name_images(images: Sequence[ExportedImage], target: PublishTarget, channel: str) -> list[Naming]:
    """Images that go to one repository make one index, unless their tags tell the architectures apart."""
    patterns = target.options.get("Tags", _DEFAULT_TAGS)
    is_split = all("ARCH" in names_in(pattern) for pattern in patterns)
    if channel and not (target.is_direct and "Tags" in target.options):
        patterns = [f"{channel}-$ARCH" if is_split else channel]
    repository_pattern = target.options.get("Repository", "")
    by_branch = [it for it in patterns if {"BRANCH", "COMMIT"} & {*names_in(f"{it} {repository_pattern}")}]
    groups: dict[tuple[registry_names.RegistryAddress, str], list[ExportedImage]] = {}
    for image in {image.record.name: image for image in images}.values():
        key = _repository_of(image.record, target), image.record.arch if is_split else ""
        groups.setdefault(key, []).append(image)
    namings = []
    for (repository, _), members in groups.items():
        check(members)
        if len(members) > 1 and any("ARCH" in names_in(pattern) for pattern in patterns):
            raise UsageError("an index has no one $ARCH", hint="use it in all of the Tags, or in none")
        tags = dict.fromkeys(
            registry_names.tag_for(_expanded(pattern, newest(members))) for pattern in patterns
        )
        for tag in tags:
            if not tag:
                raise UsageError(f"a tag of {newest(members).name} is empty", hint="check the target's Tags")
            registry_names.check_length(repository._replace(tag=tag))
        own = frozenset(registry_names.tag_for(_expanded(it, newest(members))) for it in by_branch)
        namings.append(Naming(members, repository, sorted(tags, key=lambda tag: not _is_fixed(tag)), own))
    return namings


def _repository_of(record: Record, target: PublishTarget) -> registry_names.RegistryAddress:
    base = registry_names.registry_address(target.options["Url"])
    own = _expanded(target.options.get("Repository", _DEFAULT_REPOSITORY), record)
    if not (path := registry_names.repository_for(f"{base.path}/{own}")):
        raise UsageError(f"the repository of {record.name} has no name", hint="check the target's Repository")
    if is_docker_hub(base.host):
        namespace, _, rest = path.partition("/")
        if not rest or (target.is_direct and "/" in rest):
            raise UsageError(
                f"Docker Hub takes only NAMESPACE/NAME, and not {quoted(path)}",
                hint="write your user or organisation after the registry, and then one name",
            )
        path = f"{namespace}/{_spelt_for(base.host, rest)}"
    return registry_names.RegistryAddress(base.host, path)


def _spelt_for(host: str, name: str) -> str:
    return repository_for(name).replace("/", "-") if is_docker_hub(host) else repository_for(name)


def _is_fixed(tag: str) -> bool:
    """A tag with the time of an image stands for that image for ever."""
    return re.search(_TIME_TAG, tag) is not None


def _expanded(pattern: str, record: Record) -> str:
    stamp, origin = str(stamp_of(record.name)), record.origin
    variables = name_variables(record.stream) | {
        "ARCH": record.arch,
        "TIME": registry_names.tag_for(stamp),
        "DATE": stamp.partition(":")[0],
        "COMMIT": origin.commit + ("-dirty" if origin.dirty else "") if origin else "",
        "BRANCH": origin.branch if origin else "",
    }
    for name in names_in(pattern):
        if not variables.get(name):
            raise UsageError(
                f"{quoted(pattern)} needs ${name}, which {record.name} does not have",
                hint="build it from a branch of a git repository, or change the target's Repository or Tags",
            )
    return expand(pattern, variables)
