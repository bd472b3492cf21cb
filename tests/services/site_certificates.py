"""A CA, and certificates as a Dominator site has them: a user's name, methods and groups, and no host."""

from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

METHODS, GROUPS = "1.3.6.1.4.1.9586.100.7.1", "1.3.6.1.4.1.9586.100.7.2"
IMAGINATOR_METHODS = [
    *(f"ImageServer.{it}" for it in ("AddImage", "ChangeImageExpiration", "GetImage", "MakeDirectory")),
    "ImageServer.List*",
    "Imaginator.BuildImage",
    "ObjectServer.AddObjects",
    "ObjectServer.GetObjects",
]
"""Without CheckObjects."""


def der(tag, content):
    size = len(content)
    return bytes([tag, size] if size < 0x80 else [tag, 0x82, *size.to_bytes(2)]) + content


class Authority:
    def __init__(self, folder, name="site"):
        folder.mkdir(parents=True, exist_ok=True)
        self.folder, self.pem = folder, folder / f"{name}.pem"
        self._key, self._name = ec.generate_private_key(ec.SECP256R1()), name
        self._sign(self.pem, name, self._key, [x509.BasicConstraints(True, None)], days=1)

    def issue(self, user, methods=(), groups=(), *, days=1, folder=None):
        """Returns the path of USER.cert, by default in a folder of its own."""
        path = (folder or self.folder / user) / f"{user}.cert"
        path.parent.mkdir(parents=True, exist_ok=True)
        key = ec.generate_private_key(ec.SECP256R1())
        encoding = (
            serialization.Encoding.PEM,
            serialization.PrivateFormat.PKCS8,
            serialization.NoEncryption(),
        )
        path.with_suffix(".key").write_bytes(key.private_bytes(*encoding))
        extensions = [
            x509.UnrecognizedExtension(
                x509.ObjectIdentifier(oid), der(0x30, b"".join(der(0x0C, it.encode()) for it in texts))
            )
            for oid, texts in {METHODS: methods, GROUPS: groups}.items()
            if texts
        ]
        self._sign(path, user, key, extensions, days)
        return path

    def _sign(self, path, user, key, extensions, days):
        now = datetime.now(UTC)
        issuer, subject = (
            x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, it)]) for it in (self._name, user)
        )
        builder = x509.CertificateBuilder(issuer, subject, key.public_key(), x509.random_serial_number())
        builder = builder.not_valid_before(now - timedelta(days=9)).not_valid_after(
            now + timedelta(days=days)
        )
        for extension in extensions:
            builder = builder.add_extension(extension, critical=False)
        path.write_bytes(builder.sign(self._key, hashes.SHA256()).public_bytes(serialization.Encoding.PEM))
