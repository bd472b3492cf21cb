"""The DSSE envelope around a statement, the file that holds it, and the user's keys, from PEM files."""

import base64
import hashlib
import json
from collections.abc import Callable, Iterable
from pathlib import Path

from imaginator.deadline import Deadline
from imaginator.errors import ImaginatorError, UsageError
from imaginator.extras import importing_extra
from imaginator.image.objects import CHUNK_SIZE
from imaginator.manifest.reading.text import ReadError, decode

with importing_extra("supply-chain", "provenance"):
    from cryptography.exceptions import UnsupportedAlgorithm
    from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
    from cryptography.hazmat.primitives.asymmetric.types import PublicKeyTypes
    from cryptography.hazmat.primitives.serialization import load_pem_private_key, load_pem_public_key
    from securesystemslib.dsse import Envelope
    from securesystemslib.exceptions import UnverifiedSignatureError, VerificationError
    from securesystemslib.signer import CryptoSigner, Key, Signature, Signer, SSlibKey

PAYLOAD_TYPE = "application/vnd.in-toto+json"
BUNDLE_TYPE = "application/vnd.dev.sigstore.bundle.v0.3+json"
_ENDING = ".intoto.jsonl"
_MAX_SIZE = 64 << 20
_MAX_KEY_SIZE = 1 << 20
_MIN_RSA_BITS = 2048
_MAKE_PRIVATE = "make one with `openssl genpkey -algorithm ed25519 -out key.pem`"
_MAKE_PUBLIC = "make it from the private key with `openssl pkey -in key.pem -pubout -out key.pub`"


class ProvenanceError(ImaginatorError):
    """A file is not shown to be what its provenance says."""


def envelope_beside(file: Path) -> Path:
    return Path(f"{file}{_ENDING}")


def sha256_of(file: Path, deadline: Deadline) -> str:
    hasher = hashlib.sha256()
    with file.open("rb") as opened:
        while chunk := opened.read(CHUNK_SIZE):
            deadline.check()
            hasher.update(chunk)
    return hasher.hexdigest()


def sealed(statement: bytes, signers: Iterable[Signer], payload_type: str = PAYLOAD_TYPE) -> bytes:
    envelope = Envelope(statement, payload_type, {})
    for signer in signers:
        envelope.sign(signer)
    return json.dumps(envelope.to_dict(), separators=(",", ":")).encode() + b"\n"


def signers_for_files(signer: Signer) -> list[Signer]:
    """An RSA key signs twice: earlier releases verify only PSS, and cosign only PKCS #1 v1.5."""
    other = _cosigns_signer(signer)
    return [signer] if other is signer else [signer, other]


def bundled(statement: bytes, signer: Signer) -> bytes:
    """As a Sigstore bundle, which has one signature, and no entry in a transparency log."""
    envelope = json.loads(sealed(statement, [_cosigns_signer(signer)]))
    # cosign passes over a signature whose key id is not of its own form.
    material = {"publicKey": {"hint": envelope["signatures"][0].pop("keyid")}}
    bundle = {"mediaType": BUNDLE_TYPE, "verificationMaterial": material, "dsseEnvelope": envelope}
    return json.dumps(bundle, separators=(",", ":")).encode()


def _cosigns_signer(signer: Signer) -> Signer:
    key = _cosigns_key(signer.public_key)
    if isinstance(signer, CryptoSigner) and isinstance(key, SSlibKey) and key is not signer.public_key:
        # It was checked when it was read, which takes long for RSA.
        private = load_pem_private_key(signer.private_bytes, None, unsafe_skip_rsa_key_validation=True)
        return CryptoSigner(private, key)
    return signer


def _cosigns_key(key: Key) -> Key:
    if key.keytype != "rsa":
        return key
    return SSlibKey(f"{key.keyid}-pkcs1", key.keytype, "rsa-pkcs1v15-sha256", key.keyval)


