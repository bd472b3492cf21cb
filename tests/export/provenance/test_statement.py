"""Signs exports and verifies them. openssl makes the keys, and checks the signatures too."""

import base64
import hashlib
import io
import json
import os
import subprocess
from pathlib import Path

import pytest
from securesystemslib.dsse import Envelope

from imaginator.deadline import Deadline
from imaginator.errors import ExportError, UsageError
from imaginator.export.provenance.envelope import PAYLOAD_TYPE, ProvenanceError, envelope_beside, read_signer
from imaginator.export.provenance.statement import export_signed
from imaginator.export.provenance.verification import verify
from imaginator.export.request import NO_OPTIONS, ExportOptions, ExportRequest
from imaginator.image.record import Donor, Downloaded, Origin
from tests.chains import image_of
from tests.cosign import DIGEST_FLAGS, cosign
from tests.export.sbom.systems import DEBIAN_URLS, debian
from tests.store import children
from tests.trees import tree_of

ORIGIN = Origin("https://example.org/images.git", "main", "ab" * 20, dirty=True)
PARENT = image_of(debian(), "base")
IMAGE = image_of(
    tree_of({"/a": b"a"}, PARENT.tree), "app", PARENT, origin=ORIGIN, variables={"COLOUR": "red"}
)


def sign(path, pair, image=IMAGE, format=None, options=NO_OPTIONS):
    export_signed(ExportRequest(image, path, Deadline(), options), format, read_signer(pair[0], bytes))
    return path


def verified(path, pair, provenance=None):
    return verify(path, pair[1], provenance, Deadline())


def test_the_statement_says_where_the_file_came_from(tmp_path, keys):
    file = sign(tmp_path / "app.tar.zst", keys())
    statement = verified(file, keys()).statement
    assert sorted(os.listdir(tmp_path)) == ["app.tar.zst", "app.tar.zst.intoto.jsonl"]
    assert statement["_type"] == "https://in-toto.io/Statement/v1"
    assert statement["predicateType"] == "https://slsa.dev/provenance/v1"
    digest = hashlib.sha256(file.read_bytes()).hexdigest()
    assert statement["subject"] == [{"name": "app.tar.zst", "digest": {"sha256": digest}}]
    build = statement["predicate"]["buildDefinition"]
    [image] = build["externalParameters"]["images"]
    assert (image["manifest"], image["variables"]) == (ORIGIN._asdict(), {"COLOUR": "red"})
    manifest, parent, *packages = build["resolvedDependencies"]
    assert (manifest["uri"], manifest["digest"]) == (f"git+{ORIGIN.url}", {"gitCommit": ORIGIN.commit})
    assert parent["uri"] == "urn:imaginator:image:base/2023-11-14:22:13:00"
    assert parent["digest"] == {"imaginatorTree": PARENT.tree.digest.hex()}
    assert [package["uri"] for package in packages] == DEBIAN_URLS


def test_verifying_shows_what_was_copied_and_downloaded(tmp_path, keys):
    downloads = tuple(Downloaded(url, "0" * 64, "/a") for url in ("https://example.org/a", "vendor/a"))
    record = IMAGE.record._replace(downloads=downloads, copied_from=(Donor("a+b/2026-01-01:00:00:00", "00"),))
    pair = keys()
    facts = verified(sign(tmp_path / "a.tar", pair, IMAGE._replace(record=record)), pair).facts
    assert [fact for fact in facts if fact[0] in ("copied from", "download")] == [
        ("copied from", "a+b/2026-01-01:00:00:00"),
        ("download", "https://example.org/a"),
        ("download", "vendor/a"),
    ]


