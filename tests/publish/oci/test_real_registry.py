"""Publishing to Debian's docker-registry, read back by skopeo and umoci."""

import base64
import json
import random
import re
import shlex
import ssl
import subprocess
import time

import pytest

from imaginator.publish.request import PublishError, ReleaseStatus
from imaginator.store.store import Store
from tests.chains import as_go_reads, image_of, unpacked_by_umoci
from tests.ordinary_user import as_ordinary_user
from tests.services.registries import LOGIN, PASSWORD, USER, answering, running_registry
from tests.trees import listing, random_tree, tree_of

pytestmark = pytest.mark.extended


def copied_back(name, layout, *options):
    command = ["skopeo", "copy", "--quiet", "--src-tls-verify=false", *options]
    subprocess.run([*command, f"docker://{name}", f"oci:{layout}:latest"], check=True)
    return listing(unpacked_by_umoci(layout))


def stored_blobs(folder):
    return {f"sha256:{path.name}" for path in folder.glob("data/docker/registry/v2/blobs/sha256/*/*")}


@pytest.fixture
def key_pair(tmp_path):
    key, certificate = tmp_path / "key.pem", tmp_path / "certificate.pem"
    subject = ["-subj", "/CN=test", "-addext", "subjectAltName=IP:127.0.0.1"]
    command = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", *subject]
    subprocess.run([*command, "-keyout", key, "-out", certificate], check=True, capture_output=True)
    return key, certificate


@pytest.mark.debian
def test_skopeo_copies_the_example_back(examples, tmp_path):
    with running_registry(tmp_path / "registry") as host:
        examples.cli("publish", "app/web", "--to", f"docker://{host}/web")

        assert copied_back(f"{host}/web", tmp_path / "back") == listing(examples.image("app/web").tree)


def test_with_a_password_an_edit_uploads_only_the_last_layer(site, tmp_path, docker_config):
    folder = tmp_path / "registry"
    site.stream("base", {"files/etc/base": "base"})
    with running_registry(folder, password=True, relativeurls=True) as host:
        site.settings(PublishTargets={"team": {"Layout": "oci", "Url": f"{host}/team"}})
        site.built({"files/page": "one"}, source="base")
        assert "docker login" in site.cli("publish", "app", "--to", "team", status=1).stderr
        docker_config({"auths": {host: {"auth": LOGIN}}})
        site.cli("publish", "app", "--to", "team")
        image, before = site.built({"files/page": "two"}, source="base"), stored_blobs(folder)

        second = site.cli("publish", "app", "--to", "team", "--json")

        [release] = json.loads(second.stdout)["releases"]
        back = copied_back(release["names"][0], tmp_path / "back", f"--src-creds={USER}:{PASSWORD}")
    assert back == listing(image.tree)
    manifest = json.loads((tmp_path / "back/blobs" / release["digest"].replace(":", "/")).read_text())
    *parents, last = manifest["layers"]
    assert len(parents) == 2
    assert stored_blobs(folder) - before == {last["digest"], manifest["config"]["digest"], release["digest"]}
    assert release["uploaded"] == last["size"] + manifest["config"]["size"]
    assert set(re.findall(r"(?m)^(\w+ \S+):", second.stderr)) == {"compress app", "upload app"}


def test_an_index_over_verified_https(publish, tmp_path, key_pair, monkeypatch):
    images = [image_of(random_tree(n), arch=arch, second=n) for n, arch in enumerate(("amd64", "arm64"))]
    for name in ("REQUESTS_CA_BUNDLE", "CURL_CA_BUNDLE"):
        monkeypatch.delenv(name, raising=False)
    tls = {"key": str(key_pair[0]), "certificate": str(key_pair[1])}
    with running_registry(tmp_path / "registry", tls=tls) as host:
        with pytest.raises(PublishError, match=r"certificate of .* is not trusted"):
            publish(*images, Url=host)
        monkeypatch.setenv("SSL_CERT_FILE", str(key_pair[1]))

        statuses = [publish(*images, Url=host)[0].status for _ in range(2)]

        assert statuses == [ReleaseStatus.PUBLISHED, ReleaseStatus.UNCHANGED]
        for image in images:
            arch = image.record.arch
            assert copied_back(f"{host}/app", tmp_path / arch, f"--override-arch={arch}") == as_go_reads(
                image.tree
            )


