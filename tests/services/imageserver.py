"""A stand-in for the Dominator's imageserver, on loopback, with the real one's awkward habits.

It holds back the replies to uploads, declares the types of inodes in the middle of a value, collects objects
that no image names yet, and never takes a deleted name again. As a program, it serves from the folder that it
is given until its input ends.
"""

import contextlib
import gc
import hashlib
import socket
import sys
import time
from collections import Counter
from pathlib import Path

from imaginator.srpc import methods
from imaginator.srpc.client import Method
from imaginator.srpc.errors import DENIED, ConnectionCutError
from imaginator.srpc.gob_encoder import Encoder, counted, encode_int
from imaginator.srpc.server import ServerTls, serving
from imaginator.store.remotes.dominator.inodes import file_system_of
from tests.services.site_certificates import IMAGINATOR_METHODS, Authority

METHODS = {it.name: it for it in vars(methods).values() if isinstance(it, Method)}
PUBLIC = {"CheckImage", "CheckDirectory", "FindLatestImage", "GetImage", "ListSelectedImages"}
BUFFER_SIZE = 4096


class GoEncoder(Encoder):
    """Declares an interface's concrete type at its first use, and ends the message there."""

    def encode(self, kind, fields):
        message = bytearray(encode_int(self._id_of(kind)))
        self._messages, self._declarations = self._declarations, []
        self._add(message, kind, fields)
        return b"".join(map(counted, [*self._messages, message]))

    def _add_concrete(self, out, name, kind, fields):
        out += counted(name.encode())
        number, inner = self._id_of(kind), bytearray()
        if self._declarations:
            *others, own = self._declarations
            self._messages += [bytes(out) + own, *others]
            self._declarations = []
            out.clear()
        self._add(inner, kind, fields)
        out += encode_int(number) + counted(inner)


class RefusalError(Exception):
    pass


def hashes_in(image):
    inodes = image["FileSystem"]["InodeTable"].values()
    annotations = [(image.get(field) or {}).get("Object") for field in ("BuildLog", "ReleaseNotes")]
    return {inode["Hash"] for _, inode in inodes if inode.get("Size")} | set(filter(None, annotations))


