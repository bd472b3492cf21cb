"""Builds streams that use each part of a manifest, and prints their project and their records as JSON.

To freeze a release's samples, run this file with that release's checkout as PYTHONPATH.
"""

import hashlib
import json
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.sites import TINY_COMMAND, Site, sh, write_files

STUBS = {
    "dpkg": "echo amd64",
    "apt-get": "",
    "dpkg-query": "echo busybox 1.35 2",
    "dnf": "",
    "rpm": "echo busybox 1.35 2",
}
EVERYTHING = {
    "manifest": {
        "SourceImage": "bootstrap/toy",
        "FilterLines": ["/var/log/.*"],
        "MtimesCopyAddFilterLines": ["/etc/motd"],
        "FileAttributes": {"/etc/motd": {"Mode": "0440", "Owner": "web"}},
        "TestTimeout": "30s",
        "Container": {"Cmd": ["/bin/sh"]},
        "Note": "a key of the user's own",
    },
    **{f"{tree}/etc/motd": f"{tree}\n" for tree in ("files", "post-install-files", "post-scripts-files")},
    **{f"{tree}.append/etc/motd": "more\n" for tree in ("files", "post-install-files")},
    **{f"{when}scripts/10-run": sh("true") for when in ("pre-install-", "", "post-cleanup-")},
    "files/etc/issue": "",
    "package-list": "tool\n",
    "tests/passes": sh("true"),
    "filter": "/var/log/.*\n",
    "triggers": [{"MatchLines": ["/etc/motd"], "Service": "web"}],
    "computed-files.json": [{"Filename": "/etc/issue", "Source": "/srv/issue"}],
    "tags.json": {"Team": "web"},
    "owners.json": {"Users": ["builder"]},
}
SCRIPT = {"scripts/10-run": sh("true")}


def make_root(site):
    root = site.path / "root"
    subprocess.run([*TINY_COMMAND[:-1], root], check=True)
    # busybox's shell would run its own dpkg and rpm in place of the stubs.
    (root / "usr/bin/sh").unlink()
    for path in (
        "/usr/bin/sh",
        *re.findall(r"/\S+", subprocess.check_output(["ldd", "/usr/bin/sh"], text=True)),
    ):
        (root / path[1:]).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(path, root / path[1:])
    for name, line in STUBS.items():
        write_files(root, {f"usr/bin/{name}": sh(line)})
    subprocess.run(["tar", "-cf", site.project / "root.tar", "-C", root, "."], check=True)
    return hashlib.sha256((site.project / "root.tar").read_bytes()).hexdigest()


def samples(site):
    site.write({"bootstrap/tiny.yaml": None, "make-root": sh('tar -xf root.tar -C "$1"')})
    site.settings(BindMounts=["/usr/share"], Cache={"MountPoint": "/var/cache/build"})
    tarball = {"Url": "root.tar", "Sha256": make_root(site)}
    site.write({"bootstrap/tarball.yaml": {"BootstrapTarball": tarball, "PackagerType": "toy"}})
    for packager in ("toy", "deb", "rpm"):
        site.bootstrap(packager, BootstrapCommand=["sh", "make-root", "$dir"], PackagerType=packager)
    site.edit("everything", EVERYTHING)
    site.stream("child", SCRIPT, "everything")
    site.stream("hermetic", SCRIPT, "bootstrap/tarball", HermeticScripts=True)
    site.stream("on-deb", SCRIPT, "bootstrap/deb")
    site.stream("on-rpm", SCRIPT, "bootstrap/rpm")
    site.stream("locked", {"package-list": "tool\n"}, "bootstrap/toy")
    site.cli("lock", "locked")
    requests = [
        {"streams": ["child", "hermetic", "on-deb", "on-rpm", "locked"]},
        {"streams": ["variant"], "variables": {"COLOUR": "red"}, "source_date_epoch": 1700000000},
    ]
    site.bootstrap("other", BootstrapCommand=["sh", "make-root", "$dir"])
    site.stream("variant", SCRIPT, "bootstrap/other")
    for request in requests:
        site.build(*request["streams"], **{key: it for key, it in request.items() if key != "streams"})
    (site.project / "root.tar").unlink()  # A current image does not need it.
    files = sorted(path for path in site.project.rglob("*") if path.is_file())
    return {
        "files": {str(path.relative_to(site.project)): path.read_text() for path in files},
        "requests": requests,
        "records": [record.to_json() for record in site.store.images()],
    }


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        json.dump(samples(Site(Path(folder))), sys.stdout, indent=1)
