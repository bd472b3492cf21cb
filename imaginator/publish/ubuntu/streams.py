"""What the data bucket tells users: the mapping of names to ids, and the version query as simplestreams."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from imaginator.manifest.names import debian_arch
from imaginator.publish.storage.notes import FORMAT
from imaginator.publish.ubuntu.manifests import BuildManifest
from imaginator.publish.ubuntu.names import ARCHITECTURES, Class, ImageName

MAPPING, INDEX = "mapping.json", "streams/v1/index.json"
_STREAMS = {Class.TESTING: "daily", Class.MILESTONE: "milestone", Class.RELEASE: "released"}
_DATATYPES = {"aws": "image-ids", "download": "image-downloads"}
_FILE_TYPES = {"disk": "disk1.img.zst", "kernel": "kernel", "ramdisk": "initrd"}
_DEBIAN_ARCHITECTURES = {ours: debian_arch(arch) for arch, ours in ARCHITECTURES.items()}

Document = dict[str, Any]


class OfferedBuild(NamedTuple):
    """A build that users may take."""

    manifest: BuildManifest
    regions: Mapping[str, Mapping[str, str]]
    """Those that have it, each with the AMI of each account."""

    def ami_lines(self) -> list[str]:
        """An id is of no use without its region."""
        return [
            f"{ami} in {region} of {account}"
            for region, amis in self.regions.items()
            for account, ami in amis.items()
        ]

    def to_json(self) -> Document:
        return {
            region: {part: self.manifest.path(part, region) for part in self.manifest.files}
            | {"amis": dict(amis)}
            for region, amis in self.regions.items()
        }


class Download(NamedTuple):
    region: str
    sha256: str


def downloads(offers: Iterable[OfferedBuild]) -> dict[str, Download]:
    """The files that the streams list, by their paths."""
    return {
        manifest.path(part, region): Download(region, file.sha256)
        for manifest, regions in offers
        if manifest.name.kind in _STREAMS
        for region in regions
        for part, file in manifest.files.items()
    }


def documents(vendor: str, offers: Iterable[OfferedBuild], download_url: str | None) -> dict[str, Document]:
    """By their paths in the data bucket, the index last, and without the time of writing.

    A stream is there even when it is empty, so that mirrors drop what has gone from it.
    """
    listed = [offer for offer in offers if offer.manifest.name.kind in _STREAMS]
    found: dict[str, Document] = {
        MAPPING: {"format": FORMAT, "images": {str(offer.manifest.name): offer.to_json() for offer in listed}}
    }
    index: Document = {}
    for kind, stream in _STREAMS.items():
        chosen = [offer for offer in listed if offer.manifest.name.kind is kind]
        for ending, datatype in _DATATYPES.items():
            content_id = f"com.{vendor}.cloud:{stream}:{ending}"
            products: Document = {}
            for offer in chosen:
                if items := dict(_ids(offer) if ending == "aws" else _downloads(offer, download_url)):
                    _add(products, offer.manifest, items)
            path, head = f"streams/v1/{content_id}.json", {"format": "products:1.0", "datatype": datatype}
            found[path] = head | {"content_id": content_id, "products": products}
            index[content_id] = head | {"path": path, "products": sorted(products)}
            if ending == "aws":
                regions = sorted({region for o in chosen for region, amis in o.regions.items() if amis})
                index[content_id] |= {"cloudname": "aws", "clouds": [_cloud(region) for region in regions]}
    return found | {INDEX: {"format": "index:1.0", "index": index}}


def version_key(name: ImageName) -> str:
    """Clients sort these as text, where `.10` would come before `.9`. Milestones can share a serial."""
    day, number = name.serial._replace(number=0), name.serial.number
    serial = str(name.serial) if number < 10 else f"{day}.9.{number:04}"
    return f"{serial}-{name.series.label}" if name.kind is Class.MILESTONE else serial


def _add(products: Document, manifest: BuildManifest, items: Document) -> None:
    name, series = manifest.name, manifest.name.series
    arch, version = _DEBIAN_ARCHITECTURES[series.arch], manifest.version or series.codename
    domain = f"com.{series.vendor}.cloud{'.daily' if name.kind is Class.TESTING else ''}"
    product = products.setdefault(
        f"{domain}:{series.flavour}:{version}:{arch}",
        {"os": series.vendor, "release": series.codename, "version": version, "arch": arch, "versions": {}},
    )
    product["versions"][version_key(name)] = {"label": series.label, "pubname": str(name), "items": items}


def _ids(offer: OfferedBuild) -> Iterator[tuple[str, Document]]:
    for region, amis in offer.regions.items():
        for account, ami in amis.items():
            item = {"id": ami, "owner": account, "virt": "hvm", "root_store": "ssd"}
            yield f"{region}-{account}", item | _cloud(region)


def _downloads(offer: OfferedBuild, download_url: str | None) -> Iterator[tuple[str, Document]]:
    for region in offer.regions:
        for part, file in offer.manifest.files.items():
            item: Document = {"ftype": _FILE_TYPES[part], "region": region, "size": file.size}
            item |= {"path": offer.manifest.path(part, region), "sha256": file.sha256}
            if download_url:
                item["mirrors"] = [f"{download_url.rstrip('/')}/"]
            yield f"{region}-{_FILE_TYPES[part]}", item


def _cloud(region: str) -> dict[str, str]:
    ending = ".cn" if region.startswith("cn-") else ""
    return {"region": region, "endpoint": f"https://ec2.{region}.amazonaws.com{ending}"}
