"""Connects to a server, and makes calls."""

import contextlib
import socket
import ssl
from collections.abc import Mapping
from typing import Any, NamedTuple

from imaginator.deadline import Deadline
from imaginator.quoting import printable, quoted
from imaginator.srpc.credentials import CA_VARIABLE, CERTIFICATES_VARIABLE, Credentials
from imaginator.srpc.errors import CallRefusedError, CertificateRefusedError, ConnectionCutError, SrpcError
from imaginator.srpc.gob_types import Fields, Struct
from imaginator.srpc.transport import CONNECTED, HANDSHAKE_SECONDS, TLS_PATH, Transport, cause_of, read_head

_MAX_SHOWN = 500


class Method(NamedTuple):
    name: str
    request: Struct
    reply: Struct


def connect(host: str, port: int, credentials: Credentials, deadline: Deadline) -> Transport:
    """With the first certificate that the server accepts."""
    refusals = []
    for certificate in credentials.certificates:
        try:
            return _connect(host, port, credentials.client_context(certificate), deadline)
        except CertificateRefusedError as error:
            refusals.append(f"{certificate} ({error.message})")
    raise CertificateRefusedError(
        f"it refuses the certificate {', and '.join(refusals)}",
        f"{CERTIFICATES_VARIABLE} must name one that the site's CA signed, and that has not expired",
    )


def begin(transport: Transport, method: Method) -> None:
    transport.begin_call()
    transport.write_line(method.name)
    check_status(transport)


def check_status(transport: Transport) -> None:
    if status := transport.read_line():
        raise refusal(status)


def refusal(text: str) -> CallRefusedError:
    return CallRefusedError(printable(text[:_MAX_SHOWN]))


def ask(transport: Transport, method: Method, request: Mapping[str, Any]) -> Fields:
    """A call with one request and one reply."""
    begin(transport, method)
    transport.send(method.request, request)
    check_status(transport)
    reply = transport.receive(method.reply)
    if reply.get("Error"):
        raise refusal(reply["Error"])
    return reply


def _connect(host: str, port: int, context: ssl.SSLContext, deadline: Deadline) -> Transport:
    with contextlib.ExitStack() as opened:
        try:
            plain = opened.enter_context(socket.create_connection((host, port), HANDSHAKE_SECONDS))
            plain.sendall(f"CONNECT {TLS_PATH} HTTP/1.0\n\n".encode())
            _check_answer(read_head(plain))
        except OSError as error:
            raise SrpcError(f"it cannot be reached: {cause_of(error)}", "check the URL") from error
        try:
            transport = Transport(opened.enter_context(context.wrap_socket(plain)), deadline)
            # Under TLS 1.3 a refusal shows only at the first read, so this pings.
            transport.write_line()
            check_status(transport)
        except ssl.SSLCertVerificationError as error:
            raise SrpcError(
                f"its certificate is not to be trusted: {cause_of(error)}",
                f"{CA_VARIABLE} must hold the CA that signed it, or that certificate itself",
            ) from error
        except OSError as error:
            kind = CertificateRefusedError if "alert" in cause_of(error) else ConnectionCutError
            raise kind(cause_of(error)) from error
        except ConnectionCutError as error:
            # A server that hangs up on unread bytes resets the connection, and its alert may be lost.
            raise error if error.is_silence else CertificateRefusedError(error.message) from None
        opened.pop_all()
    return transport


def _check_answer(answer: str) -> None:
    status = answer.partition(" ")[2]
    if not answer:
        raise ConnectionCutError("it closed the connection")
    if status.startswith("401"):
        raise CertificateRefusedError(quoted(status))
    if status != CONNECTED:
        raise SrpcError(f"it does not speak SRPC over TLS: its answer is {quoted(answer)}", "check the port")
