"""The `audit` command, on images that are put straight into a store."""

import json
import os
import time
from datetime import UTC, datetime, timedelta

import pytest

from imaginator.audit import advisory_sources
from imaginator.image.record import Package
from tests.audit.advisories import (
    CRITICAL,
    MEDIUM,
    advisory,
    debian_files,
    npm_files,
    put,
    python_files,
    write_folder,
    write_zip,
)
from tests.export.sbom.conftest import rpm_files  # noqa: F401
from tests.services.apt_repository import ServedFolder

OLD = debian_files("libssl3 3.0.1-1 openssl")
NEW = debian_files("libssl3 3.0.2-1 openssl")
SSL = advisory("DEBIAN-CVE-2099-1", "openssl", "3.0.2-1", upstream=["CVE-2099-1"], score=CRITICAL)


@pytest.fixture
def audit(site, ask):
    def audit(advisories, *arguments, status):
        folder = write_folder(site.path / "osv", advisories)
        return ask("audit", "--advisories", folder, *arguments, "--json", status=status)["images"]

    return audit


def column(image, *keys):
    return [tuple(finding[key] for key in keys) for finding in image["findings"]]


def test_a_finding_has_its_severity_fix_and_origin(site, audit, ask):
    base = put(site.store, "base", OLD)
    middle = put(site.store, "middle", debian_files("libssl3 3.0.1-1 openssl", "curl 1"), source_image=base)
    files = debian_files("libssl3 3.0.1-1 openssl", "openssl 3.0.1-1", "curl 1") | python_files(
        "Flask", "2.2"
    )
    app = put(site.store, "app", files, source_image=middle)
    advisories = [
        SSL,
        advisory("CVE-2099-2", "curl", score=MEDIUM),
        advisory("GHSA-a", "flask", "2.2.5", ecosystem="PyPI"),
    ]
    [image] = audit(advisories, "app", status=3)
    assert (image["image"], image["status"], image["not_judged"]) == (app, "fixable", [])
    assert column(image, "id", "severity", "packages", "fixed", "brought_by") == [
        ("CVE-2099-1", "critical", ["libssl3", "openssl"], "3.0.2-1", "base"),
        ("CVE-2099-2", "medium", ["curl"], None, "middle"),
        ("GHSA-a", "unknown", ["Flask"], "2.2.5", "app"),
    ]
    lines = ask("audit", "app", "--advisories", site.path / "osv", "--fixable", status=3).stdout.splitlines()
    assert lines[0] == f"{app}: 3 findings: 2 with a fix, 1 without a fix"
    assert lines[2].split() == ["CVE-2099-1", "critical", "openssl", "3.0.1-1", "3.0.2-1", "base"]
    assert len(lines) == 4
    site.store.delete(base)
    assert column(audit([], "app", status=3)[0], "brought_by")[0] == (None,)


def test_the_newest_image_of_each_stream_and_architecture_is_audited(site, audit):
    put(site.store, "a", OLD, variant="an old lock")
    names = [put(site.store, "a", NEW), put(site.store, "a", NEW, arch="arm64", variant="arm64")]
    assert [(it["image"], it["status"]) for it in audit([SSL], status=0)] == [(it, "clean") for it in names]


@pytest.mark.parametrize(
    ("package", "given", "is_found"),
    [
        ("bsdutils 1:2.38-5 util-linux (2.38-5)", advisory("A", "util-linux", "2.38-6"), True),
        ("bash 5.2-2+b9 bash (5.2-2)", advisory("A", "bash", "5.2-2+a"), True),
        ("ssh 1:9.2-1 openssh", advisory("A", "openssh", "9.8-1"), False),
        ("ssh 9.9-1 openssh", advisory("A", "openssh", "1:9.8-1"), True),
        ("git 1 other-source", advisory("A", "git", "2"), False),
        ("x 2~rc1", advisory("A", "x", "2"), True),
        ("x 1", advisory("A", "x", "2", ecosystem="Debian:13"), False),
        ("x 1", advisory("A", "x", "2", ecosystem="Debian"), True),
        ("x 1", advisory("A", "x", "2", ecosystem="debian:12"), True),
        ("x 1", advisory("A", "x", "2", ecosystem="Debian 12"), True),
        ("x 1", advisory("A", "x", "2", ecosystem="Debian:12.5"), True),
        ("x 1", advisory("A", "x", "2", ecosystem="Debian:bookworm"), True),
        ("x 1", advisory("A", "x", "2", ecosystem="Debian:trixie"), False),
        ("x 1", advisory("A", "x", "2", ecosystem="PyPI"), False),
        ("x 1", advisory("A", "x", "2", withdrawn="2020-01-01T00:00:00Z"), False),
        ("linux-image 6.1.1-1 linux-signed-amd64 (6.1.1+1)", advisory("A", "linux", "6.1.1-2"), True),
    ],
)
def test_what_matches(site, audit, package, given, is_found):
    put(site.store, "a", debian_files(package))
    assert len(audit([given, SSL], status=3 * is_found)[0]["findings"]) == is_found


