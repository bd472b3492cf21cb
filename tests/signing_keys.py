"""Keys that openssl makes, for all tests that sign."""

import functools
import subprocess

import pytest

KINDS = {
    "ed25519": ["ed25519"],
    "other": ["ed25519"],
    "ecdsa": ["ec", "-pkeyopt", "ec_paramgen_curve:P-256"],
    "p384": ["ec", "-pkeyopt", "ec_paramgen_curve:P-384"],
    "rsa": ["rsa", "-pkeyopt", "rsa_keygen_bits:2048"],
    "encrypted": ["ed25519", "-aes256", "-pass", "pass:open sesame"],
    "short": ["rsa", "-pkeyopt", "rsa_keygen_bits:1024"],
    "koblitz": ["ec", "-pkeyopt", "ec_paramgen_curve:secp256k1"],
    "x25519": ["x25519"],
}


@pytest.fixture(scope="session")
def keys(tmp_path_factory):
    """Gives the paths of a private and a public key that openssl made."""
    folder = tmp_path_factory.mktemp("keys")

    @functools.cache
    def pair(kind="ed25519"):
        private, public = folder / f"{kind}.pem", folder / f"{kind}.pub"
        subprocess.run(["openssl", "genpkey", "-out", private, "-algorithm", *KINDS[kind]], check=True)
        options = ["-passin", "pass:open sesame", "-pubout", "-out", public]
        subprocess.run(["openssl", "pkey", "-in", private, *options], check=True)
        return private, public

    return pair
