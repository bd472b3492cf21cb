"""Files that give a machine its identity. In an image, every machine made from it would share them."""

import fnmatch
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from imaginator.deadline import Deadline
from imaginator.engine.steps.checks.findings import Finding, FindingKind
from imaginator.engine.steps.step import EditStep
from imaginator.errors import Problem
from imaginator.image import paths
from imaginator.image.diff import changes
from imaginator.image.editor import TreeEditor
from imaginator.image.entry import Entry, Kind
from imaginator.image.tree import Tree


class _Identity(NamedTuple):
    what: str
    secrets: tuple[str, ...]
    """Only their last names may have a `*`."""
    companions: tuple[str, ...] = ()
    """They go with the secrets."""


_MACHINE_ID = "/etc/machine-id"
_IDENTITIES = (
    _Identity(
        "SSH host keys",
        ("/etc/ssh/ssh_host_*key", "/etc/dropbear/dropbear_*_host_key"),
        ("/etc/ssh/ssh_host_*key.pub", "/etc/dropbear/dropbear_*_host_key.pub"),
    ),
    _Identity("a machine id", (_MACHINE_ID, "/var/lib/dbus/machine-id")),
    _Identity(
        "a TLS key", ("/etc/ssl/private/ssl-cert-snakeoil.key",), ("/etc/ssl/certs/ssl-cert-snakeoil.pem",)
    ),
    _Identity("an NVMe host name", ("/etc/nvme/hostnqn", "/etc/nvme/hostid")),
    _Identity("an iSCSI initiator name", ("/etc/iscsi/initiatorname.iscsi",)),
    _Identity(
        "a random seed",
        (
            *(f"/var/lib/{folder}random-seed" for folder in ("", "systemd/", "urandom/")),
            *(f"{folder}/loader/random-seed" for folder in ("/boot", "/boot/efi", "/efi")),
            "/var/lib/seedrng/seed*",
        ),
    ),
    _Identity(
        "a host's secret",
        (
            "/var/lib/systemd/credential.secret",
            "/var/lib/NetworkManager/secret_key",
            "/var/lib/dhcpcd/secret",
        ),
    ),
)
# Each asks for a new one at boot.
_PLACEHOLDERS = (b"", b"uninitialized", b"GenerateName=yes")
_PRIVATE_KEY = rb"-----BEGIN [A-Z ]*PRIVATE KEY[A-Z ]*-----\s+[\w+/-]{7}|(?m:^PrivateKey\s*=\s*[\w+/]{43}=)"
_KEY_ENDINGS = (b".key", b"_key", b"-key", b"/key", b"privatekey", b".p12", b".pfx", b".keytab")
# These hold what was installed, test keys and all, and not what was made.
_INSTALLED_PLACES = (b"/usr/", b"/var/lib/dpkg/", b"/tmp/")
_INSTALLED_FOLDERS = (b"/site-packages/", b"/dist-packages/", b"/node_modules/", b"/gems/", b"/pkg/mod/")
_LARGEST_KEY = 64 << 10

FIRST_BOOT = b"/usr/lib/imaginator/make-identity"
_UNIT = b"/etc/systemd/system/make-identity.service"
_WANTED = b"/etc/systemd/system/sysinit.target.wants/make-identity.service"
_NEEDING_IDENTITY = (b"/usr/sbin/sshd", b"/usr/sbin/dropbear", b"/usr/sbin/make-ssl-cert")
_SYSTEMD = (b"/usr/lib/systemd/systemd", b"/lib/systemd/systemd")


class ResetIdentity(EditStep):
    """Drops the identity that is not accepted, and adds the service that makes it anew."""

    def __init__(self, accepted: Sequence[str]) -> None:
        super().__init__("reset identity")
        self._accepted = accepted
        folder = Path(__file__).with_name("templates")
        self._script, self._unit = (
            (folder / name).read_bytes() for name in ("make-identity", "make-identity.service")
        )

    def inputs(self) -> object:
        return self._accepted, _IDENTITIES, self._script, self._unit

    def edit(self, editor: TreeEditor, deadline: Deadline) -> None:
        tree = editor.finish()
        for identity in _IDENTITIES:
            secrets = _secrets(tree, identity)
            kept = [path for path in secrets if _is_accepted(path, self._accepted)]
            for path in set(secrets) - set(kept):
                editor.remove(path)
                # systemd fills an empty file. Without one it would also ask for a locale and a password.
                if path == tree.resolve(_MACHINE_ID.encode()):
                    editor.put_content(path, b"", tree.get(path) or 0o444)
            for path in _files(tree, identity.companions):
                if path.removesuffix(b".pub") not in kept and (path.endswith(b".pub") or not kept):
                    _remove_with_links(editor, tree, path)
        editor.put_content(editor.make_way(FIRST_BOOT), self._script, 0o755)
        editor.put_content(editor.make_way(_UNIT), self._unit)
        editor.put(editor.make_way(_WANTED), Entry(Kind.SYMLINK, 0o777, mtime=editor.mtime, target=_UNIT))


