"""The definitions for Ubuntu and Rocky Linux, with the real tools and a made-up mirror on loopback."""

import os
import subprocess
import tempfile
from pathlib import Path

import pytest
import yaml

from imaginator.engine.repositories.rpm import rpm_database
from imaginator.manifest.variables import expand
from tests.services.apt_repository import ServedFolder
from tests.services.rpm_repository import RpmRepository
from tests.sites import TINY, sh, write_files

pytestmark = pytest.mark.extended
DEFINITIONS = Path(__file__).parents[3] / "bootstrap"
REPOSITORY_FILE = """[baseos]
mirrorlist=https://mirrors.example/mirrorlist?arch=$basearch
#baseurl=http://dl.example/$contentdir/$releasever/BaseOS/$basearch/os/
gpgcheck=1
"""
INDEX = "Package: apt\nVersion: 1\nEssential: yes\nArchitecture: {}\nFilename: apt.deb\nSize: 1\nSHA256: {}\n"


class Keys:
    def __init__(self, home):
        self.home = home
        self.genuine, self.other = (self._make(name) for name in ("genuine", "other"))

    def gpg(self, *arguments, stdin=None):
        command = ["gpg", "--homedir", self.home, "--batch", "--quiet", *arguments]
        return subprocess.check_output(command, input=stdin)

    def _make(self, name):
        made = self.gpg("--status-fd=1", "--passphrase=", "--quick-generate-key", name, "rsa2048", "sign")
        return made.decode().split("KEY_CREATED P ")[1].split()[0]


@pytest.fixture(scope="module")
def keys():
    # The agent's socket needs a short path.
    with tempfile.TemporaryDirectory() as home:
        try:
            yield Keys(home)
        finally:
            subprocess.run(["gpgconf", "--homedir", home, "--kill", "gpg-agent"], check=True)


def define(site, name):
    """Its roots hold no real programs here, so there is no packager to ask."""
    definition = yaml.safe_load((DEFINITIONS / f"{name}.yaml").read_text())
    site.write({f"{TINY}.yaml": definition | {"PackagerType": "none"}})


def said(failure):
    return "\n".join(failure.output)


def test_rocky_takes_only_signed_packages_and_keeps_its_mirror(site, keys, tmp_path):
    def signer(key):
        macros = [
            f"--define=_gpg_path {keys.home}",
            f"--define=_gpg_name {key}",
            "--define=__gpg /usr/bin/gpg",
        ]
        return lambda package: subprocess.run(["rpmsign", *macros, "--addsign", package], check=True)

    define(site, "rocky-9")
    assert "give --var MIRROR=URL" in said(site.fail(TINY))
    with RpmRepository(tmp_path / "mirror", f"9/BaseOS/{os.uname().machine}/os").served() as mirror:
        (mirror.path / "9/AppStream").symlink_to("BaseOS")
        (mirror.path / "RPM-GPG-KEY-Rocky-9").write_bytes(keys.gpg("--armor", "--export"))
        files = {"/etc/yum.repos.d/rocky.repo": REPOSITORY_FILE, "/etc/shadow": "root:*:20000:0:::::\n"}
        mirror.release("rocky-release", "9.9", files=files, sign=signer(keys.genuine))
        provides = "Provides: yum, glibc-minimal-langpack"
        mirror.release("dnf", "1", fields=provides, sign=signer(keys.genuine))
        variables = {"MIRROR": f"{mirror.url}/"}
        assert "the mirror lacks the key 21CB" in said(site.fail(TINY, variables=variables))

        variables["KEY"] = keys.genuine
        site.build(TINY, variables=variables)
        image = site.image(TINY)
        assert {p.name for p in rpm_database.packages(image.tree, tmp_path)} == {"rocky-release", "dnf"}
        assert image.text("/etc/yum.repos.d/rocky.repo").splitlines()[1:3] == [
            "#mirrorlist=https://mirrors.example/mirrorlist?arch=$basearch",
            f"baseurl={mirror.url}/$releasever/BaseOS/$basearch/os/",
        ]
        assert (image.names("/dev"), image.names("/tmp")) == ([], [])
        assert image.text("/etc/shadow") == "root:*::0:::::\n"

        mirror.release("dnf", "2", fields=provides, sign=signer(keys.other))
        assert "GPG check FAILED" in said(site.fail(TINY, variables=variables, use_cache=False))


def test_ubuntu_trusts_only_its_key_for_the_release_and_its_updates(site, keys, tmp_path):
    def publish(suite, key):
        folder = mirror.path / "dists" / suite
        for component in ("main", "universe"):
            (folder / component / f"binary-{arch}").mkdir(parents=True, exist_ok=True)
            (folder / component / f"binary-{arch}/Packages").write_text(INDEX.format(arch, "0" * 64))
        (folder / "InRelease").unlink(missing_ok=True)
        release = f"Suite: {suite}\n".encode() + subprocess.check_output(
            ["apt-ftparchive", "release", folder]
        )
        (folder / "InRelease").write_bytes(keys.gpg("--local-user", key, "--clearsign", stdin=release))

    define(site, "ubuntu-24.04")
    arch = subprocess.check_output(["dpkg", "--print-architecture"], text=True).strip()
    with ServedFolder(tmp_path / "mirror").served() as mirror:
        (mirror.path / "project").mkdir()
        (mirror.path / "project/ubuntu-archive-keyring.gpg").write_bytes(keys.gpg("--export"))
        for suite in ("noble", "noble-updates", "noble-security"):
            publish(suite, keys.genuine)
        variables = {"MIRROR": mirror.url, "KEY": keys.genuine}
        # The mirror lists a package that it does not have, so that is where the bootstrap ends.
        site.fail(TINY, variables=variables)
        assert mirror.fetches("/apt.deb") > 0
        assert mirror.fetches("/InRelease") == 3

        publish("noble-security", keys.other)
        output = "\n".join(site.attempt(TINY, variables=variables).output())
        assert f"NO_PUBKEY {keys.other[-16:]}" in output
        assert "the mirror lacks the key" in said(site.fail(TINY, variables=variables | {"KEY": "A" * 40}))


@pytest.mark.parametrize("name", ["debian-12", "debian-13"])
@pytest.mark.parametrize(("given", "components"), [("", "main"), ("main,contrib", "main contrib")])
def test_debian_takes_its_components_from_a_variable(tmp_path, name, given, components):
    write_files(tmp_path, {"mmdebstrap": sh('printf "%s\\n" "$@"')})
    variables = {"dir": "root", "ARCH": "amd64", "MIRROR": "file:///mirror", "COMPONENTS": given}
    command = yaml.safe_load((DEFINITIONS / f"{name}.yaml").read_text())["BootstrapCommand"]
    words = subprocess.check_output(
        [expand(word, variables) for word in command], env={"PATH": f"{tmp_path}:/usr/bin:/bin"}, text=True
    ).splitlines()
    assert f"--components={components}" in words
    assert [word.split(maxsplit=3)[3] for word in words if word.startswith("deb ")] == [components] * 3
