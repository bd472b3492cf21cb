"""Accepts connections, learns from its certificate who each client is, and hands on the calls."""

import contextlib
import fnmatch
import logging
import socket
import ssl
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from cryptography import x509
from cryptography.exceptions import InvalidSignature

from imaginator.deadline import Deadline
from imaginator.errors import CancelledError, UsageError
from imaginator.srpc.credentials import load_authority, load_certificate
from imaginator.srpc.errors import ProtocolError, SrpcError
from imaginator.srpc.transport import CONNECTED, HANDSHAKE_SECONDS, TLS_PATH, Transport, read_head

METHODS_EXTENSION = x509.ObjectIdentifier("1.3.6.1.4.1.9586.100.7.1")
GROUPS_EXTENSION = x509.ObjectIdentifier("1.3.6.1.4.1.9586.100.7.2")
MAX_CONNECTIONS = 200
MAX_REQUEST_SIZE = 1 << 20
_PATHS_WITHOUT_TLS = ("/_goSRPC_/", "/_SRPC_/unsecured/JSON")
_SEQUENCE, _STRINGS = 0x30, (0x0C, 0x13, 0x16)
_POLL_SECONDS = 0.1
_LOG = logging.getLogger(__name__)


class Peer(NamedTuple):
    user: str
    groups: tuple[str, ...]
    methods: tuple[str, ...]
    """Patterns of those that it may call, whatever the server's own rules say."""

    def has_access_to(self, method: str) -> bool:
        return any(fnmatch.fnmatchcase(method, pattern) for pattern in self.methods)


class ServerTls:
    """A certificate from `identity_ca` says who the user is, and its list of methods is ignored."""

    def __init__(self, certificate: Path, ca: Path, identity_ca: Path | None = None) -> None:
        self.context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        self.context.verify_mode = ssl.CERT_REQUIRED
        load_certificate(self.context, certificate)
        for path in filter(None, (ca, identity_ca)):
            load_authority(self.context, path)
        try:
            self._granting = x509.load_pem_x509_certificates(ca.read_bytes()) if identity_ca else None
        except ValueError as error:
            raise UsageError(f"cannot use the CA {ca}: {error}") from error

    def peer(self, verified: bytes, *, waives_methods: bool) -> Peer:
        try:
            certificate = x509.load_der_x509_certificate(verified)
            names = certificate.subject.get_attributes_for_oid(x509.NameOID.COMMON_NAME)
            groups, methods = (_listed(certificate, it) for it in (GROUPS_EXTENSION, METHODS_EXTENSION))
        except (ValueError, IndexError, x509.DuplicateExtension) as error:
            raise ProtocolError("its certificate is malformed") from error
        if any(pattern.count(".") != 1 for pattern in methods):
            raise ProtocolError("its certificate lists a malformed method")
        grants = self._granting is None or any(_has_signed(it, certificate) for it in self._granting)
        return Peer(
            str(names[-1].value) if names else "", groups, () if waives_methods or not grants else methods
        )


Answer = Callable[[str, Transport, Peer], None]
"""Is given the name of the method, and goes on from its first status line."""


@contextlib.contextmanager
def serving(
    listening: socket.socket, tls: ServerTls, answer: Answer, max_request: int = MAX_REQUEST_SIZE
) -> Iterator[Deadline]:
    """Serves for the length of the block. The deadline is cancelled at its end."""
    deadline, places = Deadline(), threading.BoundedSemaphore(MAX_CONNECTIONS)
    stopping = threading.Event()

    def attend(plain: socket.socket) -> None:
        try:
            with plain, contextlib.suppress(OSError, SrpcError, CancelledError):
                _converse(plain, tls, answer, max_request, deadline)
        except Exception:
            _LOG.exception("a call has failed unexpectedly")
        finally:
            places.release()

    def accept() -> None:
        while not stopping.is_set():
            try:
                plain, _ = listening.accept()
            except TimeoutError:
                continue
            except OSError:  # Out of descriptors, say.
                stopping.wait(_POLL_SECONDS)
                continue
            if places.acquire(blocking=False):
                threading.Thread(target=attend, args=(plain,), name="srpc", daemon=True).start()
            else:
                plain.close()

    listening.settimeout(_POLL_SECONDS)
    thread = threading.Thread(target=accept, name="srpc")
    thread.start()
    try:
        yield deadline
    finally:
        stopping.set()
        deadline.cancel()
        thread.join()


def _converse(
    plain: socket.socket, tls: ServerTls, answer: Answer, max_request: int, deadline: Deadline
) -> None:
    plain.settimeout(HANDSHAKE_SECONDS)
    verb, target, *_ = (*read_head(plain).split(), "", "")
    path, _, query = target.partition("?")
    status = _status_for(verb, path)
    plain.sendall(f"HTTP/1.0 {status}\n\n".encode())
    if status != CONNECTED:
        return
    with tls.context.wrap_socket(plain, server_side=True) as secured:
        waives = "doNotUseMethodPowers=true" in query.split("&")
        peer = tls.peer(secured.getpeercert(binary_form=True) or b"", waives_methods=waives)
        transport = Transport(secured, deadline, max_request)
        while True:
            if method := transport.read_line().strip():
                transport.begin_call()
                answer(method, transport, peer)
            else:
                transport.write_line()
            transport.flush()


def _status_for(verb: str, path: str) -> str:
    if verb != "CONNECT":
        return "400 This port is for SRPC only"
    if path in _PATHS_WITHOUT_TLS:
        return "405 A client certificate is needed"
    return CONNECTED if path == TLS_PATH else "404 Not Found"


def _has_signed(authority: x509.Certificate, certificate: x509.Certificate) -> bool:
    try:
        certificate.verify_directly_issued_by(authority)
    except (ValueError, TypeError, InvalidSignature):
        return False
    return True


def _listed(certificate: x509.Certificate, oid: x509.ObjectIdentifier) -> tuple[str, ...]:
    """The extension is a DER sequence of strings."""
    match [extension.value for extension in certificate.extensions if extension.oid == oid]:
        case [x509.UnrecognizedExtension() as extension]:
            [sequence] = _contents(extension.value, (_SEQUENCE,))
            return tuple(text.decode() for text in _contents(sequence, _STRINGS))
    return ()


def _contents(encoded: bytes, tags: tuple[int, ...]) -> Iterator[bytes]:
    while encoded:
        start, size = 2, encoded[1]
        if size >= 0x80:
            start += size - 0x80
            size = int.from_bytes(encoded[2:start])
        if encoded[0] not in tags or start + size > len(encoded):
            raise ValueError("not the DER that is expected")
        yield encoded[start : start + size]
        encoded = encoded[start + size :]
