"""An SBOM as CycloneDX 1.6 in JSON."""

from collections.abc import Mapping, Sequence
from datetime import UTC, datetime

from imaginator import __version__
from imaginator.export.destinations import new_file
from imaginator.export.request import ExportRequest
from imaginator.export.sbom.installed import LANGUAGE_TYPES, Installed, split_epoch
from imaginator.export.sbom.inventory import Inventory, System, document_id, inventory_of
from imaginator.extras import importing_extra
from imaginator.image.record import Record

with importing_extra("supply-chain", "a CycloneDX document"):
    from cyclonedx.model import Property
    from cyclonedx.model.bom import Bom, BomMetaData
    from cyclonedx.model.component import Component, ComponentType
    from cyclonedx.model.contact import OrganizationalEntity
    from cyclonedx.model.dependency import Dependency
    from cyclonedx.model.tool import ToolRepository
    from cyclonedx.output.json import JsonV1Dot6
    from packageurl import PackageURL


def export(request: ExportRequest) -> Sequence[str]:
    inventory = inventory_of(request.image)
    text = JsonV1Dot6(_bom(request.image.record, inventory)).output_as_string(indent=2)
    request.deadline.check()
    with new_file(request.destination) as write:
        write(f"{text}\n".encode())
    return inventory.gaps


def _bom(record: Record, inventory: Inventory) -> Bom:
    image = Component(
        bom_ref="image",
        type=ComponentType.CONTAINER,
        name=record.stream,
        version=record.name.rpartition("/")[2] or None,
        properties=_properties("imaginator", {"architecture": record.arch, "tree": record.digest.hex()}),
    )
    tool = Component(bom_ref="tool", type=ComponentType.APPLICATION, name="imaginator", version=__version__)
    metadata = BomMetaData(
        timestamp=datetime.fromtimestamp(record.created, UTC),
        component=image,
        tools=ToolRepository(components=[tool]),
        properties=[Property(name="imaginator:gap", value=gap) for gap in inventory.gaps],
    )
    packages = [_package(url, package) for url, package in inventory.packages.items()]
    systems = [_system(inventory.system)] if inventory.system else []
    # Trivy judges whatever the operating system holds by the distribution's advisories.
    own = [it for it in packages if systems and it.purl and it.purl.type not in LANGUAGE_TYPES]
    others = [it for it in packages if not systems or (it.purl and it.purl.type in LANGUAGE_TYPES)]
    held = [(image, [*systems, *others]), *((system, own) for system in systems)]
    return Bom(
        serial_number=document_id(record, "cyclonedx"),
        metadata=metadata,
        components=[*systems, *packages],
        dependencies=[
            Dependency(holder.bom_ref, [Dependency(part.bom_ref) for part in parts]) for holder, parts in held
        ],
    )


def _system(system: System) -> Component:
    """Trivy reads the name, and Grype the properties."""
    return Component(
        bom_ref="operating-system",
        type=ComponentType.OPERATING_SYSTEM,
        name=system.family,
        version=system.version or None,
        description=system.description or None,
        properties=_properties("syft:distro", {"id": system.id, "versionID": system.version}),
    )


def _package(url: str, package: Installed) -> Component:
    return Component(
        bom_ref=url,
        type=ComponentType.LIBRARY,
        name=package.name,
        version=package.version or None,
        purl=PackageURL.from_string(url),
        supplier=OrganizationalEntity(name=package.supplier) if package.supplier else None,
        properties=[
            *_for_trivy(package),
            *_for_grype(package),
            *_properties("imaginator", {"path": package.path}),
        ],
    )


def _for_trivy(package: Installed) -> list[Property]:
    """Advisories are filed under the source package, which each scanner reads from properties of its own."""
    epoch, rest = split_epoch(package.source_version)
    version, _, release = rest.rpartition("-") if "-" in rest else (rest, "", "")
    source = {"SrcName": package.source_name, "SrcEpoch": epoch, "SrcVersion": version, "SrcRelease": release}
    return _properties("aquasecurity:trivy", {**source, "Modularitylabel": package.module})


def _for_grype(package: Installed) -> list[Property]:
    if not package.source_name:
        return []
    fields = {"architecture": package.arch}
    if package.type == "rpm":
        epoch = split_epoch(package.version)[0]
        fields |= {"sourceRpm": package.source_rpm, "epoch": epoch, "modularityLabel": package.module}
    else:
        fields |= {"source": package.source_name, "sourceVersion": package.source_version}
    kind = {
        "type": package.type,
        "metadataType": "rpm-db-entry" if package.type == "rpm" else "dpkg-db-entry",
    }
    return [*_properties("syft:package", kind), *_properties("syft:metadata", fields)]


def _properties(namespace: str, values: Mapping[str, str]) -> list[Property]:
    return [Property(name=f"{namespace}:{name}", value=value) for name, value in values.items() if value]
