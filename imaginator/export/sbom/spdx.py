"""An SBOM as SPDX 2.3 in JSON."""

import io
import re
from collections.abc import Sequence
from datetime import UTC, datetime

from imaginator import __version__
from imaginator.export.destinations import new_file
from imaginator.export.request import ExportRequest
from imaginator.export.sbom.installed import LANGUAGE_TYPES, Installed
from imaginator.export.sbom.inventory import Inventory, document_id, inventory_of
from imaginator.extras import importing_extra
from imaginator.image.record import Record

with importing_extra("supply-chain", "an SPDX document"):
    from spdx_tools.spdx.model.actor import Actor, ActorType
    from spdx_tools.spdx.model.document import CreationInfo, Document
    from spdx_tools.spdx.model.package import (
        ExternalPackageRef,
        ExternalPackageRefCategory,
        Package,
        PackagePurpose,
    )
    from spdx_tools.spdx.model.relationship import Relationship, RelationshipType
    from spdx_tools.spdx.model.spdx_no_assertion import SpdxNoAssertion
    from spdx_tools.spdx.writer.json.json_writer import write_document_to_stream

_DOCUMENT, _IMAGE = "SPDXRef-DOCUMENT", "SPDXRef-Image"
_SYSTEM = "SPDXRef-OperatingSystem"  # Trivy knows it by this name alone.


def export(request: ExportRequest) -> Sequence[str]:
    inventory = inventory_of(request.image)
    # The library's validation takes time in the square of the number of packages.
    document, text = _document(request.image.record, inventory), io.StringIO()
    write_document_to_stream(document, text, validate=False, drop_duplicates=False)
    request.deadline.check()
    with new_file(request.destination) as write:
        write(f"{text.getvalue()}\n".encode())
    return inventory.gaps


def _document(record: Record, inventory: Inventory) -> Document:
    creation = CreationInfo(
        "SPDX-2.3",
        _DOCUMENT,
        record.name,
        document_namespace=document_id(record, "spdx").urn,
        creators=[Actor(ActorType.TOOL, f"imaginator-{__version__}")],
        created=datetime.fromtimestamp(record.created, UTC).replace(tzinfo=None),
        document_comment="; ".join(inventory.gaps) or None,
    )
    image = _element(_IMAGE, record.stream, record.name.rpartition("/")[2], PackagePurpose.CONTAINER)
    image.comment = f"architecture {record.arch}, tree {record.digest.hex()}"
    elements, holder = [image], _IMAGE
    relationships = [Relationship(_DOCUMENT, RelationshipType.DESCRIBES, _IMAGE)]
    if system := inventory.system:
        elements.append(_element(_SYSTEM, system.family, system.version, PackagePurpose.OPERATING_SYSTEM))
        elements[-1].summary = system.description or None
        relationships.append(Relationship(_IMAGE, RelationshipType.CONTAINS, holder := _SYSTEM))
    for number, (url, package) in enumerate(inventory.packages.items(), 1):
        elements.append(_package(number, url, package))
        within = _IMAGE if package.type in LANGUAGE_TYPES else holder
        relationships.append(Relationship(within, RelationshipType.CONTAINS, elements[-1].spdx_id))
    return Document(creation, elements, relationships=relationships)


def _package(number: int, url: str, package: Installed) -> Package:
    identifier = f"SPDXRef-Package-{number}-{re.sub(r'[^A-Za-z0-9.]+', '-', package.name)}"
    element = _element(identifier, package.name, package.version, PackagePurpose.LIBRARY)
    element.external_references = [
        ExternalPackageRef(ExternalPackageRefCategory.PACKAGE_MANAGER, "purl", url)
    ]
    if package.source_name:
        # Trivy reads these very words.
        element.source_info = f"built package from: {package.source_name} {package.source_version}"
    elif package.path:
        element.source_info = f"installed in {package.path}"
    if supplier := re.match(r"([^<\n]*[^<\s])\s*(?:<([^<>\s]+)>)?", package.supplier):
        element.supplier = Actor(ActorType.ORGANIZATION, supplier[1], supplier[2])
    return element


def _element(identifier: str, name: str, version: str, purpose: PackagePurpose) -> Package:
    return Package(
        identifier,
        name,
        download_location=SpdxNoAssertion(),
        version=version or None,
        files_analyzed=False,
        license_concluded=SpdxNoAssertion(),
        license_declared=SpdxNoAssertion(),
        primary_package_purpose=purpose,
    )
