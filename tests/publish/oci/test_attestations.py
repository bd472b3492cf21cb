import base64
import json

import pytest

from imaginator.errors import UsageError
from imaginator.publish.request import PublishError, ReleaseStatus
from tests.chains import image_of
from tests.cosign import DIGEST_FLAGS, cosign
from tests.services.registries import digest_of, running_registry
from tests.trees import tree_of

STATUS = b"Package: hello\nStatus: install ok installed\nVersion: 2.10\nArchitecture: %s\n"
ALL = ["signature", "provenance", "spdx amd64", "cyclonedx amd64"]


def image(arch="amd64", second=0):
    files = {"/etc/os-release": b"ID=debian\nVERSION_ID=12\n", "/var/lib/dpkg/status": STATUS % arch.encode()}
    return image_of(tree_of(files), arch=arch, second=second)


def attested(name, public_key, kind, *options):
    """The predicates that cosign accepts."""
    command = ["verify-attestation", "--key", public_key, "--insecure-ignore-tlog", "--type", kind, *options]
    envelopes = map(json.loads, cosign(*command, name).stdout.splitlines())
    return [json.loads(base64.b64decode(each["payload"]))["predicate"] for each in envelopes]


def attachments(registry):
    manifests = (json.loads(body) for _, body in registry.manifests.values())
    return [each["annotations"]["imaginator.attestation"] for each in manifests if "subject" in each]


@pytest.mark.extended
@pytest.mark.parametrize("kind", ["ed25519", "ecdsa", "p384", "rsa"])
def test_cosign_verifies_the_image_its_provenance_and_its_sboms(publish, tmp_path, keys, kind):
    private, public = keys(kind)
    images, flags = [image("arm64", 1), image()], DIGEST_FLAGS.get(kind, [])
    with running_registry(tmp_path / "registry") as host:
        [release] = publish(*images, Url=host, SigningKey=str(private))
        name = release.names[-1]

        verified = cosign("verify", "--key", public, "--insecure-ignore-tlog", *flags, name).stdout
        [provenance] = attested(name, public, "slsaprovenance1", *flags)
        sboms = [attested(name, public, each, *flags) for each in ("spdxjson", "cyclonedx")]
        cosign("verify", "--key", keys("other")[1], "--insecure-ignore-tlog", name, status=1)

    assert release.digest in verified
    listed = provenance["buildDefinition"]["externalParameters"]["images"]
    assert [each["name"] for each in listed] == [each.record.name for each in images[::-1]]
    for documents in sboms:
        assert len(documents) == 2
        assert all(f"pkg:deb/debian/hello@2.10?arch={arch}" in str(documents) for arch in ("amd64", "arm64"))


@pytest.mark.extended
def test_our_attachments_and_cosigns_own_live_side_by_side(publish, tmp_path, keys):
    cosign("generate-key-pair", "--output-key-prefix", tmp_path / "own")
    with running_registry(tmp_path / "registry") as host:
        name = f"{host}/app@{publish(image(), Url=host)[0].digest}"
        offline = ["--use-signing-config=false", "--tlog-upload=false", "--yes"]
        cosign("sign", "--key", tmp_path / "own.key", *offline, name)
        with pytest.raises(UsageError, match="in cosign's own form"):
            publish(image(), Url=host, SigningKey=str(tmp_path / "own.key"))

        publish(image(), Url=host, SigningKey=str(keys()[0]))
        cosign("sign", "--key", tmp_path / "own.key", *offline, name)

        assert publish(image(), Url=host, SigningKey=str(keys()[0]))[0].status is ReleaseStatus.UNCHANGED
        for key in (tmp_path / "own.pub", keys()[1]):
            cosign("verify", "--key", key, "--insecure-ignore-tlog", name)


@pytest.mark.extended
def test_cosign_finds_them_through_the_referrers_api(publish, registry, keys):
    registry.referrers_per_page = 100
    [release] = publish(image(), SigningKey=str(keys()[0]))
    assert len(attested(release.names[-1], keys()[1], "cyclonedx")) == 1


@pytest.mark.parametrize("per_page", [None, 3])
def test_each_key_attaches_once_and_before_the_tags(publish, registry, keys, per_page):
    registry.referrers_per_page, key = per_page, str(keys("ecdsa")[0])
    assert publish(image(), SigningKey=key, dry_run=True)[0].details == {"attached": ALL}
    assert registry.writes() == []

    assert publish(image(), SigningKey=key)[0].details == {"attached": ALL}
    assert [each.path.rpartition("/")[2] for each in registry.writes()[-2:]] == [
        "2023-11-14-22-13-00",
        "latest",
    ]
    assert any(name.startswith("sha256-") for _, name in registry.manifests) == (per_page is None)

    [again] = publish(image(), SigningKey=key)
    assert (again.status, again.details, registry.writes()) == (ReleaseStatus.UNCHANGED, {"attached": []}, [])
    assert publish(image(), SigningKey=str(keys()[0]))[0].status is ReleaseStatus.PUBLISHED
    assert len(set(attachments(registry))) == 8


def test_an_interrupted_run_shows_no_tag_and_the_next_adds_the_rest(publish, registry, keys):
    registry.intercept = lambda request: (400, {}, b"") if b'"spdx amd64 by' in request.body else None
    with pytest.raises(PublishError, match="HTTP 400"):
        publish(image(), SigningKey=str(keys()[0]))
    assert ("team/app", "latest") not in registry.manifests
    registry.intercept = lambda request: None
    assert publish(image(), SigningKey=str(keys()[0]))[0].details == {"attached": ALL[2:]}


def test_other_layers_under_our_annotations_are_not_signed(publish, registry, keys):
    publish(image())
    for place, (kind, body) in registry.manifests.items():
        other = json.loads(body)
        other["layers"][0]["digest"] = digest_of(b"other")
        registry.manifests[place] = kind, json.dumps(other).encode()
    with pytest.raises(PublishError, match="is not signed"):
        publish(image(), SigningKey=str(keys()[0]))
    assert attachments(registry) == []


def test_a_key_that_cannot_be_used_publishes_nothing(publish, registry, keys, monkeypatch):
    monkeypatch.delenv("IMAGINATOR_KEY_PASSPHRASE", raising=False)
    for key, message in (("absent.pem", "cannot read the key"), (keys("encrypted")[0], "is encrypted")):
        with pytest.raises(UsageError, match=message):
            publish(image(), SigningKey=str(key))
        assert registry.requests == []
    monkeypatch.setenv("IMAGINATOR_KEY_PASSPHRASE", "open sesame")
    assert publish(image(), SigningKey=str(keys("encrypted")[0]))[0].details == {"attached": ALL}


@pytest.mark.extended
def test_the_command_and_a_build_both_sign(site, registry, keys):
    (site.project / "key.pem").write_bytes(keys()[0].read_bytes())
    team = {"Layout": "oci", "Url": f"{registry.host}/team", "SigningKey": "key.pem"}
    site.settings(PublishTargets={"team": team, "metal": {"Layout": "metal", "Url": "images"}})
    site.stream("app", PublishTo=["team"])
    site.cli("build", "app", "--publish")
    assert len(attachments(registry)) == 4
    site.cli("publish", "app", "--to", "team", "--sign", keys("other")[0].name, cwd=keys("other")[0].parent)
    assert len(set(attachments(registry))) == 8
    refused = site.cli("publish", "app", "--to", "metal", "--sign", keys()[0], status=2)
    assert "--sign is only for container registries" in refused.stderr