class StandIn:
    def __init__(self, folder):
        self.authority = Authority(folder / "certificates")
        self.images, self.directories, self.deleted = {}, set(), set()
        self.sizes = {}
        """Of the objects that it has, by their hashes."""
        self.uploads = []
        """The hash of each object that it was sent."""
        self.calls = Counter()
        self.master = None
        self.counts_unknown_objects = True
        """Newer servers say how many objects are unknown, and name the last."""
        self.collections = 0
        """How many of the next images find that their new objects have been collected."""
        self.cuts = Counter()
        """By method, how many of the next calls are cut off: at their end, or after `objects_before_cut`."""
        self.objects_before_cut = 2
        self.clock_ahead = 0
        self._objects = folder / "objects"
        self._objects.mkdir()

    def environment(self, user="imaginator", allowed=IMAGINATOR_METHODS):
        certificates = self.authority.issue(user, allowed).parent
        return {
            "IMAGINATOR_DOMINATOR_CERTS": str(certificates),
            "IMAGINATOR_DOMINATOR_CA": str(self.authority.pem),
        }

    def object_path(self, sha512):
        return self._objects / sha512.hex()

    def put_object(self, content):
        sha512 = hashlib.sha512(content).digest()
        self.object_path(sha512).write_bytes(content)
        self.sizes[sha512] = len(content)
        return sha512

    def put_image(self, name, image):
        self.directories.add(name.rpartition("/")[0])
        self.images[name] = {"CreatedOn": time.time(), "ExpiresAt": None} | image

    def put_foreign(self, name, tree, computed=None, **fields):
        """As a Go program uploads it: without notes."""
        entries = dict(tree.walk())
        files = [entry for entry in entries.values() if entry.is_file and entry.size]
        hashes = {entry.digest: self.put_object(b"".join(tree.stream(entry))) for entry in files}
        self.put_image(name, {"FileSystem": file_system_of(entries, computed or {}, hashes), **fields})
        return self.images[name]

    def delete(self, name):
        del self.images[name]
        self.deleted.add(name)

    def latest(self, directory):
        names = [name for name in self.images if name.rpartition("/")[0] == directory]
        return max(names, key=lambda name: self.images[name]["CreatedOn"], default="")

    def answer(self, name, transport, peer):
        short = name.partition(".")[2]
        if name not in METHODS:
            return transport.write_line(f"unknown method: {short}")
        if short not in PUBLIC and not peer.has_access_to(name):
            return transport.write_line(DENIED)
        self.calls[short] += 1
        transport.write_line()
        method = METHODS[name]
        streams = {
            "AddObjects": self._add_objects,
            "GetObjects": self._get_objects,
            "ListSelectedImages": self._list,
        }
        if short in streams:
            return streams[short](method, transport)
        try:
            reply = self._reply(short, transport.receive(method.request), peer)
        except RefusalError as error:
            return transport.write_line(str(error))
        self._cut_if_due(short)
        transport.write_line()
        return transport.write(GoEncoder().encode(method.reply, reply))

    def _cut_if_due(self, method):
        if self.cuts[method]:
            self.cuts[method] -= 1
            raise ConnectionCutError("as the test asked")

    def _reply(self, method, request, peer):
        name, directory = request.get("ImageName"), request.get("DirectoryName")
        image = self.images.get(name)
        match method:
            case "CheckImage":
                return {"ImageExists": image is not None}
            case "CheckDirectory":
                return {"DirectoryExists": directory in self.directories}
            case "CheckObjects":
                return {"ObjectSizes": [self.sizes.get(it, 0) for it in request["Hashes"]]}
            case "GetImage":
                return {
                    "Image": image and image | ({"FileSystem": None} if request["IgnoreFilesystem"] else {})
                }
            case "FindLatestImage" if directory not in self.directories:
                return {"Error": f"unknown directory: {directory}"}
            case "FindLatestImage":
                return {"ImageName": self.latest(directory)}
            case "MakeDirectory" if self.master:
                raise RefusalError(
                    f"cannot make changes while under replication control, go to master: {self.master}"
                )
            case "MakeDirectory":
                if directory in self.directories or directory.rpartition("/")[0] not in {
                    "",
                    *self.directories,
                }:
                    raise RefusalError(f"mkdir {directory}: it exists, or its parent does not")
                self.directories.add(directory)
            case "ChangeImageExpiration":
                if (
                    not image["ExpiresAt"]
                    or (request["ExpiresAt"] or image["ExpiresAt"]) < image["ExpiresAt"]
                ):
                    return {"Error": "cannot shorten expiration time"}
                image["ExpiresAt"] = request["ExpiresAt"]
            case "AddImage":
                self._add_image(name, request["Image"], peer)
        return {}

    def _add_image(self, name, image, peer):
        if name in self.images:
            raise RefusalError("image already exists")
        if self.collections:
            self.collections -= 1
            named = set().union(*map(hashes_in, self.images.values()))
            self.sizes = {sha512: size for sha512, size in self.sizes.items() if sha512 in named}
        if missing := hashes_in(image) - self.sizes.keys():
            raise RefusalError(f"{len(missing)} objects are not available")
        if name.rpartition("/")[0] not in self.directories:
            raise RefusalError(f"open {name}: no such file or directory")
        if name in self.deleted:
            raise RefusalError(f"cannot add previously deleted image: {name}")
        if image["ExpiresAt"] is None or image["ExpiresAt"] > time.time() + self.clock_ahead:
            self.put_image(name, image | {"CreatedBy": peer.user, "CreatedOn": time.time()})

    def _list(self, method, transport):
        directory = transport.receive(method.request)["DirectoryName"]
        for name in reversed(self.images):
            if directory in ("", name.rpartition("/")[0] + "/"):
                transport.write_line(name)
        transport.write_line()

    def _add_objects(self, method, transport):
        encoder, held, count = GoEncoder(), b"", 0
        while size := (request := transport.receive(method.request))["Length"]:
            content = transport.read(size)
            if hashlib.sha512(content).digest() != request["ExpectedHash"]:
                transport.write(held + encoder.encode(method.reply, {"ErrorString": "hash mismatch"}))
                transport.flush()
                raise ConnectionCutError("the rest cannot be told from calls")
            is_new = request["ExpectedHash"] not in self.sizes
            self.uploads.append(self.put_object(content))
            held += encoder.encode(method.reply, {"Hash": self.uploads[-1], "Added": is_new})
            if len(held) >= BUFFER_SIZE:
                transport.write(held[:BUFFER_SIZE])
                held = held[BUFFER_SIZE:]
            if (count := count + 1) == self.objects_before_cut:
                self._cut_if_due("AddObjects")
        transport.write(held)

    def _get_objects(self, method, transport):
        hashes = transport.receive(method.request)["Hashes"]
        if unknown := [it for it in hashes if it not in self.sizes]:
            text = f"unknown object: {unknown[0].hex()}"
            if self.counts_unknown_objects and len(unknown) > 1:
                text = f"first of {len(unknown)} unknown objects: {unknown[-1].hex()}"
            transport.send(method.reply, {"ResponseString": text})
            return
        transport.send(method.reply, {"ObjectSizes": [self.sizes[it] for it in hashes]})
        for count, sha512 in enumerate(hashes, 1):
            transport.write(self.object_path(sha512).read_bytes())
            if count == self.objects_before_cut:
                transport.flush()
                self._cut_if_due("GetObjects")


@contextlib.contextmanager
def running_imageserver(folder):
    """Yields the `StandIn`, which has its `url`."""
    server = StandIn(folder)
    tls = ServerTls(server.authority.issue("imageserver"), server.authority.pem)
    with socket.create_server(("127.0.0.1", 0)) as listening, serving(listening, tls, server.answer, 1 << 30):
        server.port = listening.getsockname()[1]
        server.url = f"dominator://127.0.0.1:{server.port}"
        yield server


@contextlib.contextmanager
def imageserver_for_test(folder, monkeypatch):
    """The environment names the certificate that a site gives its imaginator."""
    with running_imageserver(folder / "imageserver") as server:
        for name, value in server.environment().items():
            monkeypatch.setenv(name, value)
        yield server


if __name__ == "__main__":
    gc.disable()  # The benchmark times the push, and not walks over all the images that this keeps.
    with running_imageserver(Path(sys.argv[1])) as stand_in:
        settings = [f"{name}={value}" for name, value in stand_in.environment().items()]
        sys.stdout.write("\t".join([stand_in.url, *settings]) + "\n")
        sys.stdout.flush()
        for _ in sys.stdin:  # Each line asks how many objects and images have come.
            sys.stdout.write(f"{len(stand_in.uploads)} {len(stand_in.images)}\n")
            sys.stdout.flush()
