"""The calls that are made to an imageserver, and what their failures mean."""

import contextlib
import hashlib
import re
import threading
import weakref
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from imaginator.deadline import Deadline
from imaginator.progress import Progress
from imaginator.srpc import client, methods
from imaginator.srpc.client import Method
from imaginator.srpc.credentials import CERTIFICATES_VARIABLE, Credentials
from imaginator.srpc.errors import DENIED, CallRefusedError, ConnectionCutError, ProtocolError, SrpcError
from imaginator.srpc.gob_types import Fields
from imaginator.srpc.transport import Transport
from imaginator.store.remotes.backends.backend import RemoteError, TransientRemoteError
from imaginator.store.remotes.backends.files import retrying

Sha512 = bytes
MAX_LISTING_SIZE = 64 << 20
_HASHES_IN_A_CALL = 2048
# The server holds back up to 4 KiB of replies, which is some 60, and stops reading if none is taken.
_MOST_UNANSWERED, _HELD_BACK = 400, 200
_NO_OBJECT = bytes(64)
_UNKNOWN_OBJECT = re.compile(r"(?:first of ([0-9]{1,9}) )?unknown objects?: ([0-9a-f]{128})")


class ImageServerAddress(NamedTuple):
    url: str
    host: str
    port: int
    credentials: Credentials


class ImageServerRefusalError(RemoteError):
    """It has answered a call with an error."""

    def __init__(self, url: str, method: Method, answer: str) -> None:
        self.answer = answer
        if answer == DENIED:
            hint = f"ask for a certificate that lists it, and name that with {CERTIFICATES_VARIABLE}"
            super().__init__(f"{url} does not let this certificate call {method.name}", hint)
        elif "replication control" in answer:
            master = answer.rpartition(" ")[2]
            super().__init__(f"{url} is a replica, and makes no directory", f"push to dominator://{master}")
        else:
            super().__init__(f"{url} refuses {method.name}: {answer}")


class Upload(NamedTuple):
    sha512: Sha512
    size: int
    chunks: Callable[[], Iterable[bytes]]