def test_a_finding_without_a_fix_is_listed_but_fails_nothing(site, audit):
    put(site.store, "a", debian_files("x 3"))
    advisories = [
        advisory("LISTED", "x", "2", entry={"versions": ["1", "3"]}),
        advisory("LAST", "x", events=[{"introduced": "0"}, {"last_affected": "3"}]),
    ]
    [image] = audit(advisories, status=0)
    assert (image["status"], column(image, "id", "fixed")) == (
        "no fix yet",
        [("LAST", None), ("LISTED", None)],
    )


def test_ubuntu_has_its_own_names_for_a_release(site, audit):
    put(site.store, "a", debian_files("x 1", release='ID=ubuntu\nVERSION_ID="24.04"'))
    releases = ["24.04:LTS", "Pro:24.04:LTS", "Pro:FIPS:24.04:LTS", "24.10"]
    advisories = [advisory(f"A-{it}", "x", "2", ecosystem=f"Ubuntu:{it}") for it in releases]
    assert column(audit(advisories, status=3)[0], "id") == [("A-24.04:LTS",), ("A-Pro:24.04:LTS",)]


def test_rpm_packages_match_by_both_names_with_their_epoch(site, audit, rpm_files):  # noqa: F811
    files = {f"/var/lib/rpm/{name}": content for name, content in rpm_files.items()}
    put(site.store, "a", files | {"/etc/os-release": "ID=almalinux\nVERSION_ID=9.4"})
    rows = [
        ("open-ssl", "1:3.0.7-28.el9"),
        ("crypto-libs", "1:3.0.7-100.el9"),
        ("open-ssl", "0:4-1.el9"),
        ("open-ssl", "1:4-1.module_el9.4.0+1+abc"),
    ]
    advisories = [
        advisory(f"ALSA-{n}", *row, ecosystem="AlmaLinux:9", related=[f"CVE-2099-{n}"])
        for n, row in enumerate(rows)
    ]
    assert column(audit(advisories, status=3)[0], "id") == [("CVE-2099-0",), ("CVE-2099-1",)]


def test_advisories_of_one_vulnerability_are_one_finding(site, audit):
    put(site.store, "a", OLD | npm_files("pad", "1.0.0"))
    advisories = [
        SSL,
        advisory("DSA-1", "openssl", "3.0.3-1", aliases=["CVE-2099-1", "CVE-2099-2"]),
        advisory("DSA-0", "openssl", "3.0.0-1", aliases=["CVE-2099-2", "CVE-2099-3"]),
        advisory("GHSA-a", "pad", "1.0.1", ecosystem="npm", aliases=["OTHER-1"]),
        advisory("OTHER-1", "pad", "1.0.1", ecosystem="npm", aliases=["CVE-2099-4"]),
    ]
    assert column(audit(advisories, status=3)[0], "id", "aliases", "severity", "fixed") == [
        ("CVE-2099-1", ["DEBIAN-CVE-2099-1", "DSA-1"], "critical", "3.0.3-1"),
        ("CVE-2099-2", ["DSA-1"], "unknown", "3.0.3-1"),
        ("CVE-2099-4", ["GHSA-a", "OTHER-1"], "unknown", "1.0.1"),
    ]


def test_the_later_edition_of_an_advisory_counts(site, ask):
    put(site.store, "a", OLD)
    first = write_folder(site.path / "first", [advisory("A", "openssl", "4", days_old=1)])
    for later, status in [
        (advisory("A", "openssl", "3"), 0),
        (advisory("A", "openssl", "3", days_old=2), 3),
        (advisory("A", "openssl", "3", ecosystem="Alpine:v3.20"), 3),
    ]:
        second = write_folder(site.path / "second", [later])
        ask("audit", "--advisories", first, "--advisories", second, status=status)


