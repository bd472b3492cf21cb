"""Attaches a signature, provenance and SBOMs to an image in a registry, in the form that cosign 3 reads.

Each is a signed in-toto statement in a Sigstore bundle, under a manifest whose `subject` is the image.
"""

import functools
import io
import json
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from imaginator.export import formats
from imaginator.export.oci import documents
from imaginator.export.oci.documents import OciDocument
from imaginator.export.provenance import envelope, statement
from imaginator.export.request import ExportedImage, ExportOptions, ExportRequest
from imaginator.manifest.bootstrap.registry_names import RegistryAddress
from imaginator.progress import Notice
from imaginator.publish.oci.blobs import Blobs
from imaginator.publish.oci.registry import Registry
from imaginator.publish.request import PublishRequest

_EMPTY = OciDocument("application/vnd.oci.empty.v1+json", b"{}")
_SIGNATURE = "https://sigstore.dev/cosign/sign/v1"
_SBOMS = {"spdx": "https://spdx.dev/Document", "cyclonedx": "https://cyclonedx.org/bom"}
_MARK = "imaginator.attestation"
"""Tells what a key has attached already, since most keys never give the same signature twice."""


class Attestation(NamedTuple):
    name: str
    predicate_type: str
    predicate: Callable[[], Any]


class Attester:
    def __init__(self, registry: Registry, request: PublishRequest) -> None:
        self._registry, self._request = registry, request
        key = request.root / Path(os.path.expanduser(request.target.options["SigningKey"]))
        self._signer = envelope.read_signer(key, lambda: request.passphrase(key))

    def missing(
        self, images: Sequence[ExportedImage], repository: str, top: OciDocument
    ) -> list[Attestation]:
        first, *others = sorted(images, key=lambda image: image.record.arch)
        options = ExportOptions(other_architectures=tuple(others))
        wanted = [
            Attestation("signature", _SIGNATURE, dict),
            Attestation(
                "provenance", statement.PREDICATE_TYPE, lambda: statement.predicate_for(first, "oci", options)
            ),
            *(
                Attestation(
                    f"{format} {image.record.arch}", kind, functools.partial(self._sbom, image, format)
                )
                for image in (first, *others)
                for format, kind in _SBOMS.items()
            ),
        ]
        referrers = self._registry.referrers(repository, top.digest)
        there = [each["annotations"].get(_MARK) for each in referrers if each.get("annotations")]
        return [each for each in wanted if self._mark(each) not in there]

    def attach(self, each: Attestation, address: RegistryAddress, top: OciDocument, blobs: Blobs) -> None:
        sha256 = top.digest.removeprefix("sha256:")
        signed = statement.statement_of(str(address), sha256, each.predicate(), each.predicate_type)
        bundle = OciDocument(envelope.BUNDLE_TYPE, envelope.bundled(signed, self._signer))
        blobs.put_document(_EMPTY)
        blobs.put_document(bundle)
        listed = {
            "artifactType": bundle.media_type,
            "annotations": {
                "dev.sigstore.bundle.content": "dsse-envelope",
                "dev.sigstore.bundle.predicateType": each.predicate_type,
                _MARK: self._mark(each),
            },
        }
        manifest = documents.document(
            documents.MANIFEST,
            config=_EMPTY.descriptor,
            layers=[bundle.descriptor],
            subject=top.descriptor,
            **listed,
        )
        if not self._request.dry_run:
            self._registry.put_referrer(address.path, top.digest, manifest, listed)

    def _mark(self, attestation: Attestation) -> str:
        return f"{attestation.name} by {self._signer.public_key.keyid}"

    def _sbom(self, image: ExportedImage, format: str) -> Any:
        file = io.BytesIO()
        gaps = formats.write(ExportRequest(image, file, self._request.deadline), format)
        for gap in gaps if format == "spdx" else ():  # Both have the same.
            self._request.progress(Notice(f"warning: {gap}"))
        return json.loads(file.getvalue())
