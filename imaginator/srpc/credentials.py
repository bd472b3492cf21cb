"""The certificates with which a site's programs know each other."""

import os
import ssl
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple, NoReturn

from imaginator.errors import UsageError
from imaginator.srpc.transport import cause_of

CERTIFICATES_VARIABLE = "IMAGINATOR_DOMINATOR_CERTS"
CA_VARIABLE = "IMAGINATOR_DOMINATOR_CA"
UNVERIFIED = "unverified"
"""In place of a CA: any server is believed, as the Go tools do."""


class Credentials(NamedTuple):
    certificates: tuple[Path, ...]
    """Each `NAME.cert` has its `NAME.key` beside it."""
    ca: Path | None

    def client_context(self, certificate: Path) -> ssl.SSLContext:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        # A site's certificates name a user, and no host.
        context.check_hostname = False
        if self.ca is None:
            context.verify_mode = ssl.CERT_NONE
        else:
            # The CA's file may then hold the server's own certificate, whoever signed that.
            context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
            load_authority(context, self.ca)
        load_certificate(context, certificate)
        return context


def find_credentials(settings: Mapping[str, str]) -> Credentials:
    """`settings` is their `Dominator` table, which the environment overrules."""
    ca = os.environ.get(CA_VARIABLE) or settings.get("CA")
    if not ca:
        raise UsageError(
            "no CA is named for the imageserver's certificate",
            f'set {CA_VARIABLE} to the CA\'s PEM file, or to "{UNVERIFIED}" to believe any server',
        )
    named = os.environ.get(CERTIFICATES_VARIABLE) or settings.get("Certificates") or "~/.ssl"
    place = Path(os.path.expanduser(named))
    candidates = [place] if place.suffix == ".cert" else sorted(place.glob("*.cert"))
    certificates = tuple(path for path in candidates if os.path.exists(path.with_suffix(".key")))
    if not certificates:
        raise UsageError(
            f"there is no readable pair of NAME.cert and NAME.key at {place}",
            f"set {CERTIFICATES_VARIABLE} to the folder that has yours",
        )
    return Credentials(certificates, None if ca == UNVERIFIED else Path(os.path.expanduser(ca)))


def load_authority(context: ssl.SSLContext, ca: Path) -> None:
    try:
        context.load_verify_locations(ca)
    except OSError as error:
        raise UsageError(f"cannot use the CA {ca}: {cause_of(error)}", "name a PEM file") from error


def load_certificate(context: ssl.SSLContext, certificate: Path) -> None:
    key = certificate.with_suffix(".key")

    def refuse_passphrase() -> NoReturn:
        raise UsageError(f"the key {key} has a passphrase", 'remove it with "openssl pkey"')

    try:
        context.load_cert_chain(certificate, key, refuse_passphrase)
    except OSError as error:
        raise UsageError(
            f"cannot use the certificate {certificate} with {key.name}: {cause_of(error)}",
            "both must be PEM, and belong together",
        ) from error
