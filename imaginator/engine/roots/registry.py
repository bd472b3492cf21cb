"""Images in a container registry, through skopeo, which knows Docker's credentials and the ways to log in."""

import hashlib
import os
import re
import shutil
from collections.abc import Iterable

from imaginator.deadline import Deadline
from imaginator.directories import skopeo_runtime_logins
from imaginator.engine.roots import local
from imaginator.engine.roots.tarballs import Unpacker, file_chunks
from imaginator.errors import BuildError
from imaginator.image.tree import Tree
from imaginator.manifest.bootstrap.image_references import RegistryImage
from imaginator.programs import run_program
from imaginator.quoting import printable
from imaginator.sandbox.snapshots.scratch import Scratch

_LOOPBACK = r"(localhost|127(\.\d+){3}|\[::1\])(:\d+)?/"


class SourceRegistry:
    def __init__(self, image: RegistryImage, scratch: Scratch, deadline: Deadline) -> None:
        self._image = image
        self._scratch = scratch
        self._deadline = deadline
        self._documents: dict[str, bytes] = {}
        # As Docker does, which takes plain HTTP from this machine alone.
        self._is_local = re.match(_LOOPBACK, image.repository) is not None

    def manifest_digest(self, arch: str) -> str:
        """Of the image that the reference means now. It stays when only other architectures are updated."""
        digest = self._image.digest
        if digest is None:
            top = self._inspect(f":{self._image.tag}")
            digest = f"sha256:{hashlib.sha256(top).hexdigest()}"
            self._documents[digest] = top

        def blobs(digest: str) -> Iterable[bytes]:
            return [self._documents.get(digest) or self._inspect(f"@{digest}")]

        with local.expecting_an_image():
            return local.choose_manifest([{"digest": digest}], blobs, arch)

    def pull(self, manifest_digest: str, arch: str) -> Tree:
        folder = self._scratch.new_directory()
        # The copy needs no signatures. skopeo would look for them in a folder that may be root's alone.
        options = ["--quiet", "--remove-signatures", *(["--src-tls-verify=false"] if self._is_local else [])]
        self._skopeo(
            "copy", *options, f"docker://{self._image.repository}@{manifest_digest}", f"dir:{folder}"
        )

        def blobs(digest: str) -> Iterable[bytes]:
            name = "manifest.json" if digest == manifest_digest else local.split_digest(digest)[1]
            return self._deadline.checked(file_chunks(folder / name))

        with local.expecting_an_image():
            unpacker = Unpacker(self._scratch.new_directory(), self._deadline)
            return local.read_image(manifest_digest, blobs, arch, unpacker).tree

    def _inspect(self, version: str) -> bytes:
        options = ["--raw", *(["--tls-verify=false"] if self._is_local else [])]
        return self._skopeo("inspect", *options, f"docker://{self._image.repository}{version}")

    def _skopeo(self, verb: str, *arguments: str) -> bytes:
        if shutil.which("skopeo") is None:
            raise BuildError("skopeo is not installed", "sudo apt-get install skopeo")
        environment = dict(os.environ)
        if not environment.get("XDG_RUNTIME_DIR"):
            # Root of a user namespace would look for root's logins in /run/containers, and be denied.
            folder = self._scratch.new_directory()
            environment["XDG_RUNTIME_DIR"] = str(folder)
            if logins := skopeo_runtime_logins():
                (folder / "containers").mkdir()
                (folder / "containers/auth.json").symlink_to(logins)
        done = run_program(["skopeo", verb, "--retry-times=3", *arguments], self._deadline, env=environment)
        if done.returncode != 0:
            raise self._failure(done.stderr.decode(errors="replace"))
        return done.stdout

    def _failure(self, said: str) -> BuildError:
        last = said.strip().rpartition("\n")[2]
        reason = last.partition('msg="')[2].removesuffix('"').replace('\\"', '"') or last
        is_refusal = re.search("unauthorized|denied|authentication|username/password", reason)
        hint = "check the name, and `docker login` or `skopeo login`" if is_refusal else None
        return BuildError(
            f"cannot fetch {self._image}: {printable(reason[-500:])}",
            hint or "check the name and the network",
        )