def test_each_architecture_is_in_the_statement(tmp_path, keys):
    options = ExportOptions(tag="app:1", other_architectures=(image_of(tree_of({}), arch="arm64", second=1),))
    facts = verified(sign(tmp_path / "app.oci.tar", keys(), options=options), keys()).facts
    assert [value for label, value in facts if label in ("image", "manifest")] == [
        "app/2023-11-14:22:13:00 (amd64)",
        ORIGIN.url,
        "app/2023-11-14:22:13:01 (arm64)",
        "not from git",
    ]


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("ed25519", []),
        ("ecdsa", ["-digest", "sha256"]),
        ("p384", ["-digest", "sha384"]),
        ("rsa", ["-digest", "sha256", "-pkeyopt", "rsa_padding_mode:pss"]),
    ],
)
def test_openssl_accepts_the_signature(tmp_path, keys, kind, options):
    file = sign(tmp_path / "app.tar", keys(kind))
    envelope = json.loads(envelope_beside(file).read_bytes())
    payload = base64.b64decode(envelope["payload"])
    (tmp_path / "signed").write_bytes(
        b"DSSEv1 28 application/vnd.in-toto+json %d %s" % (len(payload), payload)
    )
    (tmp_path / "signature").write_bytes(base64.b64decode(envelope["signatures"][0]["sig"]))
    check = ["pkeyutl", "-verify", "-rawin", "-in", "signed", "-sigfile", "signature", "-pubin", "-inkey"]
    subprocess.run(["openssl", *check, keys(kind)[1], *options], cwd=tmp_path, check=True)
    assert verified(file, keys(kind)).statement == json.loads(payload)
    with pytest.raises(ProvenanceError, match=r"no signature in .* matches the key"):
        verified(file, keys("other"))


def test_ed25519_gives_the_same_bytes_every_time(tmp_path, keys):
    assert len({envelope_beside(sign(tmp_path / "app.tar", keys())).read_bytes() for _ in range(2)}) == 1


def test_a_changed_file_fails_and_a_renamed_one_does_not(tmp_path, keys):
    envelope = envelope_beside(file := sign(tmp_path / "app.tar", keys()))
    content = (file := file.rename(tmp_path / "renamed")).read_bytes()
    assert ("packages", "4") in verified(file, keys(), envelope).facts
    for other in (b"x" + content[1:], content[:-1] + b"x", content[:-1], content + b"\0"):
        file.write_bytes(other)
        with pytest.raises(ProvenanceError, match="renamed is not the file that was signed"):
            verified(file, keys(), envelope)


def test_any_changed_byte_of_the_envelope_fails_but_in_the_key_id(tmp_path, keys):
    envelope = envelope_beside(file := sign(tmp_path / "app.tar", keys(), image_of(tree_of({}))))
    good = envelope.read_bytes()
    for at in [*range(good.index(b"keyid")), *range(good.index(b'"sig"'), len(good))]:
        envelope.write_bytes(good[:at] + bytes([good[at] ^ 1]) + good[at + 1 :])
        with pytest.raises(ProvenanceError):
            verified(file, keys())


@pytest.mark.parametrize(
    ("type", "change", "says"),
    [
        ("text/plain", {}, 'holds "text/plain", not an in-toto statement'),
        (PAYLOAD_TYPE, {"predicateType": "https://spdx.dev/Document"}, "is not SLSA provenance v1"),
        (PAYLOAD_TYPE, {"_type": "https://in-toto.io/Statement/v0.1"}, "is not SLSA provenance v1"),
        (PAYLOAD_TYPE, {"subject": []}, "is not the file that was signed"),
        (PAYLOAD_TYPE, {"subject": "app.tar"}, "statement is malformed"),
        (PAYLOAD_TYPE, {"predicate": {}}, "statement is malformed"),
    ],
)
def test_something_else_that_the_key_signed_does_not_pass(tmp_path, keys, type, change, says):
    file = sign(tmp_path / "app.tar", keys())
    envelope = Envelope(json.dumps(verified(file, keys()).statement | change).encode(), type, {})
    envelope.sign(read_signer(keys()[0], bytes))
    envelope_beside(file).write_text(json.dumps(envelope.to_dict()))
    with pytest.raises(ProvenanceError, match=says):
        verified(file, keys())


