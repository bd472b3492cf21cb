"""Bootstrap streams from a tarball or a container image."""

import json
import subprocess
from pathlib import Path

import pytest

from imaginator.deadline import Deadline
from imaginator.engine.progress.events import Status
from imaginator.engine.roots.download import download
from imaginator.manifest.names import host_arch
from imaginator.store.store import Store
from tests import tiny_root
from tests.container_images import Layout, sha256, tar_of
from tests.ordinary_user import as_ordinary_user
from tests.services.apt_repository import ServedFolder
from tests.services.registries import LOGIN, PASSWORD, USER, running_registry
from tests.sites import TINY, Image, sh

STALE = {"max_source_age": 0}
ARCHIVE = tar_of({"etc/word": b"one"})


def define(site, packager="none", **source):
    site.write({f"{TINY}.yaml": {"PackagerType": packager, **source}})


@pytest.fixture
def served(tmp_path):
    with ServedFolder(tmp_path / "served").served() as folder:
        (folder.path / "root.tar").write_bytes(ARCHIVE)
        yield folder


def test_a_child_builds_on_a_tarball_of_the_project(site, tmp_path):
    tiny_root.fill(tmp_path / "root")
    path = site.project / f"{host_arch()}.tar.zst"
    subprocess.run(["tar", "-C", tmp_path / "root", "-caf", path, "."], check=True)
    digests = {host_arch(): sha256(path.read_bytes()).upper(), "mips": "0" * 64}
    define(site, "toy", BootstrapTarball={"Url": "$ARCH.tar.zst", "Sha256": digests})
    image = site.built({"package-list": "tool\n", "scripts/a": sh("cat /etc/resolv.conf > /seen")})
    assert image.record.versions == {"busybox": "1.35", "tool": "1.0"}
    assert image.text("/etc/resolv.conf") == ""


def test_a_tarball_is_retried_and_never_expires(site, served):
    define(site, BootstrapTarball={"Url": f"{served.url}/root.tar", "Sha256": sha256(ARCHIVE)})
    served.refusals = 1
    site.build(TINY)
    assert site.image(TINY).entry("/etc/word").uid == 33
    assert site.build(TINY, **STALE).statuses == {TINY: Status.CONFIRMED}
    assert served.fetches("root.tar") == 2


def test_a_full_disk_is_not_taken_for_a_failed_download(served):
    with pytest.raises(OSError, match="No space left"):
        download(f"{served.url}/root.tar", Path("/dev/full"), lambda line: None, Deadline())
    assert served.fetches("root.tar") == 1


def test_a_wrong_tarball_is_refused_without_showing_credentials(site, served):
    url = served.url.replace("//", "//user:secret@")
    define(site, BootstrapTarball={"Url": f"{url}/root.tar", "Sha256": "a" * 64})
    assert site.fail(TINY).message == f"the tarball's SHA-256 is {sha256(ARCHIVE)}, not {'a' * 64}"
    define(site, BootstrapTarball={"Url": f"{url}/gone.tar?token=secret", "Sha256": "a" * 64})
    said = site.cli("build", TINY, status=1).stderr
    assert f"cannot fetch {served.url}/gone.tar: HTTP 404" in said
    assert "secret" not in said
    define(site, BootstrapTarball={"Url": f"{url}/root.tar", "Sha256": {"mips": "a" * 64}})
    assert site.fail(TINY).message.endswith(f"no valid Sha256 for {host_arch()}")


@pytest.mark.parametrize(
    ("source", "complaint"),
    [
        ({"BootstrapTarball": {"Url": "a"}}, "has no Sha256"),
        ({"BootstrapTarball": {"Url": "a", "Sha256": "b"}}, '"b" is not a SHA-256 digest'),
        ({"BootstrapTarball": {"Url": "ftp://a/b", "Sha256": "0" * 64}}, "ftp:// is not supported"),
        ({"BootstrapImage": "--Debian"}, "does not name a container image"),
        ({"BootstrapImage": "user:secret@host/a"}, '"...@host/a" does not name'),
        ({"BootstrapImage": "a", "BootstrapCommand": ["a"]}, "BootstrapImage cannot stand beside"),
    ],
)
def test_a_wrong_definition_is_invalid(site, source, complaint):
    define(site, **source)
    assert complaint in "\n".join(map(str, site.load().load(TINY).problems))