def test_the_distributions_own_python_packages_go_by_its_advisories(site, audit):
    folder = "/usr/lib/python3/dist-packages"
    put(site.store, "a", NEW | python_files("flask", "1", folder, installer=""))
    put(site.store, "b", NEW | python_files("flask", "1", folder, installer="pip\n"))
    images = audit([SSL, advisory("A", "Flask", "2", ecosystem="PyPI")], status=3)
    assert [image["status"] for image in images] == ["clean", "fixable"]


@pytest.mark.parametrize(
    ("files", "recorded", "advisories", "gap"),
    [
        ({}, [], [SSL], "it has no package list"),
        ({"/etc/os-release": OLD["/etc/os-release"]}, ["libssl3"], [SSL], "source packages are unknown"),
        (OLD | {"/var/lib/dpkg/status": "Version: 1"}, [], [SSL], "status is damaged"),
        (OLD | {"/etc/os-release": ""}, [], [SSL], "a system without an os-release"),
        (OLD | {"/etc/os-release": "ID=debian\nVERSION_ID=11"}, [], [SSL], "no advisories for Debian 11"),
        (NEW | npm_files("pad", "1.0.0"), [], [SSL], "no advisories for npm"),
        (NEW | {"/node_modules/x/package.json": "{"}, [], [SSL], "/node_modules/x does not say"),
        (NEW, [], [advisory("A", "x", days_old=15)], "the newest advisory for Debian 12 is 15d old"),
        (debian_files("x 1_é"), [], [advisory("A", "x", "2")], "x 1_é cannot be compared with A"),
    ],
)
def test_what_cannot_be_judged_is_not_clean(site, audit, files, recorded, advisories, gap):
    put(site.store, "a", files, packages=tuple(Package(name, "3.0.1-1") for name in recorded))
    [image] = audit(advisories, status=1)
    assert image["status"] == "not judged"
    assert gap in image["not_judged"][0]


def test_a_finding_is_accepted_until_its_last_day(site, audit, ask):
    put(site.store, "app/web", OLD)
    today = datetime.now(UTC).date()

    def accept(until=today + timedelta(1), **fields):
        entry = {"Id": "cve-2099-1", "Reason": "not reachable", "Until": str(until)} | fields
        site.settings(Audit={"Accepted": [entry]})

    for fields in ({}, {"Id": "DEBIAN-CVE-2099-1"}, {"Package": "libssl3", "Streams": "app/*"}):
        accept(**fields)
        assert audit([SSL], status=0)[0]["status"] == "accepted"
    for fields in ({"Id": "CVE-2099-2"}, {"Package": "curl"}, {"Streams": "base/*"}):
        accept(**fields)
        audit([], status=3)
    accept(today - timedelta(1))
    assert "its acceptance ended on" in ask("audit", "--advisories", site.path / "osv", status=3).stdout
    accept("soon")
    assert '"soon" is not a date' in ask("audit", status=2).stderr
    settings = (
        "Audit:\n  Advisories: [../osv]\n  Accepted:\n  - {Id: CVE-2099-1, Reason: r, Until: 2999-01-31}\n"
    )
    site.write({"imaginator.yaml": settings})
    assert "accepted until 2999-01-31: r" in ask("audit").stdout


def test_one_vulnerability_across_images_and_time(site, audit, ask):
    names = [put(site.store, "a", files) for files in (OLD, OLD, NEW, NEW)]
    names += [put(site.store, "b", debian_files("curl 1")), put(site.store, "c", NEW)]
    erratum = advisory("DSA-1", "openssl", "3.0.2-1", upstream=["CVE-2099-1"])
    images = audit([SSL, erratum, advisory("CVE-2099-2", "curl", "2")], "--id", "cve-2099-1", status=0)
    assert [(it["status"], names.index(it["since_image"]), it["current"]) for it in images] == [
        ("affected", 0, False),
        ("affected", 0, False),
        ("fixed", 2, False),
        ("fixed", 2, True),
        ("not affected", 4, True),
        ("fixed", 5, True),
    ]
    assert [it["since_image"] for it in audit([], names[1], "--id", "DSA-1", status=3)] == [names[0]]
    options = ["audit", "--advisories", site.path / "osv", "--id"]
    lines = ask(*options, "CVE-2099-1", "a").stdout.splitlines()
    assert [line.split()[:2] for line in lines[1:]] == [
        [names[0], "affected"],
        [names[1], "affected"],
        [names[3], "fixed"],
    ]
    assert "no advisory names" in ask(*options, "CVE-2099-404", status=1).stderr
    put(site.store, "d", {})
    assert audit([], "--id", "CVE-2099-1", status=1)[-1]["status"] == "not judged"