def identity_filter(accepted: Sequence[str]) -> list[str]:
    """Keeps `patch` from deleting what a machine has made for itself."""
    patterns = (pattern for identity in _IDENTITIES for pattern in (*identity.secrets, *identity.companions))
    return [
        pattern.replace(".", "[.]").replace("*", "[^/]*") + "$"
        for pattern in patterns
        if not _is_accepted(pattern.encode(), accepted)
    ]


def private_keys(before: Tree, after: Tree) -> Iterator[bytes]:
    for path, old, new in changes(before, after):
        if (
            not new
            or not new.is_file
            or not 0 < new.size <= _LARGEST_KEY
            or (old and old.digest == new.digest)
        ):
            continue
        if path.startswith(_INSTALLED_PLACES) and not path.startswith(b"/usr/local/"):
            continue
        if any(folder in path for folder in _INSTALLED_FOLDERS):
            continue
        content = b"".join(after.stream(new))
        has_header = (b"PRIVATE KEY" in content or b"PrivateKey" in content) and re.search(
            _PRIVATE_KEY, content
        )
        if has_header or (path.endswith(_KEY_ENDINGS) and not new.mode & 0o004):
            yield path


def identity_warnings(
    tree: Tree, findings: Iterable[Finding] = (), accepted: Sequence[str] = ()
) -> Iterator[Problem]:
    known: set[bytes] = set()
    for identity in _IDENTITIES:
        known.update(found := _secrets(tree, identity))
        if shipped := [path for path in found if not _is_accepted(path, accepted)]:
            remedy = (
                '"ResetIdentity": true in the manifest drops it, and each machine makes its own at first boot'
            )
            yield _warning(identity.what, shipped, remedy)
    made = {
        os.fsencode(f.subject) for f in findings if f.kind == FindingKind.PRIVATE_KEY and f.holds_in(tree)
    }
    if shipped := [path for path in sorted(made - known) if not _is_accepted(path, accepted)]:
        yield _warning(
            "a private key", shipped, "drop it with FilterLines, and have each machine make its own"
        )
    if tree.find(FIRST_BOOT) and any(map(tree.find, _NEEDING_IDENTITY)) and not any(map(tree.find, _SYSTEMD)):
        message = "the image has no systemd, so nothing makes its identity at first boot"
        yield Problem(
            None, message, f"have its init or its entry point run {FIRST_BOOT.decode()}", warning=True
        )


def _secrets(tree: Tree, identity: _Identity) -> list[bytes]:
    return [
        path
        for path in _files(tree, identity.secrets)
        if (tree.read(path) or b"").strip() not in _PLACEHOLDERS
    ]


def _files(tree: Tree, patterns: Iterable[str]) -> list[bytes]:
    found = []
    for pattern in patterns:
        written, last = paths.split(pattern.encode())
        folder = tree.resolve(written)
        start, star, end = last.partition(b"*")
        for name, entry in tree.children(tree.get(folder)).items():
            if entry.is_file and (name.startswith(start) and name.endswith(end) if star else name == last):
                found.append(paths.join(folder, name))
    return list(dict.fromkeys(found))


def _remove_with_links(editor: TreeEditor, tree: Tree, path: bytes) -> None:
    """A certificate has a link beside it that is named after its hash."""
    folder, name = paths.split(path)
    for other, entry in tree.children(tree.get(folder)).items():
        if other == name or entry.target == name:
            editor.remove(paths.join(folder, other))


def _is_accepted(path: bytes, accepted: Sequence[str]) -> bool:
    return any(
        fnmatch.fnmatchcase(path, os.fsencode(pattern.rstrip("/")) + end)
        for pattern in accepted
        for end in (b"", b"/*")
    )


def _warning(what: str, files: list[bytes], remedy: str) -> Problem:
    message = (
        f"the image ships {what} ({', '.join(map(paths.shown, files))}), which all its machines would share"
    )
    return Problem(
        None, message, f"{remedy}; if it is meant to ship, list its path under AcceptIdentity", warning=True
    )