@pytest.mark.parametrize(
    "text",
    ["", "[]", "[" * 9999, '{"payload": 1}', '{"payload": "", "payloadType": 1, "signatures": []}'],
    ids=range(5),
)
def test_what_is_no_envelope_is_named(tmp_path, keys, text):
    (tmp_path / "app.tar.intoto.jsonl").write_text(text)
    with pytest.raises(ProvenanceError, match="is not a DSSE envelope"):
        verified(tmp_path / "app.tar", keys())


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("has_older", [False, True])
@pytest.mark.parametrize("failing", ["app.tar", "app.tar.intoto.jsonl"])
def test_both_files_take_their_places_or_neither(tmp_path, keys, monkeypatch, has_older, failing):
    if has_older:
        sign(tmp_path / "app.tar", keys(), PARENT)
    before = contents(tmp_path)

    def move(source, target):
        if (source.name, target.name) == ("new", failing):
            raise PermissionError(1, "Operation not permitted")
        os.replace(source, target)

    monkeypatch.setattr(Path, "rename", move)
    monkeypatch.setattr(Path, "replace", move)
    with pytest.raises(ExportError, match=f"{failing}: Operation not permitted"):
        sign(tmp_path / "app.tar", keys())
    assert contents(tmp_path) == before


@children.needs_root
def test_a_full_disk_keeps_the_older_pair(tmp_path, keys):
    pair = keys()

    def overfill():
        children.mount_tmpfs(tmp_path, 1 << 18)
        sign(tmp_path / "app.tar", pair)
        before = contents(tmp_path)
        with pytest.raises(ExportError, match=f"cannot write {tmp_path}/app.tar: No space"):
            sign(tmp_path / "app.tar", pair, image_of(tree_of({"/large": bytes(1 << 20)})))
        assert contents(tmp_path) == before

    children.run(overfill)


def test_an_older_file_keeps_its_mode_and_its_link(tmp_path, keys):
    (tmp_path / "real.tar").touch(0o600)
    (tmp_path / "latest.tar").symlink_to("real.tar")
    assert verified(link := sign(tmp_path / "latest.tar", keys()), keys())
    assert (link.is_symlink(), link.stat().st_mode & 0o777) == (True, 0o600)


def test_only_a_regular_file_is_signed(tmp_path, keys):
    os.mkfifo(tmp_path / "pipe.tar")
    (tmp_path / "app.tar.intoto.jsonl").mkdir()
    for destination, format, says in [
        (io.BytesIO(), None, "a stream cannot be signed"),
        (tmp_path / "layout", "oci", "oci cannot be signed"),
        (tmp_path, None, "dir cannot be signed"),
        (tmp_path / "pipe.tar", None, "pipe.tar is not a regular file"),
        (tmp_path / "app.tar", None, "jsonl is not a regular file"),
        (tmp_path / "absent/app.tar", None, "make its directory first"),
    ]:
        with pytest.raises((UsageError, ExportError), match=says):
            sign(destination, keys(), format=format)
    assert sorted(os.listdir(tmp_path)) == ["app.tar.intoto.jsonl", "pipe.tar"]


@pytest.mark.extended
@pytest.mark.parametrize("kind", ["ed25519", "ecdsa", "p384", "rsa"])
def test_cosign_verifies_a_file_by_the_manuals_command(tmp_path, keys, kind):
    file = sign(tmp_path / "app.tar", keys(kind))
    command = ["verify-blob-attestation", "--key", keys(kind)[1], "--insecure-ignore-tlog"]
    command += [
        "--type",
        "slsaprovenance1",
        "--signature",
        envelope_beside(file),
        *DIGEST_FLAGS.get(kind, []),
    ]
    cosign(*command, file)
    file.write_bytes(b"other")
    cosign(*command, file, status=1)


@pytest.mark.parametrize("kept", [0, 1])
def test_either_signature_of_an_rsa_key_is_enough(tmp_path, keys, kept):
    """Earlier releases made only the first, and cosign makes only the second."""
    path = envelope_beside(file := sign(tmp_path / "app.tar", keys("rsa")))
    envelope = json.loads(path.read_bytes())
    path.write_text(json.dumps(envelope | {"signatures": [envelope["signatures"][kept]]}))
    assert ("format", "tar") in verified(file, keys("rsa")).facts
