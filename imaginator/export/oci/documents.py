"""An image's OCI documents: its configuration, the manifest of its layers, and an index of architectures."""

import hashlib
import json
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from imaginator.errors import ExportError, UsageError
from imaginator.export.oci.layers import OciLayer, Packed, layers_of
from imaginator.export.request import ExportedImage
from imaginator.image.record import Record
from imaginator.manifest.stream.container import container_fields
from imaginator.store.names import Stamp, split_name
from imaginator.units import iso_time

INDEX = "application/vnd.oci.image.index.v1+json"
MANIFEST = "application/vnd.oci.image.manifest.v1+json"
_CONFIG = "application/vnd.oci.image.config.v1+json"
_LAYER = "application/vnd.oci.image.layer.v1.tar+gzip"
IMAGE_ANNOTATION = "imaginator.image"
TRIAL_ANNOTATION = "imaginator.trial"
IDENTITY_ANNOTATION = "imaginator.identity"
STANDARD = "org.opencontainers.image."


class OciDocument(NamedTuple):
    media_type: str
    data: bytes

    @property
    def digest(self) -> str:
        return f"sha256:{hashlib.sha256(self.data).hexdigest()}"

    @property
    def descriptor(self) -> dict[str, Any]:
        return {"mediaType": self.media_type, "digest": self.digest, "size": len(self.data)}


class Platform(NamedTuple):
    """The image of one architecture."""

    record: Record
    layers: list[Packed]
    config: OciDocument
    manifest: OciDocument

    @property
    def descriptor(self) -> dict[str, Any]:
        return self.manifest.descriptor | {"platform": _platform_of(self.record)}


class Described(NamedTuple):
    platforms: list[Platform]
    top: OciDocument
    """What a tag names: the index, or the only manifest."""


def describe(images: Sequence[ExportedImage], pack: Callable[[OciLayer], Packed]) -> Described:
    """`pack` is called once for each distinct layer. The order of `images` does not matter."""
    check(images)
    packed: dict[bytes, Packed] = {}
    platforms = []
    for image in _by_architecture(images):
        layers = layers_of(image)
        for layer in layers:
            if layer.key not in packed:
                packed[layer.key] = pack(layer)
        platforms.append(_platform(image, [packed[layer.key] for layer in layers]))
    if len(platforms) == 1:
        return Described(platforms, platforms[0].manifest)
    manifests = [platform.descriptor for platform in platforms]
    return Described(platforms, document(INDEX, manifests=manifests, annotations=_annotations(images)))


def check(images: Sequence[ExportedImage]) -> None:
    """Finds what is wrong before any layer is written."""
    seen: dict[str, ExportedImage] = {}
    for image in images:
        _run_settings(image)
        if (first := seen.setdefault(image.record.arch, image)) is not image:
            raise UsageError(
                f"{first.record.name} and {image.record.name} are both for {image.record.arch}",
                hint="images that share a name make one index, which has one for each architecture",
            )


def newest(images: Sequence[ExportedImage]) -> Record:
    """The image that an index takes its time and origin from."""
    return max((image.record for image in images), key=lambda record: (stamp_of(record.name), record.name))


def trial_mark(record: Record) -> str:
    """The same for trials of one kind. It does not give the values of their variables away."""
    return hashlib.sha256(record.why_trial.encode(errors="surrogatepass")).hexdigest()[:16]


def stamp_of(name: str) -> Stamp:
    parts = split_name(name)
    return parts[1] if parts else Stamp("")


def identity_of(images: Sequence[ExportedImage]) -> str:
    """Tells that these are the same images, even where another zlib has compressed them to other bytes."""
    facts = [
        [each.record.name, each.record.arch, each.tree.digest.hex()] for each in _by_architecture(images)
    ]
    settings = [_run_settings(each) for each in _by_architecture(images)]
    return hashlib.sha256(encode([facts, settings])).hexdigest()


def document(media_type: str, **fields: object) -> OciDocument:
    return OciDocument(media_type, encode({"schemaVersion": 2, "mediaType": media_type, **fields}))


def encode(value: object) -> bytes:
    return json.dumps(value, sort_keys=True, separators=(",", ":")).encode()


def _platform(image: ExportedImage, layers: list[Packed]) -> Platform:
    config = OciDocument(_CONFIG, encode(_config_of(image, [layer.diff_id for layer in layers])))
    manifest = document(
        MANIFEST,
        config=config.descriptor,
        layers=[{"mediaType": _LAYER, "digest": layer.digest, "size": layer.size} for layer in layers],
        annotations=_annotations([image]),
    )
    return Platform(image.record, layers, config, manifest)


def _annotations(images: Sequence[ExportedImage]) -> dict[str, str]:
    record = newest(images)
    own = {IMAGE_ANNOTATION: record.name, IDENTITY_ANNOTATION: identity_of(images)}
    own |= {TRIAL_ANNOTATION: trial_mark(record)} if record.trial else {}
    return _standard_annotations(record) | own


def _by_architecture(images: Sequence[ExportedImage]) -> list[ExportedImage]:
    return sorted(images, key=lambda image: image.record.arch)


def _config_of(image: ExportedImage, diff_ids: Sequence[str]) -> dict[str, Any]:
    return {
        **_platform_of(image.record),
        "created": iso_time(image.record.created),
        "config": _run_settings(image),
        "rootfs": {"type": "layers", "diff_ids": list(diff_ids)},
        "history": [
            {"created": iso_time(each.record.created), "created_by": f"imaginator build {each.record.stream}"}
            for each in (*image.sources, image)
        ],
    }


def _platform_of(record: Record) -> dict[str, str]:
    return {"os": "linux", "architecture": record.arch} | ({"variant": "v7"} if record.arch == "arm" else {})


def _run_settings(image: ExportedImage) -> dict[str, Any]:
    """Its `Container` tables, merged down the chain."""
    # Docker shows labels and not annotations, so they are both.
    merged: dict[str, Any] = {"Labels": _standard_annotations(image.record)}
    for each in (*image.sources, image):
        fields = _own_fields(each.record)
        if "Entrypoint" in fields:
            merged.pop("Cmd", None)  # Those were arguments for another program.
        for key, value in fields.items():
            merged[key] = merged.get(key, {}) | value if isinstance(value, dict) else value
    merged["Env"] = [f"{name}={value}" for name, value in merged.get("Env", {}).items()]
    return {key: value for key, value in merged.items() if value}


def _standard_annotations(record: Record) -> dict[str, str]:
    facts = {"created": iso_time(record.created)}
    if origin := record.origin:
        facts |= {"source": origin.url, "revision": origin.commit + ("-dirty" if origin.dirty else "")}
    return {STANDARD + key: value for key, value in facts.items() if value}


def _own_fields(record: Record) -> dict[str, Any]:
    try:
        return container_fields(record.extra.get("Container", {}))
    except UsageError as error:
        hint = "correct the manifest, as `imaginator validate` tells, and build again"
        raise ExportError(f"the Container table of {record.name} is wrong: {error.message}", hint) from None
