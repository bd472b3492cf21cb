import os
import pty
import subprocess
import termios
import time

import pytest

from imaginator.deadline import Deadline
from imaginator.errors import UsageError
from imaginator.export.provenance.envelope import read_public_key, read_signer
from tests.trees import draft_of, tree_of


@pytest.mark.parametrize("kind", ["short", "koblitz", "x25519"])
def test_a_weak_or_unknown_kind_of_key_is_refused(keys, kind):
    with pytest.raises(UsageError, match="is not Ed25519, ECDSA"):
        read_signer(keys(kind)[0], bytes)
    with pytest.raises(UsageError, match="is not Ed25519, ECDSA"):
        read_public_key(keys(kind)[1])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_key_may_be_saved_as_any_text_is(tmp_path, keys, encoding):
    for path in keys():
        (tmp_path / path.name).write_text(path.read_text().replace("\n", " \r\n  "), encoding)
    private, public = (tmp_path / path.name for path in keys())
    assert read_signer(private, bytes).public_key == read_public_key(public) == read_public_key(keys()[1])


def test_the_wrong_file_is_named(tmp_path, keys):
    with pytest.raises(UsageError, match=r"ed25519\.pub is not a private key"):
        read_signer(keys()[1], bytes)
    with pytest.raises(UsageError, match=r"ed25519\.pem is not a public key"):
        read_public_key(keys()[0])
    with pytest.raises(UsageError, match="absent: No such file"):
        read_public_key(tmp_path / "absent")


@pytest.mark.parametrize("passphrase", [b"", b"wrong"])
def test_a_wrong_passphrase_is_named(keys, passphrase):
    with pytest.raises(UsageError, match="the passphrase does not open"):
        read_signer(keys("encrypted")[0], lambda: passphrase)


@pytest.fixture
def signing(site, keys):
    """The arguments that export `app.tar` with an encrypted key."""
    (log := site.path / "log").touch()
    tree = tree_of({"/motd": b"hello"})
    site.store.commit(draft_of(tree, variables={"A": "\x1b[2Jb\nc"}), tree, log, Deadline())
    return "export", "app", "-o", site.path / "app.tar", "--sign", keys("encrypted")[0]


def test_the_passphrase_comes_from_the_environment(site, keys, signing):
    refused = site.cli(*signing, status=2, stdin=subprocess.DEVNULL)
    assert "set IMAGINATOR_KEY_PASSPHRASE" in refused.stderr
    assert not list(site.path.glob("app*"))
    site.cli(*signing, env=os.environ | {"IMAGINATOR_KEY_PASSPHRASE": "open sesame"})
    verifying = "verify-provenance", site.path / "app.tar", "--key"
    assert "matches the key" in site.cli(*verifying, keys("other")[1], status=1).stderr
    lines = site.cli(*verifying, keys("encrypted")[1]).stdout.splitlines()
    assert f"image     {site.store.find('app').name} (amd64)" in lines
    assert "variable  A=b\\nc" in lines


def test_the_passphrase_is_asked_for_and_not_shown(site, signing):
    ours, theirs = pty.openpty()
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), theirs)
    with subprocess.Popen(site.command(*signing), start_new_session=True, **streams) as process:
        os.close(theirs)
        shown = b""
        while b"Passphrase for" not in shown:
            shown += os.read(ours, 1000)
        # Turning the echo off discards whatever was typed before.
        while termios.tcgetattr(ours)[3] & termios.ECHO and process.poll() is None:
            time.sleep(0.01)
        os.write(ours, b"open sesame\n")
        shown += os.read(ours, 1000)
    os.close(ours)
    assert (process.returncode, b"sesame" in shown) == (0, False)
    assert (site.path / "app.tar.intoto.jsonl").exists()
