"""Where the server agrees to listen, and TLS. No socket is ever bound beyond loopback."""

import errno
import ipaddress
import socket
from datetime import UTC, datetime, timedelta

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from imaginator.errors import ImaginatorError, UsageError
from imaginator.server.access.listening import open_listener
from imaginator.server.access.tokens import Tokens
from imaginator.store.remotes.backends.backend import RemoteError
from imaginator.store.remotes.pull.pulling import pull
from imaginator.store.remotes.push.pushing import push
from tests.server.servers import serve_command, tokens_of
from tests.server.team import commit, remote_of
from tests.store.commands import Commands
from tests.store.stores import exports, tree_with


@pytest.fixture
def tokens(tmp_path):
    return Tokens(tmp_path / "state")


@pytest.fixture
def binds(monkeypatch):
    """The addresses that were asked for. Each gets a socket on loopback instead."""
    asked, create_server = [], socket.create_server

    def on_loopback(address, **_):
        asked.append(address[0])
        return create_server(("127.0.0.1", 0))

    monkeypatch.setattr("socket.create_server", on_loopback)
    return asked


def make_certificate(folder, name="server", passphrase=None):
    """Self-signed, for 127.0.0.1. Returns its file and that of its key."""
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    subject = x509.Name.from_rfc4514_string(f"CN={name}")
    names = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
    certificate = x509.CertificateBuilder(
        subject, subject, key.public_key(), 1, now - timedelta(1), now + timedelta(1)
    ).add_extension(names, critical=False)
    encryption = (
        serialization.BestAvailableEncryption(passphrase) if passphrase else serialization.NoEncryption()
    )
    pem, paths = serialization.Encoding.PEM, (folder / f"{name}.crt", folder / f"{name}.key")
    paths[0].write_bytes(certificate.sign(key, hashes.SHA256()).public_bytes(pem))
    paths[1].write_bytes(key.private_bytes(pem, serialization.PrivateFormat.PKCS8, encryption))
    return paths


@pytest.mark.parametrize("listen", ["0.0.0.0:6975", "[::]:6975", "0:6975", "[::ffff:0.0.0.0]:6975"])
def test_without_tokens_nothing_beyond_loopback_is_bound(tokens, binds, listen):
    with pytest.raises(UsageError, match="is beyond loopback, and there are no tokens"):
        open_listener(listen, tokens, None, None)
    assert binds == []


def test_a_name_counts_for_the_address_that_it_has(tokens, binds, monkeypatch):
    monkeypatch.setattr("socket.getaddrinfo", lambda *_, **__: [(socket.AF_INET, 0, 0, "", ("0.0.0.0", 1))])
    with pytest.raises(UsageError, match="is beyond loopback"):
        open_listener("localhost:6975", tokens, None, None)
    assert binds == []


def test_the_command_refuses_too(tmp_path, binds):
    with Commands(tmp_path) as commands:
        done = commands.run("serve", "--listen", "0.0.0.0:6975", "--state-dir", tmp_path / "state", status=2)
    assert ("imaginator token create" in done.stderr, binds) == (True, [])


def test_with_tokens_it_may_listen_anywhere_and_warns_without_tls(tokens, binds, tmp_path):
    tokens.create("ann")
    plain = open_listener("0.0.0.0:6975", tokens, None, None)
    secure = open_listener("0.0.0.0:6975", tokens, *make_certificate(tmp_path))
    with plain.socket, secure.socket:
        assert binds == ["0.0.0.0"] * 2
        assert ("has no TLS" in plain.warning, plain.tls) == (True, False)
        assert (secure.warning, secure.tls, secure.hosts) == (None, True, (socket.gethostname(),))


@pytest.mark.parametrize("listen", ["", "6975", ":6975", "127.0.0.1", "::1:6975", "127.0.0.1:65536"])
def test_a_malformed_address_is_refused(tokens, binds, listen):
    with pytest.raises(UsageError, match="is not HOST:PORT"):
        open_listener(listen, tokens, None, None)


def test_a_port_in_use_is_named(tokens):
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(ImaginatorError) as failure:
        open_listener(f"127.0.0.1:{taken.getsockname()[1]}", tokens, None, None)
    assert failure.value.__cause__.errno == errno.EADDRINUSE
    assert "choose another port" in failure.value.hint


def test_unusable_tls_files_are_refused_before_binding(tokens, binds, tmp_path):
    certificate, key = make_certificate(tmp_path)
    (tmp_path / "cut").write_text(certificate.read_text()[:100])
    for files, fault in [
        ((None, key), "needs its certificate"),
        ((certificate, None), "holds no TLS key"),
        ((key, certificate), "holds no TLS certificate"),
        ((tmp_path / "absent", key), "cannot read the TLS certificate"),
        ((tmp_path / "cut", key), "cannot use the TLS certificate"),
        ((certificate, make_certificate(tmp_path, "other")[1]), "is not that of the certificate"),
        (make_certificate(tmp_path, "locked", b"passphrase"), "has a passphrase"),
    ]:
        with pytest.raises(UsageError, match=fault):
            open_listener("127.0.0.1:0", tokens, *files)
    assert binds == []


@pytest.mark.extended
def test_images_travel_over_tls_to_those_who_trust_the_certificate(site, make_site, tmp_path, monkeypatch):
    certificate, key = make_certificate(tmp_path)
    sender, receiver = make_site("sender").store, make_site("receiver").store
    secret = tokens_of(site).create("root", is_admin=True)
    arguments = ("--interval", "0", "--tls-certificate", certificate, "--tls-key", key)
    with serve_command(site, *arguments) as server:
        api = server.holding(secret)
        assert api.url.startswith("https://127.0.0.1:")
        monkeypatch.setenv("REQUESTS_CA_BUNDLE", str(make_certificate(tmp_path, "other")[0]))
        with pytest.raises(RemoteError, match="CERTIFICATE_VERIFY_FAILED") as failure:
            pull(receiver, remote_of(api), [])
        assert "REQUESTS_CA_BUNDLE" in failure.value.hint
        monkeypatch.setenv("REQUESTS_CA_BUNDLE", str(certificate))
        push(sender, [remote_of(api)], [commit(sender, tree_with(1))])
        pull(receiver, remote_of(api), ["app"])
        for origin, status in ((api.url, 200), (api.url.replace("https", "http"), 403)):
            api.ask("POST", "reload", status, {"Origin": origin}, verify=certificate)
    assert exports(receiver) == exports(sender) != {}
