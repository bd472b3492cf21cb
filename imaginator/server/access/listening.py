"""Binds the server's socket, unless that would let the network in without a token."""

import errno
import ipaddress
import re
import socket
import ssl
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

from imaginator.errors import ImaginatorError, UsageError
from imaginator.server.access.tokens import Tokens
from imaginator.store.remotes.backends.connection import is_loopback

_ADDRESS = re.compile(r"(?:\[([0-9A-Fa-f:.]+(?:%[\w.-]+)?)\]|([A-Za-z0-9_.-]+)):([0-9]{1,5})")
_BIND_HINTS: dict[int | None, str] = {
    errno.EADDRINUSE: "stop what listens there, or choose another port",
    errno.EADDRNOTAVAIL: "give an address of this machine",
    errno.EACCES: "a port below 1024 needs privileges",
}


class Listener(NamedTuple):
    socket: socket.socket
    """Listening already, so a client that comes early waits. For `uvicorn.Server.run(sockets=…)`."""
    url: str
    options: dict[str, Any]
    """For `uvicorn.Config`."""
    hosts: tuple[str, ...]
    """The names that the address implies, for `protect`."""
    warning: str | None

    @property
    def tls(self) -> bool:
        return self.url.startswith("https:")


def open_listener(listen: str, tokens: Tokens, certificate: Path | None, key: Path | None) -> Listener:
    host, port = parse_address(listen)
    options = {"server_header": False, "ws": "none", **_tls_options(certificate, key)}
    family, address = _resolve(host, port)
    is_local = is_loopback(address[0])
    tokens.list()  # A damaged file is better found now than by the first caller.
    if not tokens.exist() and not is_local:
        raise UsageError(
            f"{listen} is beyond loopback, and there are no tokens in {tokens.path}",
            'make one with "imaginator token create USER --admin", with the same --state-dir',
        )
    is_everywhere = ipaddress.ip_address(address[0]).is_unspecified
    bound = _bind(listen, family, address, is_everywhere)
    name = socket.gethostname() if is_everywhere else host.partition("%")[0]
    authority = f"[{name}]" if ":" in name else name
    return Listener(
        bound,
        f"{'https' if certificate else 'http'}://{authority}:{bound.getsockname()[1]}",
        options,
        (name,),
        None if certificate or is_local else f"{listen} has no TLS: put a proxy that has before it",
    )


def open_socket(listen: str) -> socket.socket:
    """For a listener that lets nobody in without a certificate."""
    family, address = _resolve(*parse_address(listen))
    return _bind(listen, family, address, ipaddress.ip_address(address[0]).is_unspecified)


def parse_address(listen: str) -> tuple[str, int]:
    match = _ADDRESS.fullmatch(listen.strip())
    if not match or int(match[3]) > 65535:
        raise UsageError(
            f"{listen!r} is not HOST:PORT", "write it as 127.0.0.1:6975, [::1]:6975 or 0.0.0.0:443"
        )
    return match[1] or match[2], int(match[3])


def _resolve(host: str, port: int) -> tuple[socket.AddressFamily, Any]:
    try:
        found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError) as error:
        raise UsageError(f'cannot find the address of "{host}": {error}', "check the address") from error
    # Where a name has both, IPv4 is the one that works on every machine.
    family, _, _, _, address = min(found, key=lambda it: it[0] != socket.AF_INET)
    return family, address


def _bind(listen: str, family: socket.AddressFamily, address: Any, is_everywhere: bool) -> socket.socket:
    try:
        both = is_everywhere and family == socket.AF_INET6 and socket.has_dualstack_ipv6()
        bound = socket.create_server(address, family=family, backlog=2048, dualstack_ipv6=both)
    except OSError as error:
        cause = str(error.strerror).partition(" (while")[0]
        raise ImaginatorError(f"cannot listen on {listen}: {cause}", _BIND_HINTS.get(error.errno)) from error
    # Connections inherit it. asyncio would not set it on this socket, and each answer would wait 40 ms.
    bound.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return bound


def _tls_options(certificate: Path | None, key: Path | None) -> dict[str, str]:
    """Without `key`, the certificate's file must hold it."""
    if certificate is None:
        if key is not None:
            raise UsageError(f"the TLS key {key} needs its certificate")
        return {}
    key = key or certificate

    def refuse_passphrase() -> NoReturn:
        raise UsageError(f"the TLS key {key} has a passphrase", 'remove it with "openssl pkey"')

    for path, what, label in ((certificate, "certificate", "CERTIFICATE"), (key, "key", "PRIVATE KEY")):
        try:
            with path.open("rb") as file:
                content = file.read(1 << 20)
        except OSError as error:
            raise UsageError(f"cannot read the TLS {what} {UsageError.from_os_error(error)}") from error
        if f"{label}-----".encode() not in content:
            raise UsageError(f"{path} holds no TLS {what}", "give both the certificate and its key, as PEM")
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(certificate, key, refuse_passphrase)
    except ssl.SSLError as error:
        if error.reason in ("KEY_VALUES_MISMATCH", "NO_CERTIFICATE_ASSIGNED"):
            raise UsageError(f"the TLS key {key} is not that of the certificate {certificate}") from error
        raise UsageError(f"cannot use the TLS certificate {certificate} with {key}: {error}") from error
    return {"ssl_certfile": str(certificate), "ssl_keyfile": str(key)}