class ImageServer:
    """Threads may share one. It connects when it is first used, and again after a failure."""

    def __init__(self, address: ImageServerAddress, progress: Progress, deadline: Deadline) -> None:
        self.url = address.url
        self.sent = self.received = 0
        self._address, self._progress, self._deadline = address, progress, deadline
        self._lock = threading.Lock()
        self._open: list[Transport] = []
        self._may_check_objects = True
        weakref.finalize(self, _close, self._open)

    def connect(self) -> None:
        def attempt() -> None:
            with self._calling(None):
                pass

        retrying(attempt, self._progress, self._deadline)

    def has_image(self, name: str) -> bool:
        return bool(self._ask(methods.CHECK_IMAGE, ImageName=name)["ImageExists"])

    def image(self, name: str, *, with_files: bool) -> Fields | None:
        image: Fields | None = self._ask(methods.GET_IMAGE, ImageName=name, IgnoreFilesystem=not with_files)[
            "Image"
        ]
        return image

    def last_uploaded(self, directory: str) -> str | None:
        try:
            return self._ask(methods.FIND_LATEST_IMAGE, DirectoryName=directory)["ImageName"] or None
        except ImageServerRefusalError as error:
            if not error.answer.startswith("unknown directory"):
                raise
        return None

    def names(self, directory: str | None) -> list[str]:
        """Of the images directly in the directory, or of all."""

        def attempt() -> list[str]:
            names, size = [], 0
            with self._calling(methods.LIST_SELECTED_IMAGES) as transport:
                client.begin(transport, method := methods.LIST_SELECTED_IMAGES)
                transport.send(method.request, {"DirectoryName": directory and f"{directory}/"})
                while name := transport.read_line():
                    if (size := size + len(name) + 64) > MAX_LISTING_SIZE:
                        raise ProtocolError(f"its list of images is larger than {MAX_LISTING_SIZE >> 20} MiB")
                    names.append(name)
            return names

        names = retrying(attempt, self._progress, self._deadline)
        # An older server ignores the directory.
        return sorted(name for name in names if directory in (None, name.rpartition("/")[0]))

    def make_directory(self, name: str) -> None:
        """A replica takes images into a directory that it has, and refuses even to be asked to make it."""
        if not self._ask(methods.CHECK_DIRECTORY, DirectoryName=name)["DirectoryExists"]:
            # Not with MakeAll, which some servers refuse unless the first part exists already.
            if parent := name.rpartition("/")[0]:
                self.make_directory(parent)
            try:
                self._ask(methods.MAKE_DIRECTORY, DirectoryName=name)
            except ImageServerRefusalError:
                if not self._ask(methods.CHECK_DIRECTORY, DirectoryName=name)["DirectoryExists"]:
                    raise

    def add_image(self, name: str, image: Fields) -> None:
        """Not tried again: after a cut connection the image may well be there."""
        self._ask_once(methods.ADD_IMAGE, {"ImageName": name, "Image": image})

    def change_expiry(self, name: str, expires: float | None) -> None:
        self._ask(methods.CHANGE_IMAGE_EXPIRATION, ImageName=name, ExpiresAt=expires)

    def missing(self, hashes: Sequence[Sha512]) -> list[Sha512]:
        """All of them, if the certificate has no way to ask."""
        if self._may_check_objects:
            with unless_denied():
                return [it for batch in _batches(hashes) for it in self._checked_missing(batch)]
            self._may_check_objects = False
        with unless_denied():
            return self._probed_missing(hashes)
        return list(hashes)

    def add_objects(self, uploads: Iterable[Upload]) -> None:
        """In one call, since the server may collect new objects soon after a call has ended."""
        method, unanswered = methods.ADD_OBJECTS, deque[Sha512]()

        def take_replies(down_to: int) -> None:
            while len(unanswered) > down_to:
                reply = transport.receive(method.reply)
                if reply["ErrorString"]:
                    raise client.refusal(reply["ErrorString"])
                if reply["Hash"] != unanswered.popleft():
                    raise ProtocolError("it has stored an object under another hash")

        with self._calling(method, survives_refusal=False) as transport:
            client.begin(transport, method)
            try:
                for upload in uploads:
                    unanswered.append(upload.sha512)
                    transport.send(method.request, {"Length": upload.size, "ExpectedHash": upload.sha512})
                    for chunk in upload.chunks():
                        transport.write(chunk)
                    if len(unanswered) >= _MOST_UNANSWERED:
                        take_replies(_HELD_BACK)
                transport.send(method.request, {})
                transport.flush()
            except ConnectionCutError as error:
                if not error.is_silence:
                    take_replies(0)  # The last may say why it hung up.
                raise
            take_replies(0)

    def get_objects(
        self, sizes: Mapping[Sha512, int | None], limit: int
    ) -> Generator[tuple[Sha512, Iterator[bytes]], None, None]:
        """Each must be read to its end, where its hash is checked. `limit` is for those without a size."""
        method = methods.GET_OBJECTS
        for batch in _batches([*sizes]):
            with self._calling(method) as transport:
                client.begin(transport, method)
                transport.send(method.request, {"Hashes": batch})
                reply = transport.receive(method.reply)
                if reply["ResponseString"]:
                    raise client.refusal(reply["ResponseString"])
                for sha512, size in zip(batch, _one_each(reply["ObjectSizes"], batch), strict=True):
                    if size > limit if sizes[sha512] is None else size != sizes[sha512]:
                        raise ProtocolError(f"its object {sha512.hex()[:16]} has a wrong size, {size:,}")
                    yield sha512, self._checked(transport.chunks(size), sha512)

    def get_small_object(self, sha512: Sha512, limit: int) -> bytes:
        def attempt() -> bytes:
            with contextlib.closing(self.get_objects({sha512: None}, limit)) as objects:
                return b"".join([chunk for _, chunks in objects for chunk in chunks])

        return retrying(attempt, self._progress, self._deadline)

    def _checked(self, chunks: Iterator[bytes], sha512: Sha512) -> Iterator[bytes]:
        hasher = hashlib.sha512()
        with self._explaining(methods.GET_OBJECTS):
            for chunk in chunks:
                hasher.update(chunk)
                yield chunk
            if hasher.digest() != sha512:
                raise ProtocolError(f"its object {sha512.hex()[:16]} does not match its hash")

    def _checked_missing(self, hashes: Sequence[Sha512]) -> list[Sha512]:
        sizes = self._ask(methods.CHECK_OBJECTS, Hashes=hashes)["ObjectSizes"]
        with self._explaining(methods.CHECK_OBJECTS):
            return [it for it, size in zip(hashes, _one_each(sizes, hashes), strict=True) if not size]

    def _probed_missing(self, hashes: Sequence[Sha512]) -> list[Sha512]:
        """Goes by how `GetObjects` refuses: some servers name the first unknown object, others count them."""
        missing: list[Sha512] = []
        start, size = 0, _HASHES_IN_A_CALL // 8
        while batch := hashes[start : start + size]:
            count, named = self._probe(batch)
            if count in (0, len(batch)):
                missing += batch[:count]
                start, size = start + len(batch), min(2 * size, _HASHES_IN_A_CALL)
            elif count is None:
                missing.append(named)
                size = batch.index(named) + 1
                start += size
            else:
                size = max(1, len(batch) // 4)
        return missing

    def _probe(self, batch: Sequence[Sha512]) -> tuple[int | None, Sha512]:
        """A hash that no object has comes last, so that the call is always refused and no content is sent."""
        with self._calling(method := methods.GET_OBJECTS) as transport:
            client.begin(transport, method)
            transport.send(method.request, {"Hashes": [*batch, _NO_OBJECT]})
            answer = transport.receive(method.reply)["ResponseString"]
            if answer and not (match := _UNKNOWN_OBJECT.match(answer)):
                raise client.refusal(answer)
            if answer and match:
                named = bytes.fromhex(match[2])
                count = int(match[1]) - 1 if match[1] else 0 if named == _NO_OBJECT else None
                if named in batch if count is None else 0 <= count <= len(batch):
                    return count, named
            raise ProtocolError("it misreports which objects it lacks")

    def _ask(self, method: Method, **request: Any) -> Fields:
        return retrying(lambda: self._ask_once(method, request), self._progress, self._deadline)

    def _ask_once(self, method: Method, request: Fields) -> Fields:
        with self._calling(method) as transport:
            return client.ask(transport, method, request)

    @contextlib.contextmanager
    def _calling(self, method: Method | None, *, survives_refusal: bool = True) -> Iterator[Transport]:
        with self._lock, self._explaining(method):
            if not self._open:
                _, host, port, credentials = self._address
                self._open.append(client.connect(host, port, credentials, self._deadline))
            transport = self._open[0]
            transport.sent = transport.received = 0
            try:
                yield transport
            except BaseException as error:
                if not (survives_refusal and isinstance(error, CallRefusedError)):
                    _close(self._open)
                raise
            finally:
                self.sent += transport.sent
                self.received += transport.received

    @contextlib.contextmanager
    def _explaining(self, method: Method | None) -> Iterator[None]:
        during = f" in {method.name}" if method else ""
        try:
            yield
        except ConnectionCutError as error:
            kind = RemoteError if error.is_silence else TransientRemoteError
            hint = "run the command again: what has been sent is not sent twice"
            raise kind(f"the connection to {self.url} was cut{during}: {error.message}", hint) from error
        except ProtocolError as error:
            raise RemoteError(f"the answer of {self.url}{during} is refused: {error.message}") from error
        except SrpcError as error:
            if method and isinstance(error, CallRefusedError):
                raise ImageServerRefusalError(self.url, method, error.message) from error
            raise RemoteError(f"cannot use {self.url}: {error.message}", error.hint) from error


def _close(transports: list[Transport]) -> None:
    while transports:
        transports.pop().close()


def _batches(hashes: Sequence[Sha512]) -> Iterator[Sequence[Sha512]]:
    return (hashes[start : start + _HASHES_IN_A_CALL] for start in range(0, len(hashes), _HASHES_IN_A_CALL))


def _one_each(sizes: Sequence[int], hashes: Sequence[Sha512]) -> Sequence[int]:
    if len(sizes) != len(hashes):
        raise ProtocolError(f"it gives {len(sizes)} sizes for {len(hashes)} objects")
    return sizes


@contextlib.contextmanager
def unless_denied() -> Iterator[None]:
    try:
        yield
    except ImageServerRefusalError as error:
        if error.answer != DENIED:
            raise
