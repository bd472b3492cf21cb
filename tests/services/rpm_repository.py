"""A small rpm repository on loopback, and a Debian root with real dnf that uses nothing else."""

import shutil
import subprocess

from tests.services.apt_repository import ServedFolder

BOOTSTRAP = """
cp -a "$2/." "$1"
mkdir -p "$1/etc/yum.repos.d" "$1/etc/rpm"
printf '[local]\\nname=local\\ngpgcheck=0\\nbaseurl=%s\\n' "$3" > "$1/etc/yum.repos.d/local.repo"
echo '%_dbpath /var/lib/rpm' > "$1/etc/rpm/macros"
chroot "$1" dnf -qy install core
"""


class RpmRepository(ServedFolder):
    def __init__(self, path, folder="."):
        super().__init__(path)
        self.folder = path / folder
        self.folder.mkdir(parents=True, exist_ok=True)

    def release(self, name, version, *, fields="", files=None, sections="", sign=None):
        """A file's path may follow its directives: `%config /etc/x`. `sign` is given the package's path."""
        top = self.path.parent / f"{name}-{version}"
        files = {f"/usr/share/{name}/{version}": version} | (files or {})
        for line, text in files.items():
            file = top / "root" / line.split()[-1].lstrip("/")
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_text(text)
        header = (
            f"Name: {name}\nVersion: {version}\nRelease: 1\nSummary: test\nLicense: none\nBuildArch: noarch"
        )
        body = ["%description", "test", sections, "%files", *files]
        (top / "spec").write_text("\n".join([header, "AutoReqProv: no", fields, *body, ""]))
        places = [f"--define=_topdir {top}", f"--define=_dbpath {top}/db", f"--buildroot={top}/root"]
        subprocess.run(["rpmbuild", "--quiet", "-bb", *places, top / "spec"], check=True)
        [package] = top.glob("RPMS/*/*.rpm")
        if sign:
            sign(package)
        shutil.copy(package, self.folder)
        self.publish()

    def withdraw(self, name, version):
        (self.folder / f"{name}-{version}-1.noarch.rpm").unlink()
        self.publish()

    def publish(self):
        subprocess.run(["createrepo_c", "--quiet", "--no-database", self.folder], check=True)
