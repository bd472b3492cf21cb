import contextlib
import sqlite3

import pytest

from imaginator.errors import ExportError
from imaginator.export.sbom.installed import Installed
from imaginator.export.sbom.inventory import System, inventory_of
from imaginator.image.record import Package
from tests.audit.advisories import npm_files, python_files
from tests.chains import image_of, without
from tests.export.sbom.systems import DEBIAN_URLS, alma, debian
from tests.trees import tree_of


def inventory(tree, *recorded):
    return inventory_of(image_of(tree, packages=recorded))


def test_dpkg_gives_architectures_and_sources_of_what_is_on_the_disk():
    found = inventory(debian(), Package("only-in-the-record", "1"))
    assert (found.system, found.gaps) == (System("debian", "12", "Debian GNU/Linux 12 (bookworm)"), ())
    assert list(found.packages) == DEBIAN_URLS
    assert [(each.source_name, each.source_version) for each in found.packages.values()] == [
        ("util-linux", "2.38.1-5+deb12u1"),
        ("gcc-12", "12.2.0-14"),
        ("gcc-12", "12.2.0-14"),
        ("tzdata", "2:2024a~rc1"),
    ]


def test_an_image_without_dpkg_may_have_a_file_for_each_package():
    files = {
        "/var/lib/dpkg/status.d/a": b"Package: a\nVersion: 1\n",
        "/var/lib/dpkg/status.d/a.md5sums": b"x: y",
    }
    assert list(inventory(tree_of(files, debian(b""))).packages) == ["pkg:deb/debian/a@1?distro=debian-12"]


def test_rpm_has_its_epoch_as_a_qualifier(rpm_files):
    url = (
        "pkg:rpm/alma/crypto-libs@3.0.7-27.el9"
        "?arch=noarch&distro=almalinux-9.4&epoch=1&upstream=open-ssl-3.0.7-27.el9.src.rpm"
    )
    version = "1:3.0.7-27.el9"
    package = Installed("rpm", "crypto-libs", version, "noarch", "open-ssl", version, "Example")
    assert inventory(alma(rpm_files))[1:] == ({url: package}, ())


@contextlib.contextmanager
def changed(rpm_files, folder, script):
    (folder / "rpmdb.sqlite").write_bytes(rpm_files["rpmdb.sqlite"])
    with contextlib.closing(sqlite3.connect(folder / "rpmdb.sqlite")) as database:
        database.executescript(f"PRAGMA journal_mode = WAL; {script}")
        yield alma({path.name: path.read_bytes() for path in folder.iterdir()})


def test_the_write_ahead_log_counts(rpm_files, tmp_path):
    with changed(rpm_files, tmp_path, "DELETE FROM Packages") as tree:
        assert not inventory(tree).packages
        assert inventory(without(tree, b"/var/lib/rpm/rpmdb.sqlite-wal")).packages


@pytest.mark.parametrize(
    "script",
    [
        "UPDATE Packages SET blob = substr(blob, 1, 100)",
        "UPDATE Packages SET blob = 5",
        "UPDATE Packages SET blob = zeroblob(8)",
        "DROP TABLE Packages",
    ],
)
def test_a_damaged_rpm_database_is_named(rpm_files, tmp_path, script):
    with changed(rpm_files, tmp_path, script) as tree, pytest.raises(ExportError, match="/var/lib/rpm/rpmdb"):
        inventory(tree)


def test_a_file_that_is_no_database_is_named():
    with pytest.raises(ExportError, match=r"rpmdb\.sqlite cannot be read: file is not a database"):
        inventory(alma({"rpmdb.sqlite": b"text" * 200}))
    with pytest.raises(ExportError, match="/var/lib/dpkg/status is damaged"):
        inventory(debian(b"Version: 1\n"))


@pytest.mark.parametrize(
    ("tree", "name", "url"),
    [
        (debian(b""), "libc6:amd64", "pkg:deb/debian/libc6@1:2-3?arch=amd64&distro=debian-12"),
        (
            alma({"Packages": b"Berkeley DB"}),
            "glibc",
            "pkg:rpm/alma/glibc@2-3?distro=almalinux-9.4&epoch=1",
        ),
        (tree_of({}), "a b?", "pkg:generic/a%20b%3F@1:2-3"),
    ],
)
def test_without_a_database_the_record_is_used_and_the_gap_named(tree, name, url):
    found = inventory(tree, Package(name, "1:2-3"))
    assert list(found.packages) == [url]
    assert "without architectures or source packages" in found.gaps[-1]
    assert ("no os-release" in found.gaps[0]) == (found.system is None)


@pytest.mark.parametrize("name", ["/", "\udcff"], ids=["slash", "not UTF-8"])
def test_a_name_that_no_url_can_hold_is_named(name):
    with pytest.raises(ExportError, match="a package URL cannot hold the package"):
        inventory(tree_of({}), Package(name, "1"))


@pytest.mark.parametrize(("id", "namespace"), [("rocky", "rocky"), ("rhel", "redhat"), ("sles", "suse")])
def test_the_namespace_is_one_that_trivy_accepts(rpm_files, id, namespace):
    [url] = inventory(tree_of({"/etc/os-release": f"ID={id}".encode()}, alma(rpm_files))).packages
    assert url.startswith(f"pkg:rpm/{namespace}/")
    assert f"&distro={id}&" in url


def test_python_and_npm_packages_are_listed_but_for_the_distributions_own():
    site_packages = "/opt/venv/lib/python3.11/site-packages"
    files = (
        python_files("Flask_Login", "0.6")
        | python_files("six", "1.16", "/usr/lib/python3/dist-packages", installer="")
        | {f"{site_packages}/old.egg-info": "Name: old\r\nVersion: 1\r\n"}
        | {f"{site_packages}/slim-2.0.dist-info/RECORD": "", f"{site_packages}/odd.dist-info/RECORD": ""}
        | {"/usr/lib/python3/dist-packages/odd.egg-info": "", "/srv/app/node_modules/stub/package.json": "{}"}
        | npm_files("@types/node", "20.1.0")
        | npm_files("ms", "2.0.0", "/srv/app/node_modules/debug")
        | npm_files("ms", "2.1.3", "/srv/app/node_modules/.pnpm/ms@2.1.3")
        | {"/srv/app/node_modules/debug/test/package.json": '{"name": "fixture", "version": "1.0.0"}'}
    )
    found = inventory(tree_of({path: text.encode() for path, text in files.items()}, debian()))
    assert list(found.packages) == [
        *DEBIAN_URLS,
        "pkg:npm/%40types/node@20.1.0",
        "pkg:npm/ms@2.0.0",
        "pkg:npm/ms@2.1.3",
        "pkg:pypi/flask-login@0.6",
        "pkg:pypi/old@1",
        "pkg:pypi/slim@2.0",
    ]
    assert found.gaps == (f"the package in {site_packages}/odd.dist-info does not say its name and version",)