def test_a_layout_gives_the_builds_architecture_and_is_read_again_when_it_changes(site):
    layout = Layout(site.project / "layout")
    define(site, BootstrapImage="oci:layout:stable")
    for word in (b"one", b"two"):
        images = layout.image(tar_of({"a": b"other"}), arch="mips"), layout.image(tar_of({"a": word}))
        layout.name("stable", layout.index(*images))
        site.build(TINY)
        assert site.image(TINY).text("/a") == word.decode()
    assert site.build(TINY, **STALE).ran(TINY) == []
    define(site, BootstrapImage="./absent")
    assert site.fail(TINY).message.endswith("absent does not exist")


@pytest.mark.extended
def test_a_tag_in_a_registry_is_confirmed_by_its_digest(site, tmp_path, monkeypatch):
    layout = Layout(tmp_path / "layout")
    for variable in ("HOME", "XDG_RUNTIME_DIR", "XDG_CONFIG_HOME", "DOCKER_CONFIG"):
        monkeypatch.setenv(variable, str(tmp_path))
    with running_registry(tmp_path / "registry", password=True) as host:

        def push(word, other):
            images = (
                layout.image(tar_of({"a": other}), arch="mips"),
                layout.image(ARCHIVE, tar_of({"a": word})),
            )
            layout.name("latest", layout.index(*images))
            options = ["--all", "--dest-tls-verify=false", f"--dest-creds={USER}:{PASSWORD}"]
            places = [f"oci:{layout.path}:latest", f"docker://{host}/team/root"]
            digest = tmp_path / "digest"
            subprocess.run(["skopeo", "copy", *options, f"--digestfile={digest}", *places], check=True)
            return digest.read_text()

        first = push(b"one", b"x")
        define(site, BootstrapImage=f"{host}/team/root")
        assert "docker login" in site.fail(TINY).hint
        login = {"auths": {host: {"auth": LOGIN}}}
        (tmp_path / "config.json").write_text(json.dumps(login))
        site.build(TINY)
        assert (site.image(TINY).text("/a"), site.image(TINY).text("/etc/word")) == ("one", "one")

        push(b"one", b"only the other architecture changes")
        assert site.build(TINY, **STALE).ran(TINY) == []
        push(b"two", b"x")
        assert site.build(TINY).statuses == {TINY: Status.CURRENT}
        assert " → sha256:" in site.build(TINY, **STALE).reasons(TINY)["bootstrap"]
        assert site.image(TINY).text("/a") == "two"

        define(site, BootstrapImage=f"{host}/team/root:absent")
        assert "manifest unknown" in site.fail(TINY).message
        define(site, BootstrapImage=f"{host}/team/root:latest@{first}")
        site.build(TINY)
        assert site.image(TINY).text("/a") == "one"
    assert site.build(TINY, **STALE).statuses == {TINY: Status.CONFIRMED}


@pytest.mark.extended
def test_an_ordinary_user_gets_the_true_owners(site, tmp_path, monkeypatch):
    monkeypatch.delenv("XDG_RUNTIME_DIR", raising=False)
    (site.project / "root.tar").write_bytes(ARCHIVE)
    define(site, BootstrapTarball={"Url": "root.tar", "Sha256": sha256(ARCHIVE)})
    layout = Layout(tmp_path / "layout")
    layout.name("latest", layout.image(ARCHIVE))
    site.store.close()
    with running_registry(tmp_path / "registry") as host:
        places = [f"oci:{layout.path}:latest", f"docker://{host}/root"]
        subprocess.run(["skopeo", "copy", "--dest-tls-verify=false", *places], check=True)
        site.write({"bootstrap/pulled.yaml": {"PackagerType": "none", "BootstrapImage": f"{host}/root"}})
        for arguments in (("build", "--all"), ("import", "imported", site.project / "root.tar")):
            subprocess.run(as_ordinary_user(site.path, site.command(*arguments)), check=True)
    with Store(site.store.path) as store:
        for stream in (TINY, "bootstrap/pulled", "imported"):
            assert Image(store, stream).entry("/etc/word").uid == 33