def test_a_streams_name_means_the_image_that_followers_get(site, audit, ask):
    followed = put(site.store, "a", OLD)
    trial = put(site.store, "a", NEW, variant="tried", trial="COLOUR=red")
    assert [it["image"] for it in audit([SSL], "a", status=3)] == [followed]
    assert [it["image"] for it in audit([], "a", "--id", "CVE-2099-1", status=3) if it["current"]] == [
        followed
    ]
    assert f"passing over {trial}" in ask("audit", "a", "--advisories", site.path / "osv", status=3).stderr
    assert [it["image"] for it in audit([], trial, status=0)] == [trial]
    put(site.store, "a", OLD, variant="tried", trial="COLOUR=red")
    table = ask("audit", "a", "--advisories", site.path / "osv", "--id", "CVE-2099-1", status=3).stdout
    assert table.splitlines()[-1].endswith("not followed")
    assert [it["image"] for it in ask("outdated", "a", "--json", status=1)] == [followed]
    revoked = put(site.store, "a", NEW)
    audit([], "a", status=0)
    ask("revoke", revoked, "--reason", "logins fail")
    assert [it["image"] for it in audit([], "a", status=3)] == [followed]


def test_an_advisory_that_names_a_binary_package_gets_a_warning(site, ask):
    put(site.store, "a", OLD)
    folder = write_folder(site.path / "osv", [SSL, advisory("OURS-1", "libssl3", "4")])
    warning = "OURS-1 names libssl3, but advisories are matched by the source package, openssl"
    assert warning in ask("audit", "--advisories", folder, "--id", "OURS-1").stderr
    assert warning in ask("audit", "--advisories", folder, status=3).stderr
    assert ask("audit", "--advisories", folder, "--id", "CVE-2099-1", status=3).stderr == ""


def test_a_malformed_advisory_is_named_and_passed_over(site, ask):
    put(site.store, "a", OLD)
    folder = write_folder(site.path / "osv", [advisory("BAD", "x", events=[{"fixed": "1"}])])
    (folder / "cut.json").write_text('{"id": ')
    (folder / "cut.zip").write_bytes(write_zip(site.path / "whole.zip", [SSL]).read_bytes()[:50])
    os.mkfifo(folder / "pipe.json")
    (folder / "again").symlink_to(".")
    (folder / "list.JSON").write_text(json.dumps([SSL, 5]), encoding="utf-16")
    for _ in ("indexing", "indexed"):
        warnings = ask("audit", "--advisories", folder, status=3).stderr
        named = [line.partition("passed over ")[2].partition(":")[0] for line in warnings.splitlines()[1:]]
        assert named == ["BAD.json", "cut.json", "cut.zip", "list.JSON, item 2", "pipe.json"]
    (folder / "list.JSON").unlink()
    assert "it holds no advisory" in ask("audit", "--advisories", folder, status=1).stdout
    assert "does not exist" in ask("audit", "--advisories", folder / "none", status=2).stderr


def test_a_url_is_revalidated_and_its_last_good_data_outlasts_a_failure(site, ask, monkeypatch):
    put(site.store, "a", OLD)
    monkeypatch.setattr(advisory_sources, "_RETRY_PAUSES", ())
    with ServedFolder(site.path / "mirror").served() as mirror:
        monkeypatch.setenv("IMAGINATOR_OSV_ARCHIVE", mirror.url.replace("//", "//user:secret@"))
        archive = mirror.path / "Debian/all.zip"
        assert "HTTP 404" in ask("audit", status=1).stdout
        os.utime(write_zip(archive, [SSL]), (1000, 1000))
        ask("audit", status=3)
        # The server goes by the mtime, so this is seen only if the file is fetched whole.
        os.utime(write_zip(archive, [advisory("A", "x")]), (1000, 1000))
        assert "warning" not in ask("audit", status=3).stderr
        archive.write_text("<html>Log in</html>")
        assert "holds no advisory" in ask("audit", status=3).stderr
        write_zip(archive, [advisory("A", "x")])
        ask("audit")
        mirror.refusals, [index] = 100, site.cache.glob("audit/advisories-*.sqlite")
        os.utime(index, (time.time() - 7200,) * 2)
        done = ask("audit")
        assert "using the data of 2h ago" in done.stderr
        assert "secret" not in done.output
        asked = len(mirror.requests)
        assert "was last fetched 2h ago" in ask("audit", "--offline", "--max-age", "1h", status=1).stdout
        assert len(mirror.requests) == asked
