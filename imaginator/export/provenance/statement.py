"""Signed provenance: an in-toto Statement v1 with SLSA's predicate. docs/supply-chain.md lists its fields."""

import json
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import quote

from imaginator import __version__
from imaginator.errors import ExportError, UsageError
from imaginator.export import formats
from imaginator.export.destinations import new_files
from imaginator.export.provenance.envelope import envelope_beside, sealed, sha256_of, signers_for_files
from imaginator.export.request import ExportedImage, ExportOptions, ExportRequest
from imaginator.export.sbom.inventory import inventory_of
from imaginator.image.record import Record

if TYPE_CHECKING:
    from securesystemslib.signer import Signer

STATEMENT_TYPE = "https://in-toto.io/Statement/v1"
PREDICATE_TYPE = "https://slsa.dev/provenance/v1"
BUILD_TYPE = "urn:imaginator:export:v1"
IMAGE_URI = "urn:imaginator:image:"
_BUILDER = "urn:imaginator:builder"


def export_signed(request: ExportRequest, format: str | None, signer: "Signer") -> Sequence[str]:
    """Writes the file and its provenance: both, or neither. Returns the format's warnings."""
    image, destination, deadline, options = request
    if not isinstance(destination, Path):
        raise UsageError("a stream cannot be signed: the provenance goes beside a file", "give a file to -o")
    name = formats.checked_format(destination, format, options)
    if formats.FORMATS[name].is_directory:
        raise UsageError(
            f"the format {name} cannot be signed, since it is a directory", "export a tar or an oci-archive"
        )
    predicate = predicate_for(image, name, options)
    with new_files(envelope_beside(destination), destination) as (envelope, file):
        try:
            warnings = formats.write(request._replace(destination=file), name)
        except ExportError as error:
            raise ExportError(error.message.replace(os.fspath(file), str(destination)), error.hint) from error
        statement = statement_of(destination.name, sha256_of(file, deadline), predicate)
        envelope.write_bytes(sealed(statement, signers_for_files(signer)))
    return warnings


def predicate_for(image: ExportedImage, format: str, options: ExportOptions) -> dict[str, Any]:
    images = [image, *options.other_architectures]
    parameters = {
        "images": [_parameters(each.record) for each in images],
        "format": format,
        "size": options.size,
        "tag": options.tag,
    }
    dependencies = {json.dumps(one): one for each in images for one in _dependencies(each)}
    return {
        "buildDefinition": {
            "buildType": BUILD_TYPE,
            "externalParameters": {name: value for name, value in parameters.items() if value is not None},
            "resolvedDependencies": list(dependencies.values()),
        },
        "runDetails": {
            "builder": {"id": _BUILDER, "version": {"imaginator": __version__}},
            "metadata": {"invocationId": image.record.name, "finishedOn": image.record.to_json()["created"]},
        },
    }


def statement_of(name: str, sha256: str, predicate: dict[str, Any], kind: str = PREDICATE_TYPE) -> bytes:
    statement = {
        "_type": STATEMENT_TYPE,
        "subject": [{"name": name, "digest": {"sha256": sha256}}],
        "predicateType": kind,
        "predicate": predicate,
    }
    return json.dumps(statement, sort_keys=True, separators=(",", ":")).encode()


def _parameters(record: Record) -> dict[str, Any]:
    return {
        "name": record.name,
        "architecture": record.arch,
        "tree": record.digest.hex(),
        "parent": record.source_image,
        "manifest": record.origin and record.origin._asdict(),
        "variables": dict(record.variables),
    }


def _image_uri(name: str) -> str:
    return IMAGE_URI + quote(name, safe="/:", errors="surrogateescape")


def _dependencies(image: ExportedImage) -> Iterator[dict[str, Any]]:
    if origin := image.record.origin:
        yield {
            "name": "manifest",
            # git also takes a path, or host:path, which are not URIs.
            **({"uri": f"git+{origin.url}"} if "://" in origin.url else {}),
            "digest": {"gitCommit": origin.commit},
            "annotations": {"dirty": origin.dirty},
        }
    if parent := image.record.source_image:
        stored = [source.record for source in image.sources if source.record.name == parent]
        yield {
            "name": "parent",
            "uri": _image_uri(parent),
            **({"digest": {"imaginatorTree": stored[0].digest.hex()}} if stored else {}),
        }
    for record in (*(source.record for source in image.sources), image.record):
        for donor in record.copied_from:
            yield {"name": "copy", "uri": _image_uri(donor.name), "digest": {"imaginatorTree": donor.tree}}
        for url, sha256, to in record.downloads:
            place = {"uri": url} if "://" in url else {}
            annotations = {"to": to} if place else {"to": to, "path": url}
            yield {"name": "download", **place, "digest": {"sha256": sha256}, "annotations": annotations}
    for url, package in inventory_of(image).packages.items():
        yield {"name": package.name, "uri": url}