def test_tokens_allow_a_sibling_to_share_its_parents_layer(publish, tmp_path, key_pair, docker_config):
    key, certificate = key_pair

    def encoded(value):
        data = value if isinstance(value, bytes) else json.dumps(value).encode()
        return base64.urlsafe_b64encode(data).rstrip(b"=")

    def give_token(request):
        if request.headers["Authorization"] != f"Basic {LOGIN}":
            return 401, {}, b""
        chain = [base64.b64encode(ssl.PEM_cert_to_DER_cert(certificate.read_text())).decode()]
        scopes = [scope.split(":") for scope in request.query["scope"]]
        access = [{"type": kind, "name": name, "actions": acts.split(",")} for kind, name, acts in scopes]
        claims = {"iss": "test", "aud": request.query["service"][0], "exp": int(time.time()) + 3600}
        text = encoded({"alg": "RS256", "x5c": chain}) + b"." + encoded(claims | {"access": access})
        signature = subprocess.check_output(["openssl", "dgst", "-sha256", "-sign", key], input=text)
        return 200, {}, b'{"token": "%s.%s"}' % (text, encoded(signature))

    base = image_of(tree_of({"/large": random.Random(0).randbytes(50_000)}), "base")
    web, db = (image_of(tree_of({"/own": name.encode()}, base.tree), name, base) for name in ("web", "db"))
    with answering(give_token) as realm:
        token = {
            "realm": f"http://{realm}/",
            "service": "s",
            "issuer": "test",
            "rootcertbundle": str(certificate),
        }
        with running_registry(tmp_path / "registry", auth={"token": token}) as host:
            docker_config({"auths": {host: {"auth": LOGIN}}})

            [first], [second] = publish(web, Url=host), publish(db, Url=host)

    assert second.status is ReleaseStatus.PUBLISHED
    assert second.uploaded < 50_000 < first.uploaded


@pytest.mark.parametrize("user", ["root", "ordinary"])
def test_skopeo_login_is_seen_without_a_runtime_folder(site, tmp_path, monkeypatch, user):
    """skopeo then writes below /run, so that is a folder of the test's own."""
    for variable in ("XDG_RUNTIME_DIR", "XDG_CONFIG_HOME", "DOCKER_CONFIG"):
        monkeypatch.delenv(variable)
    monkeypatch.setenv("HOME", str(site.path))
    site.built({"files/page": "one"})
    site.store.close()
    with running_registry(tmp_path / "registry", password=True) as host:
        site.write({"bootstrap/pulled.yaml": {"PackagerType": "none", "BootstrapImage": f"{host}/app"}})
        commands = [
            ["skopeo", "login", "--tls-verify=false", f"--username={USER}", f"--password={PASSWORD}", host],
            ["sh", "-c", "test -s /run/containers/$(id -u)/auth.json"],
            site.command("publish", "app", "--to", f"docker://{host}/app"),
            site.command("build", "bootstrap/pulled"),
        ]
        script = ["sh", "-c", " && ".join(map(shlex.join, commands))]
        own_run = 'mount -t tmpfs none /run && mkdir -m 1777 /run/containers && exec "$@"'
        as_user = script if user == "root" else as_ordinary_user(site.path, script)
        subprocess.run(["unshare", "--mount", "sh", "-c", own_run, "sh", *as_user], check=True)
    with Store(site.store.path) as store:
        assert store.tree(store.find("bootstrap/pulled")).read(b"/page") == b"one"