def opened(path: Path, key: Key) -> bytes:
    """The payload, if `key` has signed it as an in-toto statement."""
    try:
        with path.open("rb") as file:
            content = file.read(_MAX_SIZE)
    except OSError as error:
        raise ProvenanceError(
            f"cannot read the provenance {path}: {error.strerror or error}",
            hint="`export --sign` writes it beside the file; if it is elsewhere, give --provenance",
        ) from error
    kind, payload = payload_of(content, key, path)
    if kind != PAYLOAD_TYPE:
        raise ProvenanceError(f'{path} holds "{kind}", not an in-toto statement')
    return payload


def payload_of(content: bytes, key: Key, path: Path | str) -> tuple[str, bytes]:
    """With its type, if `key` has signed it."""
    try:
        fields = json.loads(content)
        envelope = Envelope(_decoded(fields["payload"]), fields["payloadType"], {})
        signed, signatures = envelope.pae(), [_decoded(each["sig"]) for each in fields["signatures"]]
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise ProvenanceError(f"{path} is damaged, or is not a DSSE envelope") from error
    # `Envelope.verify` would insist on its own form of key id, which DSSE makes a mere hint.
    keys = {each.scheme: each for each in (key, _cosigns_key(key))}.values()
    if not any(_is_signed(signed, signature, each) for signature in signatures for each in keys):
        raise ProvenanceError(
            f"no signature in {path} matches the key",
            hint="another key signed it, or it was changed afterwards",
        )
    return envelope.payload_type, envelope.payload


def _is_signed(data: bytes, signature: bytes, key: Key) -> bool:
    try:
        key.verify_signature(Signature(key.keyid, signature.hex()), data)
    except (UnverifiedSignatureError, VerificationError):
        return False
    return True


def _decoded(text: str) -> bytes:
    """DSSE allows either alphabet. A lenient decoder would overlook a change in the last letter."""
    data = base64.urlsafe_b64decode(text)
    if text.encode() not in (base64.b64encode(data), base64.urlsafe_b64encode(data)):
        raise ValueError("not base64")
    return data


def read_signer(path: Path, passphrase: Callable[[], bytes]) -> Signer:
    """`passphrase` is called only if the key is encrypted."""
    pem = _read_pem(path)
    if b"SIGSTORE PRIVATE KEY" in pem or b"COSIGN PRIVATE KEY" in pem:
        raise UsageError(f"{path} is in cosign's own form, which only cosign reads", _MAKE_PRIVATE)
    try:
        try:
            key = load_pem_private_key(pem, None)
        except TypeError:
            secret = passphrase()
            try:
                key = load_pem_private_key(pem, secret)
            except (TypeError, ValueError):
                raise UsageError(f"the passphrase does not open {path}") from None
    except (ValueError, UnsupportedAlgorithm) as error:
        raise UsageError(f"{path} is not a private key in PEM form", _MAKE_PRIVATE) from error
    return CryptoSigner(key, _usable(key.public_key(), path))


def read_public_key(path: Path) -> Key:
    try:
        key = load_pem_public_key(_read_pem(path))
    except (ValueError, UnsupportedAlgorithm) as error:
        raise UsageError(f"{path} is not a public key in PEM form", _MAKE_PUBLIC) from error
    return _usable(key, path)


def _usable(key: PublicKeyTypes, path: Path) -> SSlibKey:
    if not (
        isinstance(key, ed25519.Ed25519PublicKey)
        or (isinstance(key, rsa.RSAPublicKey) and key.key_size >= _MIN_RSA_BITS)
        or (
            isinstance(key, ec.EllipticCurvePublicKey)
            and isinstance(key.curve, ec.SECP256R1 | ec.SECP384R1 | ec.SECP521R1)
        )
    ):
        raise UsageError(
            f"{path} is not Ed25519, ECDSA on P-256, P-384 or P-521, or RSA of {_MIN_RSA_BITS} bits or more",
            _MAKE_PRIVATE,
        )
    return SSlibKey.from_crypto(key)


def _read_pem(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            return decode(file.read(_MAX_KEY_SIZE), ("#",)).encode()
    except ReadError:
        return b""  # Such as DER. The caller says which kind of PEM it needs.
    except OSError as error:
        raise UsageError(f"cannot read the key {path}: {error.strerror or error}") from error
