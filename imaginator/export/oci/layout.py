"""An OCI image layout: a directory for umoci, skopeo and podman, or a tar archive for `docker load`."""

from collections.abc import Callable

from imaginator.export.destinations import new_directory, new_file
from imaginator.export.oci import documents
from imaginator.export.oci.documents import INDEX, STANDARD, Described, describe, document, encode
from imaginator.export.oci.layers import OciLayer, Packed, spooled, write_layer
from imaginator.export.request import ExportedImage, ExportRequest
from imaginator.export.tar import BLOCK_SIZE, member_header, padding
from imaginator.image.entry import Entry, Kind, empty_directory
from imaginator.image.objects import CHUNK_SIZE
from imaginator.manifest.bootstrap import registry_names

BLOB_FOLDERS = ("blobs", "blobs/sha256")


class LayoutContents:
    """Making one checks the request, so nothing need be written before a bad one is refused."""

    def __init__(self, request: ExportRequest) -> None:
        self._images: list[ExportedImage] = [request.image, *request.options.other_architectures]
        documents.check(self._images)
        self._name = registry_names.local_address(request.options.tag or "")
        if not self._name.path:
            # Docker would take a first part with a dot for a host, which allows less.
            first, slash, rest = registry_names.repository_for(request.image.record.stream).partition("/")
            first = first.replace("_", "-") if slash and "." in first else first
            self._name = registry_names.RegistryAddress("", first + slash + rest, self._name.tag)
        self._name = self._name._replace(tag=self._name.tag or "latest")
        registry_names.check_length(self._name)

    def small_files(self, pack: Callable[[OciLayer], Packed]) -> dict[str, bytes]:
        """All but the layers, which `pack` must write. `index.json` comes last, since it names the rest."""
        described = describe(self._images, pack)
        blobs = [each for platform in described.platforms for each in (platform.config, platform.manifest)]
        return {
            **{_blob_path(blob.digest): blob.data for blob in (*blobs, described.top)},
            "oci-layout": encode({"imageLayoutVersion": "1.0.0"}),
            "manifest.json": self._docker_manifest(described),
            "index.json": self._index(described),
        }

    def _index(self, described: Described) -> bytes:
        from docker.auth import INDEX_NAME, split_repo_name

        host, path = split_repo_name(str(self._name._replace(tag="")))
        # containerd and podman read the first, and want it as Docker would spell it out.
        path = f"library/{path}" if host == INDEX_NAME and "/" not in path else path
        tag = self._name.tag
        names = {
            "io.containerd.image.name": str(registry_names.RegistryAddress(host, path, tag)),
            f"{STANDARD}ref.name": tag,
        }
        top = described.platforms[0] if len(described.platforms) == 1 else described.top
        return document(INDEX, manifests=[top.descriptor | {"annotations": names}]).data

    def _docker_manifest(self, described: Described) -> bytes:
        """Docker's classic store reads only this. It has no index, so further architectures get own tags."""
        entries = []
        for platform in described.platforms:
            arch = platform.record.arch
            suffix = "" if arch == self._images[0].record.arch else f"-{arch}"
            name = self._name._replace(tag=self._name.tag + suffix)
            registry_names.check_length(name)
            layers = [_blob_path(layer.digest) for layer in platform.layers]
            entries.append(
                {"Config": _blob_path(platform.config.digest), "RepoTags": [str(name)], "Layers": layers}
            )
        return encode(entries)


def export(request: ExportRequest, form: str = "directory") -> list[str]:
    (_write_archive if form == "archive" else _write_directory)(request)
    return request.container_warnings()


def _write_directory(request: ExportRequest) -> None:
    contents = LayoutContents(request)
    with new_directory(request.destination) as top:
        for folder in BLOB_FOLDERS:
            (top / folder).mkdir()

        def pack(layer: OciLayer) -> Packed:
            unnamed = top / "layer"
            with unnamed.open("xb") as file:
                packed = write_layer(layer, file.write, request.deadline)
            unnamed.replace(top / _blob_path(packed.digest))
            return packed

        for path, data in contents.small_files(pack).items():
            (top / path).write_bytes(data)
        # It was private while it was filled. Its first folder shows what the umask allows.
        top.chmod((top / BLOB_FOLDERS[0]).stat().st_mode & 0o777)


def _write_archive(request: ExportRequest) -> None:
    contents = LayoutContents(request)
    with new_file(request.destination) as write:
        written: set[str] = set()

        def pack(layer: OciLayer) -> Packed:
            with spooled(layer, request.deadline) as (packed, file):
                if not written:
                    write(b"".join(member_header(_path(each), empty_directory()) for each in BLOB_FOLDERS))
                if packed.digest not in written:
                    written.add(packed.digest)
                    write(_file_header(_blob_path(packed.digest), packed.size))
                    for chunk in request.deadline.checked(iter(lambda: file.read(CHUNK_SIZE), b"")):
                        write(chunk)
                    write(padding(packed.size))
            return packed

        for name, data in contents.small_files(pack).items():
            write(_file_header(name, len(data)) + data + padding(len(data)))
        write(bytes(2 * BLOCK_SIZE))


def _file_header(name: str, size: int) -> bytes:
    return member_header(_path(name), Entry(Kind.FILE, 0o644, size=size))


def _path(name: str) -> bytes:
    return b"/" + name.encode()


def _blob_path(digest: str) -> str:
    return "blobs/" + digest.replace(":", "/")
