"""Publishes bootable disks to Glance, and finds images there by their properties."""

import contextlib
import functools
import re
from collections.abc import Iterator
from typing import Any

from imaginator.errors import ExportError, UsageError
from imaginator.export.disks.disk import boot_of
from imaginator.export.request import ExportedImage
from imaginator.manifest.names import host_arch
from imaginator.progress import Notice
from imaginator.publish.artifacts import exported
from imaginator.publish.facts import Facts
from imaginator.publish.glance import properties
from imaginator.publish.glance.cloud import Cloud
from imaginator.publish.glance.properties import Fields, Query, common, own
from imaginator.publish.glance.uploads import IDENTITY, SHA256, GlanceUpload, is_unfinished
from imaginator.publish.request import (
    FoundRelease,
    PublishError,
    PublishFailure,
    PublishRequest,
    Release,
    ReleaseStatus,
)
from imaginator.quoting import printable, quoted

CHOICES = {"publish": ("date",), "resolve": ("distro", "os_version", "arch")}
_LONGEST_NAME = 255
_LONGEST_VALUE = 65535


def publish(request: PublishRequest) -> Iterator[Release | PublishFailure]:
    described = [(image, _fields_of(image, request)) for image in request.images]
    with contextlib.closing(Cloud(request.target.options, request.deadline, request.progress)) as cloud:
        for image, fields in described:
            try:
                yield _release(image, fields, cloud, request)
            except ExportError as error:
                yield PublishFailure.of(image.record.name, error)


def resolve(request: PublishRequest, name: str) -> Iterator[FoundRelease]:
    query = _query(request, name)
    with contextlib.closing(Cloud(request.target.options, request.deadline, request.progress)) as cloud:

        def active(filters: dict[str, str]) -> list[Fields]:
            return cloud.persist(lambda: list(cloud.images(filters | {"status": "active"})))

        arch = request.choices.arch or host_arch()
        found = active({own("image"): name}) if name else []
        if name and not found:
            stem, _, ending = name.rpartition(".")
            found = [each for each in active({own("image"): stem}) if each["disk_format"] == ending]
        if name and not found:
            found = [each for each in active({own("stream"): name}) if properties.is_for(each, arch)]
        if query and not found:
            found = [each for filters in query.filters() for each in active(filters) if query.matches(each)]
    if not found:
        wanted = quoted(name or "-".join(filter(None, (request.choices.distro, request.choices.os_version))))
        hint = "name a distro and a version as in debian-12, a stream, or an image"
        raise PublishError(f"{cloud.name} has no image of {wanted} for {query.arch if query else arch}", hint)
    newest = max(found, key=properties.newness)
    yield FoundRelease(printable(newest.get("name") or newest["id"]), (newest["id"],), _details(newest))


def _release(image: ExportedImage, fields: Fields, cloud: Cloud, request: PublishRequest) -> Release:
    fields = {**fields, "hw_firmware_type": "uefi" if boot_of(image).by_uefi else "bios"}
    with contextlib.ExitStack() as stack:
        disk = functools.cache(lambda: stack.enter_context(exported(request, image, fields["disk_format"])))
        upload = GlanceUpload(cloud, request, fields, disk)
        there = cloud.persist(upload.existing)
        status = ReleaseStatus.UNCHANGED if there and not is_unfinished(there) else ReleaseStatus.PUBLISHED
        if status is ReleaseStatus.PUBLISHED and not request.dry_run:
            there = upload.finish(there)
            try:
                upload.clear_abandoned()
            except PublishError as error:
                request.progress(Notice(f"warning: {error.message}"))
    shown = there if there and not is_unfinished(there) else fields
    return Release(
        images=(image.record.name,),
        names=tuple(printable(shown[key]) for key in ("name", "id") if shown.get(key)),
        status=status,
        digest=f"sha256:{shown[SHA256]}" if SHA256 in shown else "",
        uploaded=upload.sent,
        details=_details(shown),
    )


def _fields_of(image: ExportedImage, request: PublishRequest) -> Fields:
    options, record, facts = request.target.options, image.record, Facts(image, request.choices)
    format = options.get("DiskFormat", "qcow2")
    described = properties.describe(
        facts.need("OS").lower(),
        facts.need("Version"),
        record.arch,
        request.choices.date or (facts.time if _has_updates(image) else None),
        _requested_packages(facts),
        facts.need("Domain") if facts.get("Domain") else None,
    )
    if common("distro") not in described:
        request.progress(Notice(f"warning: {facts.error('Domain', 'has no domain for ' + common('distro'))}"))
    ours = described | {
        own("image"): record.name,
        own("stream"): record.stream,
        IDENTITY: facts.identity,
    }
    for key, value in facts.properties.items():
        misnamed = None if properties.parse_key(key) else "is not named <reversed domain>__<version>__<key>"
        if fault := _fault(key, value) or misnamed:
            raise facts.error("Properties", f"has the property {quoted(key)}, which {fault}")
    for key, value in options.get("Properties", {}).items():
        if fault := _fault(key, value):
            raise UsageError(f"the property {quoted(key)} of {request.target.name} {fault}", "remove it")
    if len(name := f"{record.name}.{format}") > _LONGEST_NAME:
        raise UsageError(
            f"{quoted(name)} is longer than Glance's {_LONGEST_NAME} characters", "rename the stream"
        )
    return {
        **options.get("Properties", {}),
        **facts.properties,
        **ours,
        "name": name,
        "disk_format": format,
        "container_format": "bare",
        "visibility": options.get("Visibility", "private"),
    }


def _has_updates(image: ExportedImage) -> bool:
    """Whether anything has brought fresh packages into the root that its chain starts from."""
    chain = [each.record for each in (*image.sources, image)]
    upgrades = image.record.requested_packages or any(record.extra.get("Upgrade") for record in chain)
    return bool(upgrades or chain[-1].versions.items() - chain[0].versions.items())


def _requested_packages(facts: Facts) -> list[str]:
    """Without the versions that they were asked for in."""
    return [re.split(r"\s*[<>=]", line)[0] for line in facts.record.requested_packages]


def _fault(key: str, value: str) -> str | None:
    if properties.is_reserved(key):
        return "is reserved"
    if not 0 < len(key) <= _LONGEST_NAME or len(value.encode(errors="replace")) > _LONGEST_VALUE:
        return f"must have a key of 1 to {_LONGEST_NAME} characters, and at most {_LONGEST_VALUE} bytes"
    return None


def _query(request: PublishRequest, name: str) -> Query | None:
    """None for a name that can only be a stream's or an image's."""
    choices, arch = request.choices, request.choices.arch or host_arch()
    if bool(name) == bool(choices.distro) or (name and choices.os_version):
        raise UsageError(
            "give either a name or --distro", "as in debian-12, or --distro debian --os-version 12"
        )
    if choices.distro:
        return Query(choices.distro.lower(), choices.os_version or "", arch)
    return properties.parse_query(name, arch)


def _details(image: Fields) -> dict[str, Any]:
    keys = ("id", "disk_format", "visibility", "size", "checksum", "os_hash_algo", "os_hash_value")
    described = {key: value for key, value in image.items() if key not in properties.FIELDS}
    return {key: image.get(key) for key in keys} | {"properties": dict(sorted(described.items()))}
